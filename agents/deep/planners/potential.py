"""What a planner offers: an estimate of the priced cost that is still to come."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from stl_gym.agents.deep.experience import Situations
from stl_gym.logic.mission import Mission
from stl_gym.support.row_index import RowIndex

LookUp = Callable[[np.ndarray, Situations], np.ndarray]


class Potential:
    """The cost to come from each situation, or NaN where the plan knows nothing.

    Args:
        values: from automaton nodes and situations to the planned cost. That counts all of an
            episode's violations, so those that the environment has charged already are taken off.
        actions: from the same to the planned actions.
        smooth: whether it also answers for places between those that were seen.
    """

    def __init__(
        self,
        mission: Mission,
        multipliers: np.ndarray,
        clocks: RowIndex,
        node_of_clock: np.ndarray,
        values: LookUp,
        actions: LookUp,
        smooth: bool = False,
    ) -> None:
        self._clocks, self._values, self._actions = clocks, values, actions
        self.smooth = smooth
        self._nodes = np.r_[node_of_clock, -1]  # An unknown clock has the number -1.
        time, *flags = clocks.rows.T
        failed = mission.monitor.verdicts(time, flags)[0] * (time > 0)
        self._charged = mission.costs(failed) @ multipliers

    def __call__(self, situations: Situations) -> np.ndarray:
        clocks = self._clocks.find(situations.clocks)
        nodes = self._nodes[clocks]
        values = self._values(np.maximum(nodes, 0), situations) - self._charged[clocks]
        return np.where(nodes < 0, np.nan, values)

    def actions(self, situations: Situations) -> np.ndarray:
        nodes = self._nodes[self._clocks.find(situations.clocks)]
        return self._actions(np.maximum(nodes, 0), situations)


class Planner(Protocol):
    name: str

    @property
    def knows_dynamics(self) -> bool:
        """False if the observation has turned out not to tell what happens next."""

    def explore(self, multipliers: np.ndarray, steps: int) -> None:
        """Mend the model where these multipliers lead, in at most `steps`."""

    def forecast(self, multipliers: np.ndarray) -> np.ndarray:
        """The expected cost and violations of the plan, if it `knows_dynamics`."""

    def potential(self, multipliers: np.ndarray) -> Potential | None: ...
