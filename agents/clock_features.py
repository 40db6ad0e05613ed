"""The time and the flags as inputs of a network."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np


def hats(clocks: np.ndarray, sizes: Sequence[int], knots: Sequence[int]) -> np.ndarray:
    """For each entry, triangles that peak at evenly spread knots. One at each value is one-hot.

    A network then tells early from late at once, and still carries over to nearby times.
    """
    columns, rates, peaks = hat_shapes(tuple(sizes), tuple(knots))
    heights: np.ndarray = 1 - np.abs(clocks[:, columns].astype(np.float32) * rates - peaks)
    return heights.clip(0, 1)


@functools.lru_cache(16)
def hat_shapes(sizes: tuple[int, ...], knots: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each hat: the clock's column, the knots that it passes in a count, and the hat's knot."""
    columns = np.repeat(np.arange(len(knots)), np.array(knots, int))
    rates = (np.array(knots) - 1) / np.maximum(np.array(sizes[: len(knots)]) - 1, 1)
    peaks = np.concatenate([np.arange(0), *map(np.arange, knots)])
    return columns, rates[columns].astype(np.float32), peaks.astype(np.float32)
