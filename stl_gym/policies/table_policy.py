"""Policies stored as tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.policies.policy import Policy, action_count, sample_rows
from stl_gym.support.compiled import compiled
from stl_gym.support.row_index import RowIndex


@dataclass(frozen=True, eq=False)
class TableIndex:
    """Finds the entry of an observation. Its key is `node * state_count + state`.

    `keys` lists the keys that have an entry, in order. With None, all have one.
    """

    states: RowIndex
    state_count: int
    clocks: RowIndex
    node_of_clock: np.ndarray
    keys: np.ndarray | None = None

    def find(self, inner_rows: np.ndarray, clock_rows: np.ndarray) -> np.ndarray:
        """Each observation's entry, or -1."""
        states, clocks = self.states.find(inner_rows), self.clocks.find(clock_rows)
        nodes = self.node_of_clock[clocks]
        known = (states >= 0) & (states < self.state_count) & (clocks >= 0) & (nodes >= 0)
        entries = nodes * self.state_count + states
        if self.keys is not None:
            keys, entries = entries, self.keys.searchsorted(entries).clip(max=len(self.keys) - 1)
            known &= self.keys[entries] == keys
        return np.where(known, entries, -1)


class TablePolicy(Policy):
    """Entry i takes `actions[i, j]` with chance `chances[i, j]`. Elsewhere it acts uniformly.

    With no `chances`, there is one action for each entry.
    """

    def __init__(
        self,
        layout: Layout,
        action_space: spaces.Space[Any],
        index: TableIndex,
        actions: np.ndarray,
        chances: np.ndarray | None = None,
    ) -> None:
        super().__init__(layout, action_space)
        self.index, self.actions, self.chances = index, actions, chances
        self._count = action_count(action_space)

    @classmethod
    def from_occupancy(
        cls,
        layout: Layout,
        action_space: spaces.Space[Any],
        index: TableIndex,
        occupancy: np.ndarray,
        actions: np.ndarray | None = None,
    ) -> TablePolicy:
        """The paper's π(a|s) = q(s,a) / Σ_b q(s,b). Column j is `actions[:, j]`, or action j.

        Solvers leave tiny negatives, which count as zero. An unvisited entry is uniform.
        """
        chances = _shares(np.asarray(occupancy, float))
        if actions is None:
            actions = np.broadcast_to(np.arange(chances.shape[1], dtype=np.int32), chances.shape)
        return cls(layout, action_space, index, actions, chances)

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        entries = self.index.find(*self.layout.decode(observations))
        columns = 0 if self.chances is None else sample_rows(self.chances[entries], rng)
        actions = self.actions[entries, columns].astype(np.int64)
        if (unknown := entries < 0).any():
            actions[unknown] = rng.integers(self._count, size=unknown.sum())
        return actions + getattr(self.action_space, "start", 0)

    def action_probabilities(self, observations: Any) -> np.ndarray:
        entries = self.index.find(*self.layout.decode(observations))
        result, rows = np.zeros((len(entries), self._count)), np.arange(len(entries))
        for column in range(self.actions.shape[1]):
            chance = 1 if self.chances is None else self.chances[entries, column]
            result[rows, self.actions[entries, column]] += chance
        result[entries < 0] = 1 / self._count
        return result


@compiled
def _shares(weights: np.ndarray) -> np.ndarray:
    shares = np.empty(weights.shape)
    for row in range(len(weights)):
        total = 0.0
        for column in range(weights.shape[1]):
            total += max(weights[row, column], 0.0)
        for column in range(weights.shape[1]):
            share = max(weights[row, column], 0.0) / total if total else 1 / weights.shape[1]
            shares[row, column] = share
    return shares
