"""A monitor's batched steps, looked up in a table where all its states fit in one."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from stl_gym.envs.wrappers.batch_kernels import CHARGED, FAILED, HELD, PLACE, TIME, look_up
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import MonitorState

FLAGS, CLOCK = slice(TIME + 1, None), slice(TIME, None)
_MOST_ENTRIES = 2**22  # 32 MB, of which only the pages that are used take memory.
_FILLED_AT_ONCE = 2**17  # Some milliseconds, where each later miss would cost a tenth of one.


class BatchMonitor:
    """Works on states as [copy, column] and letters as [atom, copy]."""

    def __init__(self, mission: Mission) -> None:
        monitor, self._mission = mission.monitor, mission
        self._sizes, self._atoms = [mission.horizon + 2, *monitor.flag_sizes], len(monitor.atoms)
        self.start = np.array([0, 0, 0, 0, -1, *monitor.start.flags], np.int64)
        places = math.prod(self._sizes) * 2**self._atoms
        self._fits = places * len(self.start) <= _MOST_ENTRIES
        self.start[PLACE] = self._places(self.start[CLOCK])
        # A line is the answer for a state's place plus a letter. Its first entry is 0 until known.
        self._moves = np.zeros((places * self._fits, len(self.start)), np.int64)
        self._endings = np.zeros((places * self._fits, 2), np.int64)
        if 0 < len(self._moves) <= _FILLED_AT_ONCE:
            self._fill_moves()

    def advance(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """The next states. They take the memory of `states`: allocating it anew is slow."""
        return self._answer(self._moves, self._advance, states, letters, states)

    def end(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """In the last column, the failures if episodes end in `states`, having read `letters`."""
        found = np.empty((len(states), 2), np.int64)
        return self._answer(self._endings, self._end, states, letters, found)

    def _advance(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        result = np.empty(states.shape, np.int64)
        before, after = states.T, result.T
        after[TIME] = times = before[TIME] + 1
        after[FLAGS], after[FAILED], after[HELD] = self._mission.monitor.advance_many(
            times, before[FLAGS], letters
        )
        # A failure known at reset is charged on the first step.
        after[CHARGED] = (after[FAILED] ^ before[FAILED] * (times > 1)) * (times > 0)
        after[PLACE] = self._places(after[CLOCK])
        return result

    def _end(self, states: np.ndarray, letters: np.ndarray) -> np.ndarray:
        failures, lines = self._mission.failures_at_end, []
        for state, letter in zip(states.tolist(), letters.T.tolist(), strict=True):
            one = MonitorState(state[TIME], tuple(state[FLAGS]), state[FAILED], state[HELD])
            lines.append((1, failures(one, tuple(letter))))
        return np.array(lines, np.int64)

    def _fill_moves(self) -> None:
        """Work out every move before the horizon, also from states that are never reached."""
        places = np.arange(len(self._moves) // self._sizes[0] * (self._sizes[0] - 1))
        states = np.zeros((len(places), len(self.start)), np.int64)
        states[:, CLOCK] = np.column_stack(np.unravel_index(places >> self._atoms, self._sizes))
        states[:, TIME] -= 1
        states[:, FAILED] = self._mission.monitor.verdicts(states[:, TIME], states[:, FLAGS].T)[0]
        letters = (places >> np.arange(self._atoms)[:, None] & 1).astype(bool)
        self._moves[places] = self._advance(states, letters)

    def _places(self, clocks: np.ndarray) -> np.ndarray | int:
        if not self._fits:
            return 0
        # Only a state that is never reached can lead outside the flags' ranges.
        numbers: np.ndarray = np.ravel_multi_index(
            (clocks[0] + 1, *clocks[1:]), self._sizes, "clip"
        )
        return numbers << self._atoms

    def _answer(
        self,
        table: np.ndarray,
        compute: Callable[[np.ndarray, np.ndarray], np.ndarray],
        states: np.ndarray,
        letters: np.ndarray,
        found: np.ndarray,
    ) -> np.ndarray:
        if not self._fits:
            return compute(states, letters)
        if len(places := look_up(table, states, letters, found)):
            new = table[places, 0] == 0
            table[places[new]] = compute(states[new], letters[:, new])
            look_up(table, states, letters, found)
        return found
