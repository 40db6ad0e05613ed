"""The paper's grid world: a map, and the dynamics of the robot on it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.worlds.grid_regions import LETTERS, marks_of, read_regions
from stl_gym.errors import InputError

ACTIONS = ("N", "E", "S", "W", "NE", "NW", "SE", "SW", "rest")
MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, 0))
REWARDS = (-1.0, -1.0, -1.0, -1.0, -2.0, -2.0, -2.0, -2.0, 0.0)
REST = 8
# For each move, the two that lie 45 degrees away.
_SLIPS = ((5, 4), (4, 6), (6, 7), (7, 5), (0, 1), (3, 0), (1, 2), (2, 3))


class Grid:
    """Cells are numbered `row * width + column`, with row 0 at the bottom.

    Cells with the same free neighbours share a *pattern*. `chances` and `offsets` give each
    pattern's outcomes as [pattern, action, outcome].
    """

    def __init__(
        self, text: str, move_probability: float, regions: Mapping[str, Any] | None = None
    ) -> None:
        regions = regions or {}
        named_marks = set[str]().union(*map(marks_of, regions.values()))
        lines = [line.strip() for line in text.strip().split("\n")]
        self.height, self.width = len(lines), len(lines[0])
        _check_map(lines, named_marks)
        self.cells = np.array([list(line) for line in reversed(lines)])
        letters = sorted(LETTERS.intersection(text))
        self._masks = {letter: self.cells == letter for letter in letters}
        self._masks |= read_regions(regions, self.cells)
        self.regions = list(
            dict.fromkeys([*(a for a in letters if a not in named_marks), *regions])
        )
        """The names for labels and pictures. A letter that a region names is only a signal."""
        self.start = int(np.flatnonzero(self.cells == "S")[0])

        free = np.pad(self.cells != "#", 1)
        neighbours = sum(
            np.roll(free, (-up, -right), axis=(0, 1))[1:-1, 1:-1].astype(int) << move
            for move, (right, up) in enumerate(MOVES[:REST])
        )
        codes, self.patterns = np.unique(np.ravel(neighbours), return_inverse=True)
        self.chances = np.zeros((len(codes), len(ACTIONS), 4))
        self.offsets = np.zeros(self.chances.shape, np.int32)
        for pattern, code in enumerate(codes.tolist()):
            for action in range(len(ACTIONS)):
                for i, (chance, move) in enumerate(_outcomes(code, action, move_probability)):
                    self.chances[pattern, action, i] = chance
                    self.offsets[pattern, action, i] = MOVES[move][0] + MOVES[move][1] * self.width
        _freeze(self.chances, self.offsets, self.patterns)

    @cached_property
    def rows(self) -> np.ndarray:
        """[column, row] of each cell."""
        return np.column_stack(np.divmod(np.arange(self.cells.size), self.width)[::-1])

    @cached_property
    def signals(self) -> dict[str, np.ndarray]:
        regions = {name: mask.ravel().astype(float) for name, mask in self._masks.items()}
        signals = {"x": self.rows[:, 0] + 0.5, "y": self.rows[:, 1] + 0.5, **regions}
        _freeze(*signals.values())
        return signals

    def model(self) -> FiniteModel:
        cells = np.arange(self.cells.size, dtype=np.int32)
        chances = self.chances[self.patterns][None]
        return FiniteModel(
            initial=(cells == self.start).astype(float),
            chances=chances,
            next_states=(cells[:, None, None] + self.offsets[self.patterns])[None],
            rewards=np.broadcast_to(np.array(REWARDS)[:, None], chances.shape),
            ends=np.broadcast_to(False, chances.shape),
            rows=self.rows,
            signals=self.signals,
        )


def _freeze(*arrays: np.ndarray) -> None:
    """Steps read lists made from these, so an edit would set them against the exact model."""
    for array in arrays:
        array.flags.writeable = False


def _outcomes(free_moves: int, action: int, move_probability: float) -> list[tuple[float, int]]:
    if action == REST or not free_moves >> action & 1:
        return [(1.0, REST)]
    slips = [REST, *(move for move in _SLIPS[action] if free_moves >> move & 1)]
    return [(move_probability, action), *(((1 - move_probability) / len(slips), m) for m in slips)]


def _check_map(lines: list[str], named_marks: set[str]) -> None:
    limits.enforce("MAP_CELLS", sum(map(len, lines)), "the number of cells in the map")
    if not lines[0]:
        raise InputError("The map is empty.")
    for number, line in enumerate(lines, 1):
        if strange := set(line) - LETTERS - named_marks - set(".#S"):
            raise InputError(
                f"Row {number} of the map has the character {min(strange)!r}. Use '.' (free), "
                "'#' (wall), 'S' (start), a lower-case letter other than x and y (a region), or "
                "a mark that [regions] names."
            )
        if len(line) != len(lines[0]):
            raise InputError(
                f"The map is ragged: row {number} has {len(line)} cells, "
                f"and row 1 has {len(lines[0])}."
            )
    starts = sum(line.count("S") for line in lines)
    if starts != 1:
        found = f"{starts} starts" if starts else "no start"
        raise InputError(f"The map has {found}: mark exactly one cell with 'S'.")
