"""The verdicts of episodes that end early, remembered in a table."""

from __future__ import annotations

import math

import numpy as np

from stl_gym.logic.mission import Mission

_MOST_ENTRIES = 2**21  # 16 MB, of which only the pages that are used take memory.


class Endings:
    """`Mission.failures_at_end_many` without a Python call for each copy, if the table fits."""

    def __init__(self, mission: Mission) -> None:
        self._mission, monitor = mission, mission.monitor
        sizes = [mission.horizon + 1, *monitor.flag_sizes, *[2] * len(monitor.atoms)]
        self._table: np.ndarray | None = None
        if math.prod(sizes) <= _MOST_ENTRIES:
            self._table = np.zeros(math.prod(sizes), np.int64)  # The mask plus 1, once known.
            self._strides = np.cumprod([1, *sizes[:-1]])

    def failures(self, times: np.ndarray, flags: np.ndarray, letters: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._mission.failures_at_end_many(times, flags, letters)
        places = self._strides.dot(np.concatenate([times[None], flags, letters]))
        found = self._table[places]
        if not found.all():
            new = found == 0
            found[new] = self._table[places[new]] = 1 + self._mission.failures_at_end_many(
                times[new], flags[:, new], letters[:, new]
            )
        return found - 1
