"""Finds the separator, the header and the units at the head of a CSV file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from stl_gym.errors import InputError
from stl_gym.traces.formats import cells
from stl_gym.traces.formats.cells import rows_of
from stl_gym.traces.formats.long_form import LongForm
from stl_gym.traces.formats.time_cells import column_head, is_value
from stl_gym.traces.names import NAMES_SHOWN, columns_of
from stl_gym.traces.recording import Query, names_by_order
from stl_gym.traces.time_axis import UNITS

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # Lines. Instruments put a long preamble above their header.
_ROWS_COMPARED = 5  # Below a line, to tell a header from a title.
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|:?[-=]+:?|(?!#|[nN]/[aA]).{0,8}[/^°%²³].{0,8}"
    r"|[kMmcµμu]?(m|g|N|Nm|V|A|W|Wh|Ah|J|Pa|Hz|K|C|T|l|L|bar|rad)|deg[CF]?|rpm|RPM|[km]ph|ft|psi"
    r"|dB|(?i:bool|boolean|flag|volts?|amps?|met(er|re)s?|degrees?|percent|unitless)"
    r"|double|single|logical|(float|u?int)\d*"
)
_LONGEST_NAME = 200


class Head(NamedTuple):
    separator: str
    """A space stands for any run of blanks."""
    names: list[str]
    lines: int
    """How many lines come before the data."""
    note: str = ""
    first_unit: str = ""


def find_head(lines: Sequence[str], query: Query) -> Head:
    """The line that names most of the signals and has rows of values below it."""
    if not any(map(str.strip, lines)):
        raise InputError("The file is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n"))
    separators = [declared[1]] if declared and declared[1] in _SEPARATORS else _SEPARATORS
    signals = query.signals
    best: tuple[tuple[int, ...], Head] | None = None
    for separator in separators:
        for i, line in enumerate(lines[:_HEADER_WITHIN]):
            if separator not in line and len(line) > _LONGEST_NAME:
                continue
            # NumPy writes its header as a comment.
            names = next(rows_of([line.lstrip("#% ")], separator), (0, []))[1]
            if all(map(is_value, filter(None, names[:NAMES_SHOWN]))):
                continue
            names = [cells.trimmed(name).strip("'\"")[:_LONGEST_NAME] for name in names]
            found = sum(bool(columns_of(name, names)) for name in signals)
            if not found and LongForm.of(names, signals):
                found = len(signals)
            if not found and any(map(is_value, names)):
                continue
            following = rows_of(lines[i + 1 : i + _HEADER_WITHIN], separator)
            below = [row for _, row in itertools.islice(following, _ROWS_COMPARED)]
            data = list(itertools.dropwhile(is_units, below))
            has_data = bool(data) and any(map(is_value, data[0]))
            whole = below[:-1] or below  # The last line may be cut short.
            fits = all(_width(row) <= len(names) <= len(row) + 1 for row in whole)
            score = found, has_data, fits, not line.startswith("#"), len(names)
            if best is None or score > best[0]:
                unit = "ns" if line.startswith("%time,field") else ""  # As rostopic writes it.
                best = score, Head(separator, names, i + 1, first_unit=unit)
            if found and found == len(signals) and has_data and fits and score[3]:
                break  # The rest is data.
    is_nameless = best is None or (query.order and not best[0][0])
    if is_nameless and (bare := _bare_width(lines[bool(declared) :], separators)):
        firsts = [row[0] for _, row in rows_of(lines[bool(declared) : _HEADER_WITHIN], bare[0])]
        mark = cells.decimal_mark(firsts, bare[0]) or "."
        names, note = names_by_order(bare[1], column_head("", firsts, mark).values, query)
        return Head(bare[0], names, int(bool(declared)), note)
    if best is None:
        raise InputError("There is no header: put a line with the signals' names above the data.")
    return best[1]


def _bare_width(lines: Sequence[str], separators: Sequence[str]) -> tuple[str, int] | None:
    """The separator and the number of columns, if the very first row is all values."""
    found = []
    for separator in separators:
        rows = rows_of(lines[:_HEADER_WITHIN], separator)
        if (row := next(rows, (0, []))[1]) and all(map(is_value, row[: _width(row)])):
            found.append((separator, _width(row)))
    # In "0,5 1,5" the commas may be decimal marks, so another separator goes first.
    return min(found, key=lambda one: (one[1] == 1, one[0] == ","), default=None)


def _width(row: Sequence[str]) -> int:
    return max(i for i, cell in enumerate(row, 1) if cells.trimmed(cell))


def unit_of(cell: str) -> str:
    return cells.trimmed(cell).strip("[]()# ")


def is_units(row: Sequence[str]) -> bool:
    """Whether the row is a line of units, or a rule."""
    texts = [text for text in map(cells.trimmed, row) if text]
    if any(unit_of(text) in UNITS for text in texts):
        return not any(is_value(text) for text in texts if text != "1")
    if any(map(is_value, texts)):
        return False
    known = [text for text in texts if unit_of(text) in UNITS or _UNIT.fullmatch(text)]
    return 2 * sum(not cells.is_missing(text) for text in known) >= len(texts) or known == texts
