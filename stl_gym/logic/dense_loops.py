"""The two loops of dense time. Each passes once over signals that are constant between changes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

_LONGEST_IN_PYTHON = 100_000  # Changes. Fewer take less time than loading the compiler does.


def run(loop: Callable[..., Any], size: int, *arguments: Any) -> Any:
    return (loop if size <= _LONGEST_IN_PYTHON else _compiled(loop))(*arguments)


@functools.cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    from stl_gym.support.compiled import compiled

    return compiled(loop)


def merge(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times in either of two sorted arrays that begin alike, and the latest entry of each."""
    most = len(left) + len(right)
    times = np.empty(most, np.int64)
    lefts, rights = np.empty(most, np.int32), np.empty(most, np.int32)
    i = j = count = 0
    while True:
        times[count], lefts[count], rights[count] = max(left[i], right[j]), i, j
        count += 1
        more_left, more_right = i + 1 < len(left), j + 1 < len(right)
        if more_left and more_right:
            more_left, more_right = left[i + 1] <= right[j + 1], right[j + 1] <= left[i + 1]
        elif not (more_left or more_right):
            return times[:count], lefts[:count], rights[:count]
        i, j = i + int(more_left), j + int(more_right)


def window_minimum(
    starts: np.ndarray, values: np.ndarray, first: int, last: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each t from 0 to `end`, the least value from t + `first` to t + `last`.

    The queue holds the pieces in the window that no later one undercuts (Lemire, 2006).
    """
    size = len(starts)
    times, least = np.empty(2 * size, np.int64), np.empty(2 * size)
    queue = np.empty(size, np.int32)
    head = tail = oldest = coming = count = time = 0
    while time <= end:
        while coming < size and starts[coming] <= time + last:
            while tail > head and values[queue[tail - 1]] >= values[coming]:
                tail -= 1
            queue[tail] = coming
            tail, coming = tail + 1, coming + 1
        while oldest + 1 < size and starts[oldest + 1] <= time + first:
            oldest += 1
        while queue[head] < oldest:
            head += 1
        if count == 0 or values[queue[head]] != least[count - 1]:
            times[count], least[count] = time, values[queue[head]]
            count += 1
        enters = starts[coming] - last if coming < size else end + 1
        leaves = starts[oldest + 1] - first if oldest + 1 < size else end + 1
        time = min(enters, leaves)
    return times[:count], least[:count]
