"""Reward shaping by a plan through the automaton, on a table or a mesh of the observation."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents import pricing
from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.planners.potential import Planner, Potential

_EXPLORING_SHARE = 0.1  # Of each round, to mend a table where the new multipliers lead.
_SETTLED_FROM = 0.45  # The share of the training after which an imitator gains little.


class PlanShaping(Aid):
    """Over an episode the shaping sums to a constant, so the best policy stays the best.

    Attributes:
        is_new: whether this round's multipliers were chosen by the plan.
    """

    def __init__(self, planner: Planner, cost_limits: np.ndarray) -> None:
        self.planner, self._cost_limits = planner, cost_limits
        self.potential: Potential | None = None
        self.is_imitated = self.is_new = self._is_delicate = False
        self._agenda: list[np.ndarray] = []

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Start where the plan expects the optimum."""
        if len(values) == 1:
            optimum = pricing.planned_optimum(self.planner, self._cost_limits, multipliers)
            self._is_delicate = self.is_imitated and pricing.is_delicate(optimum)
            self._agenda = pricing.agenda(optimum, self.is_imitated)
        self.is_new = bool(self._agenda)
        return self._agenda.pop(0) if self._agenda else multipliers

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        self.planner.explore(multipliers, int(_EXPLORING_SHARE * steps))
        self.potential = self.planner.potential(multipliers)
        self.discounts = (0.0, 1.0) if self.potential else None
        if self.potential:
            self.name = f"{self.planner.name.split()[-1]} plan"

    def shaping(self, moves: Moves) -> np.ndarray | float:
        if self.potential is None:
            return 0.0
        rise = np.where(moves.done, 0, self.potential(moves.after)) - self.potential(moves.before)
        return np.where(np.isnan(rise), 0, rise)

    def review(self, values: np.ndarray) -> None:
        self.is_new = False

    def has_settled(self, progress: float) -> bool:
        """Where small errors in the probabilities are dear, the final weights need the steps."""
        return self._is_delicate and progress >= _SETTLED_FROM and not self._agenda

    def state(self) -> list[Any]:
        return [self._agenda, self._is_delicate]

    def restore(self, state: list[Any]) -> None:
        self._agenda, self._is_delicate = state
