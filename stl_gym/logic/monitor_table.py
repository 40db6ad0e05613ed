"""A mission's monitor as look-up tables, filled in as its states are met."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stl_gym import limits
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Letter, MonitorState
from stl_gym.support.row_index import RowIndex, grown

_ADVICE = "Shorten the windows of nested operators, or learn with a deep oracle."
_CHUNK_ENTRIES = 1_000_000
START = 0


class MonitorTable:
    """Steps many monitors at once. A *clock* is a row [time, *flags], known by its number.

    Clock `START` has read nothing yet. Letters are positions in `alphabet`.
    """

    def __init__(self, mission: Mission, alphabet: Sequence[Letter]) -> None:
        self.mission, self.alphabet = mission, list(alphabet)
        monitor = mission.monitor
        self._letters = np.array(alphabet, bool).reshape(len(alphabet), len(monitor.atoms))
        self.clocks = RowIndex.empty(1 + len(monitor.start.flags))
        self.failed = self.held = np.zeros(0, np.int64)
        self.next = np.zeros((0, len(alphabet)), np.int64)
        """[clock, letter]: the next clock, or -1 if that move has not been made yet."""
        self._endings: dict[tuple[int, int], int] = {}
        # The rows, the moves, the two masks and the hash table.
        self.entries_per_clock = self.clocks.rows.shape[1] + len(alphabet) + 4
        self.number(np.array([[-1, *monitor.start.flags]]))

    def number(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of clock rows."""
        known = len(self.clocks)
        numbers = self.clocks.add(rows)
        count = len(self.clocks)
        if count > known:
            entries = count * self.entries_per_clock
            limits.enforce("MONITOR_ENTRIES", entries, "the monitor's table of states", _ADVICE)
            time, *flags = self.clocks.rows[known:].T
            self.next = grown(self.next, count, -1)
            self.failed, self.held = grown(self.failed, count), grown(self.held, count)
            verdicts = self.mission.monitor.verdicts(time, flags)
            self.failed[known:count], self.held[known:count] = verdicts
        return numbers

    def advance(self, clocks: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """The clocks after one more letter each."""
        moves = clocks * len(self.alphabet) + letters
        after = self.next.take(moves)
        if after.size and after.min() < 0:
            self._fill(np.unique(moves[after < 0]))
            after = self.next.take(moves)
        return after

    def _fill(self, moves: np.ndarray) -> None:
        chunk = max(_CHUNK_ENTRIES // self.clocks.rows.shape[1], 1)
        for first in range(0, len(moves), chunk):
            clocks, letters = np.divmod(moves[first : first + chunk], len(self.alphabet))
            time, *flags = self.clocks.rows[clocks].T
            flags = self.mission.monitor.update(time + 1, list(self._letters[letters].T), flags)
            numbers = self.number(np.column_stack([time + 1, *flags]))
            self.next[clocks, letters] = numbers

    def failures_at_end(self, clocks: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """`Mission.failures_at_end` for clocks that have just read `letters`."""
        size = len(self.alphabet)
        pairs, inverse = np.unique(clocks * size + letters, return_inverse=True)
        masks = [self._ending(*divmod(pair, size)) for pair in pairs.tolist()]
        return np.array(masks, np.int64)[inverse]

    def _ending(self, clock: int, letter: int) -> int:
        if (clock, letter) not in self._endings:
            time, *flags = self.clocks.rows[clock].tolist()
            state = MonitorState(time, tuple(flags), int(self.failed[clock]), int(self.held[clock]))
            mask = self.mission.failures_at_end(state, self.alphabet[letter])
            self._endings[clock, letter] = mask
        return self._endings[clock, letter]
