"""The guide for a few continuous coordinates: backward induction on a mesh of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from stl_gym.agents.deep.experience import Situations
from stl_gym.agents.deep.guides.potential import Potential
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor_table import START, MonitorTable
from stl_gym.support.compiled import compiled

_MOST_CLOCKS = 300_000
_MOST_WORK = 4e8  # Multiplications for one plan, which then takes about a second.
_MOST_WEIGHTS, _MOST_VALUES = 24e6, 10e6
_FINEST, _COARSEST = 5.0, 0.5  # Cells for each typical step. A coarser mesh blurs the motion away.
_PRICE_STEP = 1.08  # Plans are made for multipliers rounded to powers of this, and kept.
_KEPT_PLANS = 4
_MOST_BEND = 1.3


class Mesh(NamedTuple):
    low: np.ndarray
    spacing: np.ndarray
    shape: np.ndarray

    @classmethod
    def affordable(
        cls, low: np.ndarray, high: np.ndarray, step: np.ndarray, actions: int, automaton: Automaton
    ) -> Mesh | None:
        """The finest mesh on which planning is quick, if that resolves a typical `step`."""
        for fineness in np.geomspace(_FINEST, _COARSEST, 60):
            shape = np.ceil(fineness * (high - low) / step).clip(1, 1e6) + 1
            weights = shape.prod() * actions * 2 ** len(shape)
            if (
                weights * len(automaton) <= _MOST_WORK
                and weights <= _MOST_WEIGHTS
                and shape.prod() * len(automaton) <= _MOST_VALUES
            ):
                return cls(low, (high - low) / (shape - 1), shape.astype(np.int64))
        return None

    def points(self) -> np.ndarray:
        return np.asarray(
            self.low + self.spacing * np.indices(self.shape).reshape(len(self.low), -1).T
        )

    def corners(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points around each place, and their weights in linear interpolation."""
        return _corners((places - self.low) / self.spacing, self.shape)  # type: ignore[no-any-return]


