"""The known dynamics of a finite environment, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from stl_gym.errors import NoModelError
from stl_gym.logic.budgets import Budgets
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Monitor, Reading

_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class FiniteModel:
    """The outcome arrays have the axes [time, state, action, outcome], padded with zero chances.

    Stationary dynamics have a time axis of length 1.
    """

    initial: np.ndarray
    chances: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    ends: np.ndarray
    rows: np.ndarray
    """Each state's inner observation, as a row."""
    signals: Mapping[str, np.ndarray] = field(default_factory=dict)
    constraint_costs: np.ndarray | None = None
    """[time, state, action, constraint], for constraints that are not formulas."""
    spending: np.ndarray | None = None
    """[time, state, action, outcome, budget], if the budgets read more than `signals`."""
    taken: np.ndarray | None = None
    """[state, action], if some actions are masked: the allowed one that each stands for."""

    def __post_init__(self) -> None:
        """Compiled kernels index by these arrays, and check no bounds themselves."""
        shape, states = self.chances.shape, self.state_count
        if any(array.shape != shape for array in (self.next_states, self.rewards, self.ends)):
            raise NoModelError("The arrays of the table of transitions differ in shape.")
        if self.initial.shape != (states,) or len(self.rows) != states:
            raise NoModelError(f"The distribution of starts must have {states} entries.")
        if not (self.next_states.min() >= 0 and self.next_states.max() < states):
            raise NoModelError("The table of transitions leads to a state outside its space.")
        for what, chances in (("transitions", self.chances), ("starts", self.initial)):
            totals = chances @ np.ones(chances.shape[-1])
            if not (chances.min() >= 0 and np.abs(totals - 1).max() <= _ROUNDING):
                raise NoModelError(
                    f"The probabilities of the {what} do not sum to 1, or are negative."
                )

    @property
    def state_count(self) -> int:
        return self.chances.shape[1]

    @property
    def action_count(self) -> int:
        return self.chances.shape[2]

    def period(self, time: int) -> int:
        """The position of `time` on the time axis."""
        return time if len(self.chances) > 1 else 0

    def within(self, allowed: np.ndarray) -> FiniteModel:
        """The model in which a masked [state, action] acts as the next allowed one, cyclically."""
        if allowed.all():
            return self
        if not allowed.any(axis=1).all():
            raise NoModelError("In some state, the action masks allow no action.")
        pairs = np.arange(self.state_count)[:, None], next_allowed(allowed)
        names = ("chances", "next_states", "rewards", "ends")
        arrays: Any = {name: getattr(self, name)[:, *pairs] for name in names}
        return replace(self, taken=pairs[1], **arrays)

    def total_ranges(self, mission: Mission) -> list[tuple[float, float]]:
        """The least and the most that each cost after the formulas' can add up to in an episode."""
        amounts = self.spending_on(mission.budgets)
        if amounts is None:
            assert self.constraint_costs is not None
            amounts = self.constraint_costs[:, :, :, None]
        amounts = np.concatenate([-amounts, amounts], axis=4)
        most = np.zeros((self.state_count, amounts.shape[4]))
        for period in map(self.period, reversed(range(mission.horizon))):
            totals = (
                amounts[period] + most[self.next_states[period]] * ~self.ends[period, ..., None]
            )
            most = totals.max((1, 2), where=self.chances[period, ..., None] > 0, initial=-np.inf)
        lows, highs = most[self.initial > 0].max(axis=0).reshape(2, -1).tolist()
        return [(0.0 - low, high) for low, high in zip(lows, highs, strict=True)]

    def spending_on(self, budgets: Budgets) -> np.ndarray | None:
        """[time, state, action, outcome, budget], or None if there are no budgets."""
        if not budgets or self.spending is not None:
            return self.spending
        return budgets.amounts(self.signals, self.state_count)[self.next_states]

    def charging(self, mission: Mission) -> FiniteModel:
        """The model with a mission's budgets as costs. Those of the formulas are left at zero."""
        spending = self.spending_on(mission.budgets)
        if spending is None:
            return self
        expected = np.einsum("tsao,tsaob->tsab", self.chances, spending)
        costs = np.pad(expected, [(0, 0)] * 3 + [(mission.count, 0)])
        return replace(self, constraint_costs=costs)

    def step_costs(self) -> np.ndarray:
        """[time, state, action, cost]: the expected objective cost, then the constraints' own."""
        objective = -np.einsum("tsao,tsao->tsa", self.chances, self.rewards)[..., None]
        if self.constraint_costs is None:
            return objective
        return np.concatenate([objective, self.constraint_costs], axis=3)


def next_allowed(masks: np.ndarray) -> np.ndarray:
    """For masks [case, action], each action if it is allowed, or else the next one that is."""
    actions = np.arange(masks.shape[1])
    twice = np.where(np.tile(masks, 2), np.r_[actions, actions + len(actions)], 2 * len(actions))
    nearest = np.minimum.accumulate(twice[:, ::-1], axis=1)[:, ::-1][:, : len(actions)]
    return np.where(masks.any(axis=1, keepdims=True), nearest % len(actions), actions)


class Labelling:
    """What a monitor reads in each state of a finite environment."""

    def __init__(self, monitor: Monitor, signals: Mapping[str, np.ndarray], count: int) -> None:
        self.readings: list[Reading]
        self.readings, self.kinds = monitor.read_many(signals, count)
        numbers: dict[tuple[bool, ...], int] = {}
        letters = [numbers.setdefault(reading.letter, len(numbers)) for reading in self.readings]
        self.alphabet = list(numbers)
        self.letters = np.array(letters, np.int64)[self.kinds]


def toy_text_model(env: Any) -> FiniteModel:
    """The model in a toy-text environment's `P` table and `initial_state_distrib`."""
    if getattr(env, "fickle_passenger", False):
        raise NoModelError("A fickle passenger is not part of Taxi's P table.")
    if not all(isinstance(space, Discrete) for space in (env.observation_space, env.action_space)):
        raise NoModelError("A P table needs Discrete observations and actions.")
    first_state, first_action = int(env.observation_space.start), int(env.action_space.start)
    states, actions = int(env.observation_space.n), int(env.action_space.n)
    try:
        outcomes = [
            env.P[state + first_state][action + first_action]
            for state in range(states)
            for action in range(actions)
        ]
        table = np.zeros((len(outcomes), max(1, *map(len, outcomes)), 4))
        table[:, :, 1] = first_state
        for pair, listed in enumerate(outcomes):
            table[pair, : len(listed)] = listed
    except (LookupError, TypeError, ValueError) as error:
        raise NoModelError(
            "P must list (probability, next state, reward, terminated) for each state and action: "
            f"{error!r}."
        ) from None
    if (np.abs(table[..., 1]) >= 2**31).any() or not np.isfinite(table).all():
        raise NoModelError("The environment's P table holds NaN, infinity or a huge state.")
    chances, next_states, rewards, ends = np.moveaxis(
        table.reshape(1, states, actions, -1, 4), 4, 0
    )
    return FiniteModel(
        initial=np.asarray(env.initial_state_distrib, float),
        chances=np.ascontiguousarray(chances),
        next_states=(next_states - first_state).astype(np.int32),
        rewards=rewards,
        ends=ends != 0,
        rows=np.arange(states)[:, None],
    )
