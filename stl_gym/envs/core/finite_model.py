"""The known dynamics of a finite environment, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stl_gym.errors import NoModelError
from stl_gym.logic.budgets import Budgets
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Monitor, Reading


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

    @property
    def state_count(self) -> int:
        return self.chances.shape[1]

    @property
    def action_count(self) -> int:
        return self.chances.shape[2]

    def period(self, time: int) -> int:
        """The position of `time` on the time axis."""
        return time if len(self.chances) > 1 else 0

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
    first_state, first_action = int(env.observation_space.start), int(env.action_space.start)
    states, actions = int(env.observation_space.n), int(env.action_space.n)
    outcomes = [
        env.P[state + first_state][action + first_action]
        for state in range(states)
        for action in range(actions)
    ]
    table = np.zeros((len(outcomes), max(map(len, outcomes)), 4))
    table[:, :, 1] = first_state
    for pair, listed in enumerate(outcomes):
        table[pair, : len(listed)] = listed
    chances, next_states, rewards, ends = np.moveaxis(
        table.reshape(1, states, actions, -1, 4), 4, 0
    )
    if not np.allclose(chances.sum(axis=3), 1):
        raise NoModelError("The probabilities in the environment's P table do not sum to 1.")
    return FiniteModel(
        initial=np.asarray(env.initial_state_distrib, float),
        chances=np.ascontiguousarray(chances),
        next_states=(next_states - first_state).astype(np.int32),
        rewards=rewards,
        ends=ends != 0,
        rows=np.arange(states)[:, None],
    )
