"""Finite-horizon Q-learning with experience replay."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.tabular.backups import Sweep
from stl_gym.agents.tabular.lesson import Lesson
from stl_gym.agents.tabular.replay_oracle import TabularOracle
from stl_gym.policies.table_policy import TableIndex


class QLearning(TabularOracle):
    """Replays the memory from the last time step to the first, so one pass converges.

    Each move is replayed at every time and monitor state for which it is valid, at the price of
    the round. The learner is optimistic about uncertain values while it explores, and cautious
    in the response that it returns.
    """

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        layers = lesson.reachable if self.only_reachable else lesson.everything
        return Sweep(lesson, prices, layers, optimistic, lured=optimistic).actions

    def cost_to_go(self, prices: np.ndarray) -> tuple[TableIndex, np.ndarray]:
        """The cautious least `prices @ costs` from each entry of a table, violations included."""
        lesson = self.lesson()
        return lesson.entries, Sweep(lesson, prices, lesson.everything).values().ravel()