@compiled
def _corners(places: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = np.zeros((len(places), 2 ** len(shape)), np.uint32)
    weights = np.ones(points.shape, np.float32)
    for i in range(len(places)):
        for axis, size in enumerate(shape):
            place = min(max(places[i, axis], 0.0), size - 1.0)
            below = min(int(place), size - 2)
            for corner in range(points.shape[1]):
                above = corner >> axis & 1
                points[i, corner] = points[i, corner] * size + below + above
                weights[i, corner] *= place - below if above else 1 - (place - below)
    return points, weights


@compiled
def _back_up(
    corners: np.ndarray,
    weights: np.ndarray,
    costs: np.ndarray,
    arriving: np.ndarray,
    levels: int,
    best: np.ndarray,
) -> np.ndarray:
    """The least cost for each [node, point], from the values of arriving there.

    Actions lie on a lattice with `levels` on each axis, and the best one's place on it goes to
    `best`. With 0 levels,
    the actions are discrete, and `best` gets the number.
    """
    least, totals = np.empty(arriving.shape, np.float32), np.empty(costs.shape[1], np.float32)
    for point in range(costs.shape[0]):
        own = costs[point]
        for node in range(len(arriving)):
            values, chosen = arriving[node], 0
            for action in range(len(own)):
                total = own[action]
                for i in range(corners.shape[2]):
                    total += weights[point, action, i] * values[corners[point, action, i]]
                totals[action] = total
                if total < totals[chosen]:
                    chosen = action
            least[node, point], best[node, point, 0] = totals[chosen], chosen
            stride = len(own)
            for axis in range(best.shape[2] if levels else 0):
                stride //= levels
                place, gain = _between(totals, own, chosen, stride, levels)
                best[node, point, axis] = place
                least[node, point] -= gain
    return least


@compiled
def _between(
    totals: np.ndarray, costs: np.ndarray, chosen: int, stride: int, levels: int
) -> tuple[float, float]:
    """The lowest place on one axis of the lattice, by a parabola, and what it saves."""
    level = chosen // stride % levels
    inward = min(max(level, 1), levels - 2) - level
    middle = chosen + inward * stride
    below, above = middle - stride, middle + stride
    bend = totals[below] - 2 * totals[middle] + totals[above]
    if bend < 1e-9:
        return float(level), 0.0
    shift = inward + (totals[below] - totals[above]) / (2 * bend)
    shift = 0.0 if shift * inward < 0 else min(max(shift, -0.5), 0.5)
    # Beside a cliff the parabola promises too much, so the bend of the cost itself caps it.
    cap = _MOST_BEND * max(costs[below] - 2 * costs[middle] + costs[above], 0.0)
    return level + shift, min(bend, cap) / 2 * shift**2


def small_automaton(mission: Mission, alphabet: Sequence[Any]) -> Automaton | None:
    """The automaton, unless the monitor has too many states to plan through."""
    table, letters = MonitorTable(mission, alphabet), np.arange(len(alphabet))
    layer = np.array([START])
    for _ in range(mission.horizon + 1):
        if len(table.clocks) + len(layer) * len(letters) > _MOST_CLOCKS:
            return None
        layer = np.unique(table.advance(layer[:, None], letters))
    return Automaton(mission, alphabet)


class Motion(NamedTuple):
    """What a mesh is planned with."""

    targets: np.ndarray
    """[point, action, axis]: where each action leads on average."""
    noise: np.ndarray
    costs: Callable[[np.ndarray], np.ndarray]
    """From the multipliers to [point, action]."""
    symbols: np.ndarray
    """[symbol, point]: the share of the point's cell that shows the automaton's symbol."""
    lattice: tuple[int, int]
    """The levels and the axes of the actions. Discrete ones have (0, 1)."""
    action: Callable[[np.ndarray], np.ndarray] | None = None
    """From places on the lattice to the environment's actions, unless the motion is made up."""


class MeshGuide:
    """`place` gives the coordinates of situations."""

    def __init__(
        self,
        name: str,
        first_discount: float,
        mission: Mission,
        automaton: Automaton,
        mesh: Mesh,
        motion: Motion,
        place: Callable[[Situations], np.ndarray],
    ) -> None:
        self.name, self.first_discount = name, first_discount
        self._mission, self._automaton, self._mesh, self._place = mission, automaton, mesh, place
        points, actions, axes = motion.targets.shape
        corners = mesh.corners(motion.targets.reshape(-1, axes))
        self._corners = [part.reshape(points, actions, -1) for part in corners]
        self._costs, self._symbols = motion.costs, motion.symbols.astype(np.float32)
        # Interpolation already blurs, with a variance of a sixth of a cell.
        self._blur = np.sqrt(np.maximum((motion.noise / mesh.spacing) ** 2 - 1 / 6, 0))
        (self._levels, self._axes), self._action = motion.lattice, motion.action
        self._plans: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def potential(self, multipliers: np.ndarray) -> Potential:
        with np.errstate(divide="ignore"):
            rounded = _PRICE_STEP ** np.round(np.log(multipliers) / np.log(_PRICE_STEP))
        table, best = plan = self._plans.pop(rounded.tobytes(), None) or self._plan(rounded)
        self._plans = dict([*self._plans.items(), (rounded.tobytes(), plan)][-_KEPT_PLANS:])

        def values(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            places = self._place(situations)
            points, weights = self._mesh.corners(np.nan_to_num(places))
            known = ~np.isnan(places).any(axis=1)
            return np.where(known, (table[nodes[:, None], points] * weights).sum(axis=1), np.nan)

        def actions(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            points, weights = self._mesh.corners(self._place(situations))
            around = best[nodes[:, None], points]
            assert self._action is not None
            if self._levels:
                return self._action(np.einsum("np,npa->na", weights, around))
            return self._action(around[np.arange(len(nodes)), weights.argmax(axis=1)])

        nodes = self._automaton.clocks, self._automaton.node_of_clock
        return Potential(self._mission, rounded, *nodes, values, actions if self._action else None)

    def _plan(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least priced cost from each [node, point], and its action's place on the lattice."""
        automaton, points = self._automaton, self._symbols.shape[1]
        ends = np.repeat((automaton.verdicts @ multipliers)[:, None], points, 1).astype(np.float32)
        costs = self._costs(multipliers).astype(np.float32)
        values = np.zeros((len(automaton), points), np.float32)
        best = np.zeros((*values.shape, self._axes), np.float32)
        rows, shown = ends, np.flatnonzero(self._symbols.any(axis=1))
        for time in reversed(range(automaton.horizon)):
            successors = automaton.successors[time]
            arriving = sum(self._symbols[i] * rows[successors[:, i]] for i in shown)
            blurred = ndimage.gaussian_filter(
                np.reshape(arriving, (-1, *self._mesh.shape)), (0, *self._blur), mode="nearest"
            )
            layer = slice(*automaton.offsets[time : time + 2])
            values[layer] = _back_up(
                *self._corners, costs, blurred.reshape(-1, points), self._levels, best[layer]
            )
            rows = np.vstack([ends, values[layer]])
        return values, best
