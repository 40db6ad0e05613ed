"""A regular mesh over a few coordinates, as fine as quick planning allows."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from stl_gym.agents.deep.planners.mesh_backup import corners
from stl_gym.logic.automaton import Automaton

_MOST_MOVES, _MOST_VALUES = 8e6, 10e6  # These keep a planner under about a gigabyte.
_FINEST, _COARSEST = 5.0, 0.5  # Cells for each typical step. A coarser mesh blurs the motion away.
_CORRELATED = 0.3  # Noises that are less alike count as independent.
_SHARPEST = 0.45  # The most variance, in cells, to undo. With less, plans were too timid.
_BLUR = 0.3  # The variance, in cells: 1/4 from the spline, and some from letters.


class Mesh(NamedTuple):
    low: np.ndarray
    spacing: np.ndarray
    shape: np.ndarray

    @classmethod
    def affordable(
        cls,
        low: np.ndarray,
        high: np.ndarray,
        step: np.ndarray,
        actions: int,
        automaton: Automaton,
        work: float,
    ) -> Mesh | None:
        """The finest mesh on which a plan takes `work` products, if that resolves a `step`."""
        for fineness in np.geomspace(_FINEST, _COARSEST, 60):
            shape = np.ceil(fineness * (high - low) / step).clip(2, 1e6) + 1
            weights = shape.prod() * actions * 2 ** len(shape)
            if (
                weights * len(automaton) <= work
                and shape.prod() * actions <= _MOST_MOVES
                and shape.prod() * len(automaton) <= _MOST_VALUES
            ):
                return cls(low, (high - low) / (shape - 1), shape.astype(np.int64))
        return None

    def coarser(self, factor: float) -> Mesh:
        """With about `factor` times fewer points."""
        shape = np.ceil((self.shape - 1) / factor ** (1 / len(self.shape)))
        shape = shape.clip(min=2).astype(np.int64) + 1
        return Mesh(self.low, self.spacing * (self.shape - 1) / (shape - 1), shape)

    def points(self) -> np.ndarray:
        return np.asarray(
            self.low + self.spacing * np.indices(self.shape.tolist()).reshape(len(self.low), -1).T
        )

    def expected(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Values [..., point] that, once interpolated, give the mean under Gaussian noise."""
        grid = values.reshape(-1, *self.shape)
        cells = covariance / np.outer(self.spacing, self.spacing)
        variances = cells.diagonal() - _BLUR
        for first, second in itertools.combinations(range(len(cells)), 2):
            # Noise that two coordinates share spreads along their diagonal.
            shared = cells[first, second]
            if shared**2 > _CORRELATED**2 * cells[first, first] * cells[second, second]:
                passes = int(abs(shared) / 0.5) + 1
                for _ in range(passes):
                    grid = _along_diagonal(grid, first + 1, second + 1, shared / passes)
                variances[[first, second]] -= abs(shared)
        for axis, variance in enumerate(variances.clip(min=-_SHARPEST), 1):
            if variance > 0.5:
                grid = ndimage.gaussian_filter1d(grid, np.sqrt(variance), axis, mode="nearest")
                continue
            # With less noise than that blur, this sharpens, but never past the neighbours.
            taps = [variance / 2, 1 - variance, variance / 2]
            filtered = ndimage.correlate1d(grid, taps, axis, mode="nearest")
            if variance < 0:
                least = ndimage.minimum_filter1d(grid, 3, axis, mode="nearest")
                filtered = filtered.clip(
                    least, ndimage.maximum_filter1d(grid, 3, axis, mode="nearest")
                )
            grid = filtered
        return np.asarray(grid.reshape(values.shape))

    def in_cells(self, places: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((places - self.low) / self.spacing, np.float32)

    def corners(self, places: np.ndarray) -> Any:
        """The points around each place, and their weights in linear interpolation."""
        return corners(self.in_cells(places), self.shape)


def _along_diagonal(grid: np.ndarray, first: int, second: int, covariance: float) -> np.ndarray:
    taps = np.diag([abs(covariance) / 2, 1 - abs(covariance), abs(covariance) / 2])
    shape = [3 if axis in (first, second) else 1 for axis in range(grid.ndim)]
    taps = taps if covariance > 0 else taps[::-1]
    return np.asarray(ndimage.correlate(grid, taps.reshape(shape), mode="nearest"))
