"""A model of how a few coordinates move, fitted to surveyed moves."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.deep.planners.regression import Regression

LEAST_MOVES = 500  # That a regression needs.
_EDGE_MARGIN = 3  # Deviations of the noise.
_LEAST_HITS = 100  # Of an edge, to learn what it does.


class MotionModel:
    """A free move with Gaussian noise, and then what an edge does to one that passes it.

    A top speed may also limit the distance covered, and a wall may stop a robot.

    Attributes:
        noise: the covariance of the coordinates after a free move.
    """

    def __init__(
        self, before: np.ndarray, actions: np.ndarray, after: np.ndarray, costs: np.ndarray
    ) -> None:
        self.low, self.high = (end(np.vstack([before, after]), axis=0) for end in (np.min, np.max))
        self._cost_range = costs.min(), costs.max()
        inputs, outputs = np.column_stack([before, actions]), np.column_stack([after, costs])
        free = self._inside(after, 0)
        free |= free.sum() < LEAST_MOVES
        self._fit = Regression(inputs[free], outputs[free])
        # Near an edge only the moves that noise turned back are free, which looks like friction.
        margin = _EDGE_MARGIN * self._fit.deviations[:-1]
        clear = free & self._inside(self.aims(before, actions)[0], margin)
        if LEAST_MOVES <= clear.sum() < free.sum():
            free, self._fit = clear, Regression(inputs[clear], outputs[clear])
        aims = self.aims(before, actions)[0]
        self.noise = np.atleast_2d(np.cov((after - aims)[free].T))
        self._edges = self._fit_edges(aims, after)

    def _inside(self, places: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
        return np.asarray(
            ((self.low + margin < places) & (places < self.high - margin)).all(axis=1)
        )

    def _fit_edges(self, aims: np.ndarray, after: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        """Each edge's axis and side, and the linear map from an aim past it to its correction."""
        alone, found = ((after == self.low) | (after == self.high)).sum(axis=1) == 1, []
        for side, edge in ((-1, self.low), (1, self.high)):
            for axis in range(len(edge)):
                if (hits := alone & (after[:, axis] == edge[axis])).sum() >= _LEAST_HITS:
                    inputs = np.column_stack([np.ones(hits.sum()), aims[hits]])
                    found.append((axis, side, np.linalg.lstsq(inputs, (after - aims)[hits])[0]))
        # An edge that acts on other coordinates may bring them back inside theirs.
        return sorted(found, key=lambda edge: -np.abs(edge[2][1 + edge[0]]).sum())

    def aims(self, places: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where free moves end on average, and their costs."""
        predicted = self._fit(np.column_stack([places, actions]))
        return predicted[:, :-1], predicted[:, -1].clip(*self._cost_range)

    def landed(self, aims: np.ndarray) -> np.ndarray:
        places = aims.copy()
        for axis, side, correction in self._edges:
            past = side * places[:, axis] > side * (self.high if side > 0 else self.low)[axis]
            places[past] += correction[0] + places[past] @ correction[1:]
        return np.asarray(places.clip(self.low, self.high))
