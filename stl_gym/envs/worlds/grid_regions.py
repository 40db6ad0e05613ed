"""A map's [regions] table: named sets of cells, which may overlap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError, LimitError, choices
from stl_gym.logic.parser import is_name

LETTERS = frozenset("abcdefghijklmnopqrstuvwz")
"""The marks that are regions without being named. x and y are the position."""
_ENTRIES = 20_000_000  # Each region is a signal with a float for each cell.
_FORMS = (
    'marks on the map, such as "c"; a cell [column, row]; a rectangle '
    "{ columns = [0, 3], rows = [1, 2] }; or a list of these"
)


def read_regions(table: Mapping[str, Any], cells: np.ndarray) -> dict[str, np.ndarray]:
    """Each region's mask [row, column], on a map with these marks."""
    if len(table) * cells.size > _ENTRIES:
        raise LimitError(
            f"A map of {cells.size:,} cells can have {_ENTRIES // cells.size:,} regions, "
            f"and this one has {len(table):,}."
        )
    on_map, masks = set(np.unique(cells).tolist()), {}
    for name, value in table.items():
        try:
            _check_name(name, value, on_map)
            masks[name] = _mask(value, cells, on_map)
        except InputError as error:
            raise InputError(f"Region {name!r}: {error}") from None
    return masks


def marks_of(value: Any) -> set[str]:
    """The marks that a region's description names."""
    return {mark for part in _parts(value) if isinstance(part, str) for mark in part} - {" "}


def _parts(value: Any) -> list[Any]:
    is_list = isinstance(value, list | tuple)
    return list(value) if is_list and not any(map(_is_number, value)) else [value]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _check_name(name: str, value: Any, on_map: set[str]) -> None:
    if len(name) == 1 and isinstance(value, str) and len(value) > 1 and not set(value) <= on_map:
        raise InputError(f'the name goes first, and then its marks: {value} = "{name}".')
    if name in ("x", "y"):
        raise InputError("x and y are the robot's position. Choose another name.")
    if not name or not is_name(name):
        raise InputError(
            "a formula could not name it. Use letters, digits and _, and no operator's name."
        )
    if name in LETTERS & on_map and name not in marks_of(value):
        raise InputError(f"the map's letter {name!r} already has that name. Choose another.")


def _mask(value: Any, cells: np.ndarray, on_map: set[str]) -> np.ndarray:
    marks = marks_of(value)
    if missing := marks - on_map:
        raise InputError(
            f"the mark {min(missing)!r} is not on the map. A region is {_FORMS}. "
            "A condition on x and y goes in [definitions]."
        )
    if "#" in marks:
        raise InputError("'#' is a wall, where the robot can never be.")
    mask = np.isin(cells, list(marks)) if marks else np.zeros(cells.shape, bool)
    height, width = cells.shape
    for part in _parts(value):
        if isinstance(part, dict) and part:
            for key in sorted(part.keys() - {"columns", "rows"}):
                raise InputError(
                    f"unknown key {key!r}. {choices(key, ['columns', 'rows'])} On a map, "
                    "a condition on x and y goes in [definitions]."
                )
            mask[_span(part, "rows", height), _span(part, "columns", width)] = True
        elif isinstance(part, list | tuple) and len(part) == 2:
            place = _position(part[1], "row", height), _position(part[0], "column", width)
            if cells[place] == "#":
                raise InputError(f"the cell {list(part)} is a wall. Row 0 is at the bottom.")
            mask[place] = True
        elif not isinstance(part, str):
            raise InputError(f"cannot read {part!r}. A region is {_FORMS}.")
    mask &= cells != "#"
    if not mask.any():
        raise InputError("it has no free cell.")
    return mask


def _span(rectangle: Mapping[str, Any], key: str, size: int) -> slice:
    given = rectangle.get(key, [0, size - 1])
    ends = given if isinstance(given, list | tuple) else [given, given]
    if len(ends) != 2:
        raise InputError(f"{key} must be one number or [first, last], got {given!r}.")
    first, last = (_position(end, key[:-1], size) for end in ends)
    if first > last:
        raise InputError(f"{key} is reversed: write [{last}, {first}].")
    return slice(first, last + 1)


def _position(value: Any, axis: str, size: int) -> int:
    if isinstance(value, bool) or not _is_number(value) or value % 1:
        raise InputError(f"a {axis} must be a whole number, got {value!r}.")
    if not 0 <= value < size:
        raise InputError(f"{axis} {value} is off the map, whose {axis}s are 0 to {size - 1}.")
    return int(value)
