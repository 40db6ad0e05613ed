"""Environments from a user's own arrays, which may depend on time as in the paper."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.mission_env import HasMission, ResetNeeded, action_index, draw
from stl_gym.envs.observation.layout import Layout
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission


class FiniteEnv(gym.Env[Any, Any]):
    """A finite MDP whose observation is the state's number. Give it a mission with `STLWrapper`.

    Args:
        transitions: probabilities [state, action, next state], or [time, state, action, next].
        costs: [state, action] or [time, state, action]. The reward is minus the cost.
        initial: the start state, or a distribution over states.
        horizon: the steps after which an episode is truncated. With a time axis, the default
            is its length.
    """

    action_space: spaces.Discrete
    stationary: bool | None

    def __init__(
        self, transitions: Any, costs: Any, initial: Any = 0, horizon: int | None = None
    ) -> None:
        chances, step_costs = _timed("transitions", transitions, 3), _timed("costs", costs, 2)
        _, states, actions, targets = chances.shape
        if targets != states or step_costs.shape[1:] != (states, actions):
            raise InputError(
                f"transitions must end in the axes (S, A, S), and costs in (S, A); "
                f"got {np.shape(transitions)} and {np.shape(costs)}."
            )
        _check_distributions("transitions", chances)
        if np.ndim(initial) == 0:
            if limits.whole_number("initial", initial, 0) >= states:
                raise InputError(f"initial must be a state below {states}, got {initial!r}.")
            initial = np.arange(states) == initial
        start = _timed("initial", initial, 1)
        if start.shape != (1, states):
            raise InputError(
                f"initial must hold {states} probabilities, got the shape {np.shape(initial)}."
            )
        _check_distributions("initial", start)

        self.horizon = None if horizon is None else limits.whole_number("horizon", horizon, 1)
        support = np.argsort(chances == 0, axis=3, kind="stable")[
            ..., : (chances > 0).sum(axis=3).max()
        ]
        kept = np.take_along_axis(chances, support, axis=3)
        arrays = kept, support.astype(np.int32), -step_costs[..., None], np.array(False)
        self._spread(start[0], arrays, len(chances), len(step_costs))
        self.observation_space = spaces.Discrete(states)
        self.action_space = spaces.Discrete(actions)
        self._state, self._time = 0, -1

    def _spread(self, initial: np.ndarray, arrays: Sequence[np.ndarray], *lengths: int) -> None:
        """Build the model, with one time axis for all of its outcome arrays."""
        periods = max(lengths)
        if not set(lengths) <= {1, periods}:
            raise InputError(f"The arrays' time axes differ in length: {lengths}.")
        self.stationary = periods == 1
        if not self.stationary:
            self.horizon = self.horizon or periods
            if self.horizon > periods:
                raise InputError(
                    f"horizon is {self.horizon}, but the arrays cover {periods} steps."
                )
        shape = (periods, *arrays[0].shape[1:])
        chances, next_states, rewards, ends = (np.broadcast_to(one, shape) for one in arrays)
        rows = np.arange(len(initial))[:, None]
        self._model = FiniteModel(initial, chances, next_states, rewards, ends, rows)

    def finite_model(self) -> FiniteModel:
        return self._model

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._time = int(draw(self.np_random, self._model.initial, 1)[0]), 0
        return self._state, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._time in (-1, self.horizon):
            raise ResetNeeded
        model = self._model
        pair = model.period(self._time), self._state, action_index(action, self.action_space)
        bounds = model.chances[pair].cumsum()
        outcome = bounds.searchsorted(self.np_random.random() * bounds[-1], side="right")
        self._state, self._time = int(model.next_states[pair][outcome]), self._time + 1
        return self._state, float(model.rewards[pair][0]), False, self._time == self.horizon, {}


class ConstrainedFiniteEnv(HasMission, FiniteEnv):
    """The paper's constrained MDP, with no formula. The observation is [state, time].

    Args:
        constraint_costs: a list with one array for each constraint, shaped like `costs`.
        cost_limit: the bound on each constraint's expected total.
    """

    horizon: Any = None

    def __init__(
        self,
        transitions: Any,
        costs: Any,
        constraint_costs: Sequence[Any],
        cost_limit: float | Sequence[float],
        initial: Any = 0,
        horizon: int | None = None,
    ) -> None:
        FiniteEnv.__init__(self, transitions, costs, initial, horizon)
        self._limits = tuple(
            limits.finite_number("cost_limit", value) for value in np.ravel(cost_limit)
        )
        arrays = [_timed("Each of constraint_costs", array, 2) for array in constraint_costs]
        shape = self._model.chances.shape[1:3]
        if (
            not arrays
            or len(arrays) != len(self._limits)
            or any(a.shape[1:] != shape for a in arrays)
        ):
            raise InputError(
                f"constraint_costs must list one array ending in the axes {shape} for each "
                "cost_limit."
            )
        model = self._model
        outcomes = model.chances, model.next_states, model.rewards, model.ends
        self._spread(model.initial, outcomes, len(model.chances), *map(len, arrays))
        if self.horizon is None:
            raise InputError("Give a horizon, or arrays with a time axis.")
        stacked = np.stack(
            [np.broadcast_to(a, self._model.chances.shape[:3]) for a in arrays], axis=3
        )
        self._model = dataclasses.replace(self._model, constraint_costs=stacked)
        self._costs = stacked
        self.mission = Mission.without_formula(self.horizon)
        self.layout = Layout.for_mission(self.observation_space, self.mission, None, ["state"])
        self.observation_space = self.layout.space

    @property
    def cost_limits(self) -> tuple[float, ...]:
        return self._limits

    def finite_model(self) -> FiniteModel:
        return self._model

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        state, info = super().reset(seed=seed)
        return np.array([state, 0]), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        before = self._model.period(self._time), self._state
        state, reward, _, over, _ = super().step(action)
        costs = self._costs[before][action_index(action, self.action_space)].copy()
        info = {"cost": float(costs.sum()), "costs": costs}
        return np.array([state, self._time]), reward, over, False, info


def _timed(name: str, values: Any, axes: int) -> np.ndarray:
    """`values` with a leading time axis."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if array.ndim not in (axes, axes + 1) or array.size == 0:
        raise InputError(
            f"{name} must have {axes} axes, or one more for time; got the shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array.reshape(-1, *array.shape[-axes:])


def _check_distributions(name: str, array: np.ndarray) -> None:
    totals = array.sum(axis=-1, keepdims=True)
    wrong = (array < 0).any(axis=-1) | (np.abs(totals[..., 0] - 1) > 1e-6)
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()[len(array) == 1 :]
        raise InputError(
            f"{name}{place or ''} is not a distribution: it must be non-negative and sum to 1."
        )
    array /= totals
