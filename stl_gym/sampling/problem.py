"""What solvers and learners are told about an environment."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from stl_gym import limits, tasks
from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.known_steps import require_known_steps
from stl_gym.envs.core.mission_env import HasMission
from stl_gym.envs.factory import make_env
from stl_gym.envs.observation.layout import FlagsAsState, Layout
from stl_gym.errors import InputError, NoModelError
from stl_gym.logic.mission import Mission
from stl_gym.policies.actions import NestedActions, mask_holder, mask_width
from stl_gym.sampling import outer_wrappers
from stl_gym.sampling.constraints import Constraints, CostRange

AnyEnv = gym.Env[Any, Any] | VectorEnv
EnvSource = AnyEnv | str | os.PathLike[str] | Callable[[], AnyEnv]
CostLimits = float | Sequence[float] | None


class Problem:
    """An environment, single or vector, given as itself, an id, a task file or a function.

    Attributes:
        mission: None if the constraints are plain costs, or if a wrapper hides the flags.
        horizon: the longest that an episode can be, if that is known.
        holder: the layer that holds the mission, and `above`, the wrappers around it.
        core: the holder of a single environment, if no wrapper above it may change anything.
        factory: the function that builds single environments, if one was given.
        by_hand: whether the user built `env`, and so may have changed it in any way.
        meddling: what the wrappers above are known to change.
        action_space: that of the policies. `nested` turns its actions into the environment's.
        masked: whether the environment has `action_masks()`.
    """

    def __init__(
        self, source: EnvSource, cost_limit: CostLimits = None, cost_range: CostRange = None
    ) -> None:
        self.by_hand = isinstance(source, gym.Env | VectorEnv)
        self.env: Any = _opened(source)
        self.is_vector = isinstance(self.env, VectorEnv)
        self.factory = source if callable(source) and not (self.by_hand or self.is_vector) else None
        if self.is_vector:
            self.observation_space = self.env.single_observation_space
            self.action_space = self.env.single_action_space
        else:
            self.observation_space = self.env.observation_space
            self.action_space = self.env.action_space
        self.nested = NestedActions.if_needed(self.action_space)
        self.action_space = self.nested.flat if self.nested else self.action_space
        self.layers = layers = _all_layers(self.env)
        single = next((one for one in layers if isinstance(one, gym.Env)), self.env)
        self.masked = bool(mask_width(self.action_space)) and any(
            mask_holder(one) is not None for one in (self.env, single)
        )
        self.above = list(itertools.takewhile(lambda one: not isinstance(one, HasMission), layers))
        self.holder = holder = next((one for one in layers if isinstance(one, HasMission)), None)
        self.opaque = wrapper_chain.first_opaque(self.above) if holder else None
        self.horizon = wrapper_chain.time_limit(self.env)
        if self.is_vector:
            known = wrapper_chain.longest_episode(self.env), wrapper_chain.time_limit(single)
            self.horizon = min(filter(None, known), default=None)
        if holder:
            if self.horizon is not None and self.horizon < holder.horizon:
                raise InputError(
                    f"A time limit of {self.horizon} cuts the mission's {holder.horizon} "
                    "steps short."
                )
            self.horizon = holder.horizon
        self.core = None if self.opaque or self.is_vector else holder
        self.stationary = self.core.stationary if self.core else None
        self.has_formulas = bool(holder and holder.mission.count)
        outer_wrappers.require_usable(layers, holder)
        self.meddling = outer_wrappers.by_kind(self.above) if holder else {}
        self.layout, self.mission = self._legible()
        self.declared_limits = tuple(_cost_limits(None, layers, None).tolist())
        self.cost_limits = _cost_limits(cost_limit, layers, holder)
        self.cost_range = cost_range

    @functools.cached_property
    def constraints(self) -> Constraints:
        return Constraints.of(self.cost_limits, self.holder, self.cost_range)

    def note_meddling(self, found: outer_wrappers.Meddling) -> None:
        """Take in what the wrappers above were seen to change."""
        if self.holder:
            self.meddling = found | self.meddling
            if found.keys() - {outer_wrappers.ACTIONS}:
                self.layout, self.mission = self._legible()

    def watch_wrappers(self, steps: int, seed: int, spend: Callable[[int], None]) -> None:
        """See in a few steps what a user's own wrappers around the mission do to it."""
        wrappers = [one for one in self.above if isinstance(one, gym.Wrapper)]
        name = wrapper_chain.first_opaque(
            one for one in wrappers if not wrapper_chain.is_stock(one)
        )
        if (
            not name
            or self.meddling
            or not self.holder
            or isinstance(self.env.unwrapped, AsyncVectorEnv)
        ):
            return
        found = outer_wrappers.by_watching(wrappers[0], self.holder, steps, seed, spend)
        self.note_meddling(dict.fromkeys(sorted(found), name))
        if found - {outer_wrappers.ACTIONS}:
            raise outer_wrappers.MeddlingError(f"{name} changes the mission's {min(found)}.")

    def _legible(self) -> tuple[Layout, Mission | None]:
        holder = self.holder
        rewritten = self.meddling.keys() & {outer_wrappers.STEPS, outer_wrappers.OBSERVATIONS}
        if not holder or rewritten or holder.layout.space != self.observation_space:
            return Layout(self.observation_space), None
        if holder is self.env.unwrapped and self.is_vector:  # Its info may hold no signals.
            self.stationary = False
            return FlagsAsState(holder.layout), None
        return holder.layout, holder.mission if self.has_formulas else None

    @functools.cached_property
    def late_signals(self) -> tuple[str, ...]:
        """The signals that have no value at reset."""
        if self.mission is None:
            return ()
        given = self.env.reset()[1].get("signals", {})
        return tuple(name for name in self.mission.monitor.signals if name not in given)

    def known_model(self) -> tuple[FiniteModel, Mission]:
        """The dynamics and the mission, for exact methods only."""
        if self.is_vector:
            raise NoModelError("Exact methods need a single environment, not a vector of them.")
        if self.opaque:
            raise NoModelError(
                f"The wrapper {self.opaque} may change the dynamics: pass the environment "
                "inside it."
            )
        if self.core is None:
            raise NoModelError(
                "The environment has no mission and no known dynamics: see STLWrapper and "
                "FiniteEnv."
            )
        require_known_steps(self.env)
        return self.core.finite_model(), self.core.mission


