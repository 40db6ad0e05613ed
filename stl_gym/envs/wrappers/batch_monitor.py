"""A monitor's batched steps, looked up in a table where all its states fit in one."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from stl_gym.logic.mission import Mission

PLACE, FAILED, HELD, CHARGED, TIME = range(5)
"""The rows of a batch of states. `CHARGED` has the failures to be paid for in this step."""
FLAGS, CLOCK = slice(TIME + 1, None), slice(TIME, None)

_MOST_ENTRIES = 2**22  # 32 MB a table, of which only the pages that are used take memory.


class BatchMonitor:
    """Works on states as [row, copy] and letters as [atom, copy]."""

    def __init__(self, mission: Mission) -> None:
        monitor, self._mission = mission.monitor, mission
        self._sizes, self._atoms = [mission.horizon + 2, *monitor.flag_sizes], len(monitor.atoms)
        self.start = np.array([0, 0, 0, 0, -1, *monitor.start.flags], np.int64)[:, None]
        places = math.prod(self._sizes) * 2**self._atoms
        self._fits = places * len(self.start) <= _MOST_ENTRIES
        self.start[PLACE] = self._places(self.start[CLOCK])
        # A line is the answer for a state's place plus a letter. Its first entry is 0 until known.
        self._moves = np.zeros((places * self._fits, len(self.start)), np.int64)
        self._endings = np.zeros((places * self._fits, 4), np.int64)

    def advance(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return self._look_up(self._moves, self._advance, states, letters)

    def end(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """If episodes end early in `states`, which have read `letters`, three rows of masks: the
        failures, those that only the end brings, and the successes that rest on held values."""
        return self._look_up(self._endings, self._end, states, letters)[1:]

    def _advance(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        after = np.empty_like(states)
        after[TIME] = times = states[TIME] + 1
        after[FLAGS], after[FAILED], after[HELD] = self._mission.monitor.advance_many(
            times, states[FLAGS], letters
        )
        # A failure known at reset is charged on the first step.
        after[CHARGED] = (after[FAILED] ^ states[FAILED] * (times > 1)) * (times > 0)
        after[PLACE] = self._places(after[CLOCK])
        return after

    def _end(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        failed = self._mission.failures_at_end_many(states[TIME], states[FLAGS], letters)
        return np.array([np.ones_like(failed), *self.ending(states, failed)])

    def ending(self, states: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """What `end` returns, for given failures."""
        resting = self._mission.everything ^ (failed | states[HELD])
        return np.array([failed, failed ^ states[FAILED], resting])

    def _places(self, clocks: np.ndarray) -> np.ndarray | int:
        if not self._fits:
            return 0
        numbers: np.ndarray = np.ravel_multi_index((clocks[0] + 1, *clocks[1:]), self._sizes)
        return numbers << self._atoms

    def _look_up(
        self,
        table: np.ndarray,
        compute: Callable[[np.ndarray, np.ndarray], np.ndarray],
        states: np.ndarray,
        letters: np.ndarray,
    ) -> np.ndarray:
        if not self._fits:
            return compute(states, letters)
        places = states[PLACE]
        for atom in range(self._atoms):
            places = places + (letters[atom] * (1 << atom) if atom else letters[atom])
        found = table.take(places, axis=0, mode="clip").T  # Faster than checking bounds.
        if np.count_nonzero(found[0]) < len(places):
            new = found[0] == 0
            found[:, new] = computed = compute(states[:, new], letters[:, new])
            table[places[new]] = computed.T
        return found
