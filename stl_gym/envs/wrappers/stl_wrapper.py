"""A mission on any Gymnasium environment."""

from __future__ import annotations

import contextlib
import copy
import json
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import known_steps, wrapper_chain
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.mission_env import HasMission, ResetNeeded, action_index, keep_inner_keys
from stl_gym.envs.core.task import Task
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.wrappers import inner_model
from stl_gym.envs.wrappers.signals import SignalReader, Source
from stl_gym.envs.wrappers.tracker import Tracker
from stl_gym.errors import InputError, LimitError, NoModelError
from stl_gym.logic.mission import Formulas, Mission, Thresholds

_SIX_VALUES = "For a step with six values, use stl_gym.FromSafetyGymnasium."


class STLWrapper(HasMission, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds the time and a mission's flags to the observation, and its violations to `info`.

    Args:
        formula: one formula, or a list with one for each constraint.
        threshold: the probability with which each formula must hold.
        signals: for each signal, an index or key into the observation, a key of `info`, "action",
            "reward", a tuple of those for nested values, or a function of (observation, info)
            or (observation, info, env). One with no value at reset takes that of time 1.
        horizon: the steps in an episode. The default is the formula's horizon, or the inner time
            limit if the formula is unbounded.
        definitions: named sub-formulas or terms.
        early_end: if the inner episode ends before the horizon, "hold" keeps its last signal
            values to reach a verdict, and "fail" fails the formulas that are still open.
        observation: "multidiscrete", "onehot", "index", "dict" or "box". The default suits the
            inner space.
        stationary: whether the inner dynamics are Markov and the same at all times, so that a
            learner may reuse a step at other times. By default it tests this on its data.
        dt: the seconds of one step. With it, the formula's bare bounds are seconds.
        budgets: for some signals or definitions, a limit on the expected sum over an episode's
            steps. Their amounts follow the formulas' costs in `info["costs"]`.
    """

    signal_values: dict[str, np.ndarray] | None = None
    """Each signal's possible values, if the flags hold earlier ones."""
    _spending: SignalReader | None = None

    def __init__(
        self,
        env: gym.Env[Any, Any],
        formula: Formulas,
        threshold: Thresholds = 0.9,
        signals: Mapping[str, Source] | None = None,
        horizon: int | None = None,
        *,
        definitions: Mapping[str, str] | None = None,
        early_end: str = "hold",
        observation: str | None = None,
        stationary: bool | None = None,
        dt: float | None = None,
        budgets: Mapping[str, float] | None = None,
    ) -> None:
        wrapper_chain.require_gymnasium_api(env)
        if not isinstance(env, gym.Env):
            raise InputError(
                "STLWrapper needs a gymnasium.Env (STLVectorWrapper takes vector "
                f"environments), got {env!r}."
            )
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            formula=formula,
            threshold=threshold,
            signals=signals,
            horizon=horizon,
            definitions=definitions,
            early_end=early_end,
            observation=observation,
            stationary=stationary,
            dt=dt,
            budgets=budgets,
        )
        gym.Wrapper.__init__(self, env)
        self.mission = wrapper_mission(
            formula, threshold, horizon, definitions, early_end, dt, env, budgets
        )
        self.signal_sources = copy.copy(signals)  # The caller may go on to change its own.
        self._opaque = wrapper_chain.first_opaque(list(wrapper_chain.layers(env))[:-1])
        if self.mission.monitor.looks_back:
            self._keep_earlier_values_in_flags()
        self.layout = Layout.for_mission(env.observation_space, self.mission, observation)
        self.observation_space = self.layout.space
        self._reader = SignalReader(self.mission.monitor, signals, env.observation_space)
        if self.mission.budgets:
            self._spending = SignalReader(self.mission.budgets, signals, env.observation_space)
        self.tracker = Tracker(self.mission, self._reader.resolver)
        space: Any = env.action_space
        discrete = isinstance(space, gym.spaces.Discrete)
        self._actions = range(space.start, space.start + space.n) if discrete else None
        if isinstance(env.unwrapped, HasMission):  # It counts the steps itself.
            self.meter = None
        self.stationary = self._known_stationary() if stationary is None else stationary
        self.task = self._as_task(signals, definitions)

    def _keep_earlier_values_in_flags(self) -> None:
        """In a finite world, this makes a formula with `x[t-1]` fit for exact methods."""
        with contextlib.suppress(NoModelError, LimitError):
            signals = inner_model.state_signals(self.env, self.mission, self.signal_sources)
            self.mission = self.mission.over(signals)
            self.signal_values = {name: np.unique(values) for name, values in signals.items()}

    def _known_stationary(self) -> bool | None:
        if not inner_model.follows_table(self.env):
            return None
        return getattr(self.env.unwrapped, "stationary", True)

    def _as_task(self, signals: Any, definitions: Mapping[str, str] | None) -> Task | None:
        spec = self.env.unwrapped.spec
        if spec is None or self._opaque or isinstance(self.env.unwrapped, HasMission):
            return None
        options = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
        options["max_episode_steps"] = wrapper_chain.time_limit(self.env) or -1
        try:
            json.dumps([options, signals])
        except TypeError:
            return None
        pairs = zip(self.formulas, self.thresholds, strict=True)
        constraints = [{"formula": str(formula), "threshold": value} for formula, value in pairs]
        return Task(
            spec.id,
            constraints,
            environment=spec.id,
            options=options,
            signals=signals,
            horizon=self.horizon,
            early_end=self.mission.early_end,
            budgets=[{"signal": name, "limit": limit} for name, limit in self.budgets.items()],
            definitions=dict(definitions or {}) if self.budgets else {},  # A budget may name one.
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(f"reset does not follow Gymnasium's API. {wrapper_chain.OLD_GYM}")
        observation, info = result
        own = self.tracker.begin(self._reader.read_first(observation, info, self.env))
        if self._spending:
            self.charge_budgets(own, None)
        observation = self.layout.observe(observation, self.tracker.state)
        return observation, keep_inner_keys(info, own) if info else own

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        tracker, env, actions = self.tracker, self.env, self._actions
        if not tracker.running:
            raise ResetNeeded
        if actions is not None:
            action = int(action) if type(action) is np.int64 else action
            if type(action) is not int or action not in actions:
                action = actions[action_index(action, env.action_space)]  # type: ignore[arg-type]
        if self.meter:
            self.meter.spend(1)
        result = env.step(action)
        try:
            observation, reward, terminated, truncated, info = result
        except ValueError:
            advice = _SIX_VALUES if len(result) == 6 else wrapper_chain.OLD_GYM
            raise InputError(f"step does not follow Gymnasium's API. {advice}") from None
        values = self._reader.read(observation, info, action, reward, env)
        if self._spending is None:
            own = tracker.advance(values, terminated, truncated)
        else:
            inputs = self._spending.read_beside(values, observation, info, action, reward, env)
            spent = self.mission.budgets.amounts(inputs)
            self.charge_budgets(own := tracker.advance(values, terminated, truncated), spent)
        observation = self.layout.observe(observation, tracker.state)
        info = keep_inner_keys(info, own) if info else own
        return observation, reward, not tracker.running, False, info

    def finite_model(self) -> FiniteModel:
        known_steps.require_known_steps(self)
        model = inner_model.trusted_model(self.env, self.mission, self.signal_sources)
        if self._reader.resolver.remembers:
            raise NoModelError("The earlier values that the formula reads do not fit in its flags.")
        return model

    def follows_table(self) -> bool:
        return super().follows_table() and inner_model.follows_table(self.env)


def wrapper_mission(
    formula: Formulas,
    threshold: Thresholds,
    horizon: int | None,
    definitions: Mapping[str, str] | None,
    early_end: str,
    dt: float | None,
    env: Any,
    budgets: Mapping[str, float] | None = None,
) -> Mission:
    """The mission for a single or a vector environment."""
    time_limit = wrapper_chain.longest_episode(env)
    times = {"dt": dt, "env_dt": wrapper_chain.step_seconds(env), "time_limit": time_limit}
    mission = Mission(formula, threshold, horizon, definitions, early_end, budgets=budgets, **times)
    if mission.count == 0:
        raise InputError("Give at least one formula. With budgets alone, it can be 'true'.")
    if time_limit is not None and time_limit < mission.horizon:
        raise InputError(
            f"The inner environment's time limit of {time_limit} steps is shorter than the "
            f"horizon of {mission.horizon}. Raise it with max_episode_steps."
        )
    return mission