def _opened(source: Any) -> Any:
    env = source
    if isinstance(source, str | os.PathLike):
        env = tasks.make(source)
    elif callable(source) and not isinstance(source, gym.Env | VectorEnv):
        env = source()
    if hasattr(env, "step_wait") and not isinstance(env, VectorEnv):
        raise InputError(
            f"{type(env).__name__} is a vector environment of Stable-Baselines3. Pass one of "
            "Gymnasium's, or one environment with jobs= for the number of processes."
        )
    wrapper_chain.require_gymnasium_api(env)
    if not isinstance(env, gym.Env | VectorEnv):
        raise InputError(
            "Expected a Gymnasium environment (single or vector), an id, a task file, or a "
            f"function that builds an environment; got {env!r}."
        )
    *wrappers, inner = wrapper_chain.layers(env)
    ours = isinstance(inner, VectorEnv) and isinstance(inner, HasMission)
    if ours and inner.task and not wrapper_chain.first_opaque(wrappers):
        # The simulator batches a task itself, at whatever width it needs.
        return make_env(inner.task, observation=inner.layout.mode, meter=inner.meter)
    return env


def _all_layers(env: Any) -> list[Any]:
    """From the outside in, going on through one copy of a vector environment."""
    *wrappers, inner = wrapper_chain.layers(env)
    if isinstance(inner, SyncVectorEnv):
        one = inner.envs[0]
    elif isinstance(inner, AsyncVectorEnv):  # Gymnasium learns about the copies in the same way.
        one = inner.env_fns[0]()
        one.close()
    else:
        return [*wrappers, inner]
    for name in ("formulas", "cost_limits", "horizon"):
        if len(set(map(repr, wrapper_chain.of_each(inner, name)))) > 1:
            raise InputError(f"The copies of the vector environment differ in their {name}.")
    return [*wrappers, *wrapper_chain.layers(one)]


def _cost_limits(given: Any, layers: list[Any], holder: HasMission | None) -> np.ndarray:
    if given is None:
        given = next((one.cost_limits for one in layers if hasattr(one, "cost_limits")), [])
    values = [limits.finite_number("cost_limit", one) for one in np.ravel(np.array(given, object))]
    if holder and len(values) != len(holder.cost_limits):
        raise InputError(
            f"cost_limit needs {len(holder.cost_limits)} value(s), one for each constraint."
        )
    return np.array(values)
