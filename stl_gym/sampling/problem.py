"""What solvers and learners are told about an environment."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym import limits, tasks
from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.mission_env import HasMission
from stl_gym.envs.observation.layout import Layout
from stl_gym.errors import InputError, NoModelError
from stl_gym.logic.mission import Mission

EnvSource = gym.Env[Any, Any] | str | os.PathLike[str] | Callable[[], gym.Env[Any, Any]]
CostLimits = float | Sequence[float] | None


class Problem:
    """An environment, given as itself, an id, a task file or a function that builds one.

    Attributes:
        mission: None if the constraints are plain costs, or if a wrapper hides the flags.
        horizon: the longest that an episode can be, if that is known.
        core: the layer that holds the mission, if no wrapper above it may change anything.
    """

    def __init__(self, source: EnvSource, cost_limit: CostLimits = None) -> None:
        self._factory = source if callable(source) and not isinstance(source, gym.Env) else None
        if isinstance(source, str | os.PathLike):
            source = tasks.make(source)
        env = self._factory() if self._factory else source
        if not isinstance(env, gym.Env):
            raise InputError(
                "Expected one Gymnasium environment, an id, a task file, or a function that "
                f"builds an environment (copies are made as needed); got {env!r}."
            )
        self.env = env
        self.observation_space, self.action_space = env.observation_space, env.action_space
        above = list(
            itertools.takewhile(lambda e: not isinstance(e, HasMission), wrapper_chain.layers(env))
        )
        holder = next(
            (layer for layer in wrapper_chain.layers(env) if isinstance(layer, HasMission)), None
        )
        self._opaque = wrapper_chain.first_opaque(above) if holder else None
        self.horizon = wrapper_chain.time_limit(env)
        if holder:
            if self.horizon is not None and self.horizon < holder.horizon:
                raise InputError(
                    f"A time limit of {self.horizon} cuts the mission's {holder.horizon} "
                    "steps short."
                )
            self.horizon = holder.horizon
        self.core = None if self._opaque else holder
        self.stationary = self.core.stationary if self.core else None
        rewritten = any(isinstance(layer, gym.ObservationWrapper) for layer in above)
        legible = holder and not rewritten and holder.layout.space == env.observation_space
        self.layout = holder.layout if holder and legible else Layout(env.observation_space)
        self.mission: Mission | None = (
            holder.mission if holder and legible and holder.mission.count else None
        )
        self.has_formulas = bool(holder and holder.mission.count)

        if cost_limit is None and env.has_wrapper_attr("cost_limits"):
            cost_limit = env.get_wrapper_attr("cost_limits")
        given: Any = [] if cost_limit is None else np.ravel(np.array(cost_limit, object))
        self.cost_limits = np.array([limits.finite_number("cost_limit", value) for value in given])
        if holder and len(self.cost_limits) != len(holder.cost_limits):
            raise InputError(
                f"cost_limit needs {len(holder.cost_limits)} value(s), one for each constraint."
            )

    @functools.cached_property
    def late_signals(self) -> tuple[str, ...]:
        if self.mission is None:
            return ()
        given = self.env.reset()[1]["signals"]
        return tuple(name for name in self.mission.monitor.signals if name not in given)

    def make_copy(self) -> gym.Env[Any, Any]:
        return self._factory() if self._factory else wrapper_chain.duplicate(self.env)

    def known_model(self) -> tuple[FiniteModel, Mission]:
        """The dynamics and the mission, for exact methods only."""
        if self._opaque:
            raise NoModelError(
                f"The wrapper {self._opaque} may change the dynamics: pass the environment "
                "inside it."
            )
        if self.core is None:
            raise NoModelError(
                "The environment has no mission and no known dynamics: see STLWrapper and "
                "FiniteEnv."
            )
        return self.core.finite_model(), self.core.mission
