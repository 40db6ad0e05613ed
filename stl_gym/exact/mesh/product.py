"""A mesh of the plane times a mission's automaton, and the best response to prices on it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from stl_gym.envs.worlds.plane import Plane
from stl_gym.errors import InputError
from stl_gym.exact.mesh import kernels
from stl_gym.exact.mesh.axis import Axis
from stl_gym.exact.mesh.lattice import corners, letter_shares, read_letters, spread_points
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission

_START_POINTS = 256
# When only the probabilities have a price, this much on effort breaks ties toward rest.
_LEAST_EFFORT_PRICE = 1e-7


class Actions(NamedTuple):
    """A response. The action along x is chosen first, and that along y knows its aim."""

    along_x: np.ndarray
    """[open node, x state, y state]"""
    along_y: np.ndarray
    """[open node, y state, x aim]"""


class OpenNodes:
    """The automaton's nodes in which some verdict is still open. In the others, the robot rests.

    A *row* is one of the automaton's verdicts, or after those an open node. Earlier times have
    later rows.

    Attributes:
        moves: for each open node, the rows that it can move to, each with its letters.
        layers: for each time, the last first, the range of its open nodes.
        rows: the row of each of the automaton's nodes.
    """

    def __init__(self, automaton: Automaton) -> None:
        self.automaton, self.ends = automaton, len(automaton.verdicts)
        self.moves: list[list[tuple[int, tuple[int, ...]]]] = []
        self.layers: list[range] = []
        rows = [np.zeros(0, np.int64)]
        for successors in reversed(automaton.successors):
            following = np.r_[np.arange(self.ends), rows[-1]][successors[:, ::2]]
            is_open = (following != following[:, :1]).any(axis=1) | (following[:, 0] >= self.ends)
            first = len(self.moves)
            rows.append(
                np.where(is_open, self.ends + first + is_open.cumsum() - 1, following[:, 0])
            )
            for targets in following[is_open].tolist():
                letters: dict[int, tuple[int, ...]] = {}
                for letter, row in enumerate(targets):
                    letters[row] = (*letters.get(row, ()), letter)
                self.moves.append(list(letters.items()))
            self.layers.append(range(first, len(self.moves)))
        self.rows = np.concatenate(rows[::-1])

    def __len__(self) -> int:
        return len(self.moves)

    def find(self, clock_rows: np.ndarray) -> np.ndarray:
        """The open node of each clock, or a negative number."""
        clocks = self.automaton.clocks.find(clock_rows)
        nodes = self.automaton.node_of_clock[clocks]
        return np.where((clocks >= 0) & (nodes >= 0), self.rows[nodes] - self.ends, -1)


class MeshProduct:
    """The two axes move independently, so a sweep takes them one at a time."""

    def __init__(self, plane: Plane, mission: Mission, spacing: float) -> None:
        self.x, self.y = Axis(plane, 0, spacing), Axis(plane, 1, spacing)
        self._shape = self.x.states, self.y.states
        shares = letter_shares(mission.monitor, (self.x, self.y))
        low, high = np.transpose(plane.start)
        starts = low + (high - low) * spread_points(_START_POINTS, len(low))
        signals = dict(zip(plane.signals, starts.T, strict=True))
        letters, kinds = read_letters(mission.monitor, signals)
        for letter in letters:
            shares.setdefault(letter, np.zeros(1, np.float32))
        alphabet, self._shares = list(shares), list(shares.values())
        automaton = Automaton(mission, alphabet)
        self.nodes = OpenNodes(automaton)
        first_letters = np.array([alphabet.index(letter) for letter in letters])[kinds]
        self._first_rows = self.nodes.rows[automaton.first_nodes[first_letters]]
        self._starts = self.x.locate(signals) + self.y.locate(signals)
        self._share = functools.lru_cache(64)(self._add_shares)

    def __len__(self) -> int:
        return len(self.nodes) * self.x.states * self.y.states

    def _add_shares(self, letters: tuple[int, ...]) -> np.ndarray:
        """[x state, y state]: the chance of showing one of the letters."""
        total = np.zeros(self.x.shape + self.y.shape, np.float32)
        for letter in letters:
            total += self._shares[letter]
        return total.reshape(self._shape)

    def best_actions(self, prices: np.ndarray) -> Actions:
        """Backward induction on the cost and the violations, weighted by `prices`."""
        x, y, nodes = self.x, self.y, self.nodes
        scale = prices.sum()
        if not (np.isfinite(scale) and scale > 0):  # NaN would become an action out of reach.
            raise InputError(f"The prices must be finite, and not all zero; got {prices}.")
        effort_price = max(prices[0] / scale, _LEAST_EFFORT_PRICE)
        ends = dict(enumerate((nodes.automaton.verdicts @ prices[1:] / scale).astype(np.float32)))
        actions = Actions(
            np.empty((len(nodes), *self._shape), np.int16),
            np.empty((len(nodes), y.states, x.aims), np.int16),
        )
        later = ends
        for layer in nodes.layers:
            now = dict(ends)
            for node in layer:
                values = sum(
                    self._share(letters) * later[row] for row, letters in nodes.moves[node]
                )
                values = y.transitions @ _turned(x.transitions @ values)
                values = _choose(y, values, effort_price, actions.along_y[node])
                values = _choose(x, _turned(values), effort_price, actions.along_x[node])
                now[nodes.ends + node] = values
            later = now
        return actions

    def values(self, actions: Actions) -> np.ndarray:
        """The expected cost, then each formula's chance of failing."""
        x, y, nodes = self.x, self.y, self.nodes
        cost, endings, waiting = 0.0, np.zeros(nodes.ends), dict[int, np.ndarray]()

        def arrive(row: int, chances: np.ndarray) -> None:
            if row < nodes.ends:
                endings[row] += chances.sum(dtype=float)
            elif chances.any():
                waiting[row] = waiting.get(row, 0) + chances

        for row in np.unique(self._first_rows).tolist():
            arrive(row, self._first_chances(self._first_rows == row))
        for node in reversed(range(len(nodes))):
            if (chances := waiting.pop(nodes.ends + node, None)) is not None:
                chances, x_cost = _take_aim(x, chances, actions.along_x[node])
                chances, y_cost = _take_aim(y, _turned(chances), actions.along_y[node])
                chances = x.transposed @ _turned(y.transposed @ chances)
                cost += x_cost + y_cost
                for row, letters in nodes.moves[node]:
                    arrive(row, chances * self._share(letters))
        return np.r_[cost, endings @ nodes.automaton.verdicts / endings.sum()]

    def _first_chances(self, chosen: np.ndarray) -> np.ndarray:
        chances = np.zeros(self.x.states * self.y.states)
        for indices, weights in corners(self._starts, self.x.shape + self.y.shape):
            np.add.at(chances, indices[chosen], weights[chosen] / _START_POINTS)
        return chances.reshape(self._shape).astype(np.float32)


def _turned(table: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(table.T)


def _choose(axis: Axis, values: np.ndarray, price: float, actions: np.ndarray) -> np.ndarray:
    return kernels.choose(values, axis.resting_aims, axis.reach, price / axis.reach**2, actions)


def _take_aim(axis: Axis, chances: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, float]:
    return kernels.take_aim(chances, actions, axis.resting_aims, axis.reach, axis.aims)
