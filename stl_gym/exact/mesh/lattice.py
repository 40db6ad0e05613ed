"""Between true states and a mesh: which letters each cell shows, and interpolation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from stl_gym import limits
from stl_gym.exact.mesh.axis import Axis
from stl_gym.logic.monitor import Letter, Monitor

_CHUNK, _SAMPLES = 250_000, 1_500_000  # Samples read at once, and about how many in all.
# Odd, so that each coordinate of a power of two of points takes evenly spaced values.
_STRIDES = (1, 19, 27, 47)


def spread_points(count: int, dimensions: int) -> np.ndarray:
    """[point, dimension]: a rank-1 lattice that fills the unit cube evenly."""
    return (np.outer(np.arange(count), _STRIDES[:dimensions]) % count + 0.5) / count


def read_letters(
    monitor: Monitor, signals: dict[str, np.ndarray]
) -> tuple[list[Letter], np.ndarray]:
    """The letters that some states show, and which of them each state does."""
    count = len(signals["x"])
    scalars, _ = monitor.resolver(signals).batch(signals, None, np.ones(count, bool))
    readings, kinds = monitor.read_many(scalars, count)
    return [reading.letter for reading in readings], kinds


def letter_shares(monitor: Monitor, axes: Sequence[Axis]) -> dict[Letter, np.ndarray]:
    """For each letter, the share of each cell in which it shows.

    So the edge of a region need not follow the mesh. The arrays have a dimension for each of
    the axes' coordinates, of length 1 where the formulas do not read it.
    """
    lattices = [
        lattice
        for axis in axes
        for lattice in zip(
            axis.names, axis.firsts, axis.spacings, axis.shape, axis.bounds, strict=True
        )
    ]
    read = monitor.resolver([name for name, *_ in lattices]).inputs
    shape = [count if name in read else 1 for name, _, _, count, _ in lattices]
    cells = math.prod(shape)
    count = 2 ** int(np.clip(math.log2(_SAMPLES / cells), 3, 7))
    offsets = spread_points(count, len(shape)) - 0.5
    shares: dict[Letter, np.ndarray] = {}
    for first in range(0, cells, _CHUNK // count):
        chunk = np.arange(first, min(first + _CHUNK // count, cells))
        signals = {
            name: (start + spacing * (index[:, None] + offset)).clip(*bounds).ravel()
            for (name, start, spacing, _, bounds), index, offset in zip(
                lattices, np.unravel_index(chunk, shape), offsets.T, strict=True
            )
        }
        letters, kinds = read_letters(monitor, signals)
        for kind, letter in enumerate(letters):
            if letter not in shares:
                limits.enforce("LAYER_ENTRIES", (len(shares) + 1) * cells, "the mesh's letters")
                shares[letter] = np.zeros(cells, np.float32)
            shares[letter][chunk] += (kinds == kind).reshape(-1, count).mean(axis=1)
    return {letter: share.reshape(shape) for letter, share in shares.items()}


def corners(
    coordinates: Sequence[np.ndarray], shape: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The flat indices of the lattice points around some places, and their linear weights."""
    sides = []
    for dimension, (coordinate, count) in enumerate(zip(coordinates, shape, strict=True)):
        below = coordinate.astype(np.int64).clip(0, count - 2)
        share, stride = (coordinate - below).clip(0, 1), math.prod(shape[dimension + 1 :])
        sides.append([(below * stride, 1 - share), ((below + 1) * stride, share)])
    for corner in itertools.product(*sides):
        indices, weights = zip(*corner, strict=True)
        yield sum(indices), math.prod(weights)
