"""The planner for finitely many observations: the tabular learner's values."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.experience import Situations
from stl_gym.agents.deep.planners.potential import Potential
from stl_gym.agents.deep.views import View
from stl_gym.agents.tabular.memory import NoRepeatsError
from stl_gym.agents.tabular.qlearning import QLearning
from stl_gym.agents.tabular.reuse import NOWHERE
from stl_gym.errors import LimitError
from stl_gym.sampling.simulator import Simulator


class TablePlanner:
    name = "table"

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self.learner = simulator, QLearning()
        self.learner.check(simulator)
        self.usable = True
        """False once the table has turned out too large, or observations not to repeat."""

    @property
    def knows_dynamics(self) -> bool:
        """Where part of the state is hidden, a plan over observations misleads."""
        return self.usable and self.learner.reuse not in (None, NOWHERE)

    def forecast(self, multipliers: np.ndarray) -> np.ndarray:
        response: Any = self.learner.best_response(self._simulator, multipliers, 0)
        return self.learner.replayed(response)[0]

    def explore(self, multipliers: np.ndarray, steps: int) -> None:
        if self.usable:
            try:
                self.learner.best_response(self._simulator, multipliers, steps)
            except (LimitError, NoRepeatsError):
                self.usable = False

    def potential(self, multipliers: np.ndarray) -> Potential | None:
        mission = self._simulator.mission
        if not (mission and self.knows_dynamics):
            return None
        index, table = self.learner.cost_to_go(np.r_[1.0, multipliers])

        def values(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            inner = situations.inner.astype(self._simulator.layout.inner.dtype, copy=False)
            entries = index.find(inner, situations.clocks)
            return np.where(entries < 0, np.nan, table[entries])

        simulator = self._simulator
        best = self.learner.best_response(simulator, multipliers, 0)

        def actions(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            observations = View(simulator.layout).show(situations.inner, situations.clocks)
            return best.act(observations, simulator.rng)

        return Potential(mission, multipliers, index.clocks, index.node_of_clock, values, actions)
