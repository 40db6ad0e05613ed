"""Dense numbers for the distinct rows of arrays, in order of first appearance."""

from __future__ import annotations

import numpy as np

from stl_gym.support.compiled import compiled, require_shape


@compiled
def _probe(
    slots: np.ndarray, known: np.ndarray, count: int, rows: np.ndarray, insert: bool
) -> tuple[np.ndarray, int]:
    """Look rows up in an open-addressing hash table. Returns their numbers and the new count."""
    numbers = np.empty(len(rows), np.int64)
    mask = len(slots) - 1
    width = rows.shape[1]
    for i in range(len(rows)):
        code = np.uint64(0)
        for j in range(width):
            code = (code + np.uint64(rows[i, j])) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        slot = np.int64(code >> np.uint64(1)) & mask
        while slots[slot] >= 0:
            j = 0
            while j < width and known[slots[slot], j] == rows[i, j]:
                j += 1
            if j == width:
                break
            slot = (slot + 1) & mask
        if insert and slots[slot] < 0:
            slots[slot] = count
            for j in range(width):
                known[count, j] = rows[i, j]
            count += 1
        numbers[i] = slots[slot]
    return numbers, count


def as_integers(rows: np.ndarray) -> np.ndarray:
    """Rows as int64. Floats keep their bits, so equal rows stay equal and distinct ones apart."""
    if rows.dtype.kind == "f":
        rows = np.ascontiguousarray(rows + 0.0, np.float64).view(np.int64)  # -0.0 + 0.0 is 0.0
    rows = np.ascontiguousarray(rows, np.int64)
    return rows if rows.flags.writeable else rows.copy()  # Or Numba would compile once more.


def grown(array: np.ndarray, length: int, fill: int = 0) -> np.ndarray:
    """`array` with room for `length` rows. It grows by half at least, so copies are rare."""
    if length <= len(array):
        return array
    larger = np.full((max(length, len(array) * 3 // 2), *array.shape[1:]), fill, array.dtype)
    larger[: len(array)] = array
    return larger


class RowIndex:
    """A growing set of rows. A row's number never changes."""

    def __init__(self, rows: np.ndarray) -> None:
        self._known = np.empty((0, rows.shape[1]), np.int64)
        self._slots = np.full(16, -1, np.int32)
        self._count = 0
        self.add(rows)

    @classmethod
    def empty(cls, width: int) -> RowIndex:
        return cls(np.empty((0, width), np.int64))

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> np.ndarray:
        return self._known[: self._count]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row, or -1."""
        require_shape("The rows to look up", rows, len(rows), self._known.shape[1])
        return _probe(self._slots, self._known, self._count, as_integers(rows), False)[0]

    def add(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row, with the next free numbers going to new ones."""
        require_shape("The rows to add", rows, len(rows), self._known.shape[1])
        most = self._count + len(rows)
        self._known = grown(self._known, most)
        if 2 * most > len(self._slots):
            slots = np.full(1 << (3 * most).bit_length(), -1, np.int32)
            _probe(slots, self._known, 0, self.rows, True)
            self._slots = slots
        numbers, self._count = _probe(
            self._slots, self._known, self._count, as_integers(rows), True
        )
        return numbers


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each distinct row's first appearance, and every row's number."""
    numbers = RowIndex.empty(rows.shape[1]).add(rows)
    highest = np.maximum.accumulate(numbers)
    return highest.searchsorted(np.arange(numbers.max(initial=-1) + 1)), numbers
