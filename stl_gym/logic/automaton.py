"""The smallest automaton that gives a mission's verdicts, with one layer for each time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stl_gym import limits
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Letter
from stl_gym.logic.monitor_table import START, MonitorTable
from stl_gym.support.row_index import RowIndex, distinct_rows


class Automaton:
    """Clocks of one time that no sequence of letters can tell apart share a *node*.

    A *symbol* is `2 * letter + ended`, where `ended` says that the inner episode is over.
    `successors[t][node, symbol]` is a *row* of the next layer: rows below `len(verdicts)` are
    the ends of an episode, with those violations, and the layer's nodes come after them.

    Without `minimise`, each clock is a node of its own.

    Attributes:
        first_nodes: the node at time 0 for each first letter.
        offsets: layer t's nodes are numbered from `offsets[t]` among those of all layers.
        clocks, node_of_clock: every reachable clock row, and its node among all, or -1.
    """

    def __init__(self, mission: Mission, alphabet: Sequence[Letter], minimise: bool = True) -> None:
        self.horizon = mission.horizon
        limits.enforce("TABLE_HORIZON", self.horizon, "the horizon of a table")
        table = MonitorTable(mission, alphabet)
        letters = np.arange(len(alphabet))
        firsts = table.advance(np.array([START]), letters)
        layers, moves = [np.unique(firsts)], []
        for _ in range(self.horizon):
            moves.append(table.advance(layers[-1][:, None], letters))
            layers.append(np.unique(moves[-1]))

        # Going backward, clocks merge when they agree on every next node and every ending.
        nodes = np.full(len(table.clocks), -1)
        unmet = mission.everything & ~table.held[: len(nodes)]
        endings = np.repeat(unmet[:, None], len(letters), axis=1)
        signatures = []
        for time in reversed(range(self.horizon)):
            clocks, after = layers[time], moves.pop()
            ends = endings[after, letters]
            if mission.early_end == "hold":
                endings[clocks] = ends
            signature = np.hstack([nodes[after], ends])
            representatives, nodes[clocks] = distinct_rows(
                signature if minimise else clocks[:, None]
            )
            signatures.append(signature[representatives])
        signatures.reverse()

        masks = np.unique(np.concatenate([rows[:, len(letters) :].ravel() for rows in signatures]))
        self.verdicts = mission.costs(masks)
        self.successors: list[np.ndarray] = []
        for rows in signatures:
            following = rows[:, : len(letters)]
            ends = np.searchsorted(masks, rows[:, len(letters) :])
            going_on = np.where(following < 0, ends, following + len(masks))
            pairs = np.stack([going_on, ends], axis=2).reshape(len(rows), -1)
            self.successors.append(pairs.astype(np.int32))
        self.first_nodes = nodes[firsts]
        self.offsets = np.cumsum([0] + [len(rows) for rows in signatures])
        self.clocks: RowIndex = table.clocks
        self.node_of_clock = np.where(nodes < 0, -1, nodes + self.offsets[self.clocks.rows[:, 0]])

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def row_count(self) -> int:
        """The most rows that a layer has."""
        return len(self.verdicts) + int(np.diff(self.offsets).max())

    def settled_rows(self) -> list[np.ndarray]:
        """For each layer's nodes, the row of the verdict that is bound to come, or else -1."""
        ends, layers = np.arange(len(self.verdicts)), [np.zeros(0, np.int64)]
        for successors in reversed(self.successors):
            coming = np.concatenate([ends, layers[-1]])[successors]
            layers.append(np.where((coming == coming[:, :1]).all(axis=1), coming[:, 0], -1))
        return layers[:0:-1]

    def end_values(self, state_count: int, width: int) -> np.ndarray:
        """A layer's table of values [row, state, cost], zero but for the violations at the ends."""
        advice = "Use a smaller environment or a simpler formula."
        entries = self.row_count * state_count * width
        limits.enforce("LAYER_ENTRIES", entries, "one time step of the product", advice)
        values = np.zeros((self.row_count, state_count, width))
        values[: len(self.verdicts), :, 1 : 1 + self.verdicts.shape[1]] = self.verdicts[:, None]
        return values
