"""The paper's mixing for tables: the policy of the rounds' average occupancy."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import AverageMixer
from stl_gym.agents.tabular.replay_mixing import Replayer
from stl_gym.policies import Policy, TablePolicy
from stl_gym.policies.policy import action_count
from stl_gym.policies.table_policy import TableIndex
from stl_gym.sampling.simulator import Arrival, Observer, Simulator
from stl_gym.support.row_index import RowIndex, grown


class OccupancyMixer(AverageMixer):
    """Counts the state-action pairs of each round's Monte Carlo episodes."""

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient, oracle: Replayer) -> None:
        super().__init__(simulator, dual)
        self._oracle = oracle
        self._clocks = RowIndex.empty(len(simulator.layout.clock_sizes))
        self._states = RowIndex.empty(simulator.layout.width)
        self._pairs, self._occupancy = RowIndex.empty(3), np.zeros(0)
        self._visited: list[np.ndarray] = []

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        self._visited = []
        values = super().estimate(self._oracle.playable(response), steps)
        self.responses = []
        if values is not None:
            self._occupancy = grown(self._occupancy, len(self._pairs))
            np.add.at(self._occupancy, np.concatenate(self._visited), 1 / self.tally.counts[-1, 0])
        return values

    def observer(self) -> Observer:
        def count(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
            inner, clocks = self.simulator.layout.decode(seen.observations)
            positions = actions - getattr(self.simulator.action_space, "start", 0)
            pairs = np.column_stack([self._clocks.add(clocks), self._states.add(inner), positions])
            self._visited.append(self._pairs.add(pairs))

        return count

    def _policy(self, weights: np.ndarray) -> Policy:
        clocks, states, actions = self._pairs.rows[: len(self._occupancy)].T
        keys, entries = np.unique(clocks * len(self._states) + states, return_inverse=True)
        occupancy = np.zeros((len(keys), action_count(self.simulator.action_space)))
        occupancy[entries, actions] = self._occupancy[: len(actions)]
        index = TableIndex(
            self._states, len(self._states), self._clocks, np.arange(len(self._clocks)), keys
        )
        return TablePolicy.from_occupancy(
            self.simulator.layout, self.simulator.action_space, index, occupancy
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "table": [self._clocks, self._states, self._pairs, self._occupancy]
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._clocks, self._states, self._pairs, self._occupancy = state["table"]
