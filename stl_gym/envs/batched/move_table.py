"""All that a step of the monitor decides, in one record for each clock and letter."""

from __future__ import annotations

import numpy as np

from stl_gym.logic.monitor_table import START, MonitorTable
from stl_gym.support.row_index import grown

_MOVE = np.dtype(
    [("failures", np.int64), ("clock", np.int32), ("cost", np.uint8), ("over", bool)], align=True
)


class MoveTable:
    """`Mission.advance` as records [clock, letter]. One that leads to `START` is not filled in."""

    def __init__(self, monitor: MonitorTable) -> None:
        self.monitor = monitor
        self.records = np.zeros((len(monitor.clocks), len(monitor.alphabet)), _MOVE)
        self._first = np.full(len(monitor.alphabet), START)

    def first_clocks(self, letters: np.ndarray) -> np.ndarray:
        """The clocks that have read one letter."""
        if not self._first[letters].all():
            self._first[letters] = self._advance(np.array([START]), letters)
        return self._first[letters]

    def fill(self, clocks: np.ndarray, letters: np.ndarray) -> None:
        monitor, after = self.monitor, self._advance(clocks, letters)
        failures = monitor.failed[after] & ~self.charged(clocks)
        for name, values in {
            "failures": failures,
            "clock": after,
            "cost": np.bitwise_count(failures),
            "over": monitor.clocks.rows[after, 0] == monitor.mission.horizon,
        }.items():
            self.records[name][clocks, letters] = values

    def charged(self, clocks: np.ndarray) -> np.ndarray:
        """The failures paid for so far. One known at reset is charged on the first step."""
        return self.monitor.failed[clocks] * (self.monitor.clocks.rows[clocks, 0] > 0)

    def _advance(self, clocks: np.ndarray, letters: np.ndarray) -> np.ndarray:
        after = self.monitor.advance(clocks, letters)
        self.records = grown(self.records, len(self.monitor.clocks))
        return after
