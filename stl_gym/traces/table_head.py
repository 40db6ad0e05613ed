"""Finds the separator, the header and the wanted columns at the head of a CSV file."""

from __future__ import annotations

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from stl_gym.errors import InputError, choices
from stl_gym.traces import cells

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # Lines. Instruments put a long preamble above their header.
_ROWS_COMPARED = 5  # Below a line, to tell a header from a title.
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^][]*[^][\d-][^][]*)\])$")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+(?![#\s]))")
_NAMES_SHOWN = 40
_LONGEST_NAME = 200


class Head(NamedTuple):
    separator: str
    """A space stands for any run of blanks."""
    names: list[str]
    lines: int
    """How many lines come before the data."""


def rows_of(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither empty nor comments, each with the number of its last line."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(map(cells.trimmed, row)) and not _is_comment(row[0]):
                yield reader.line_num, row
    except csv.Error:
        raise InputError("A cell is far too long. Is a quotation mark left open?") from None


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(cell)


def find_head(lines: Sequence[str], signals: Sequence[str]) -> Head:
    """The line that names most of the signals and has rows of values below it."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n")) if lines else None
    best: tuple[tuple[int, ...], Head] | None = None
    for separator in [declared[1]] if declared and declared[1] in _SEPARATORS else _SEPARATORS:
        for i, line in enumerate(lines[:_HEADER_WITHIN]):
            if separator not in line and len(line) > _LONGEST_NAME:
                continue
            # NumPy writes its header as a comment.
            names = next(rows_of([line.lstrip("#% ")], separator), (0, []))[1]
            if all(map(cells.is_value, filter(None, names[:_NAMES_SHOWN]))):
                continue
            names = [cells.trimmed(name).strip("'\"")[:_LONGEST_NAME] for name in names]
            found = sum(bool(columns_of(name, names)) for name in signals)
            if not found and any(map(cells.is_value, names)):
                continue
            following = rows_of(lines[i + 1 : i + _HEADER_WITHIN], separator)
            below = [row for _, row in itertools.islice(following, _ROWS_COMPARED)]
            has_data = bool(below) and any(map(cells.is_value, below[0]))
            fits = all(_width(row) <= len(names) <= len(row) + 1 for row in below)
            score = found, has_data, fits, not line.startswith("#"), len(names)
            if best is None or score > best[0]:
                best = score, Head(separator, names, i + 1)
            if found and found == len(signals) and has_data and fits and score[3]:
                break  # The rest is data.
    if not any(map(str.strip, lines)):
        raise InputError("The file is empty.")
    if best is None:
        raise InputError("There is no header: put a line with the signals' names above the data.")
    return best[1]


def _width(row: Sequence[str]) -> int:
    return max(i for i, cell in enumerate(row, 1) if cells.trimmed(cell))


def split_unit(name: str) -> tuple[str, str]:
    """
    >>> split_unit("Time [ms]")
    ('Time', 'ms')
    """
    unit = _UNIT.search(name)
    return (name[: unit.start()], (unit[1] or unit[2] or "").strip()) if unit else (name, "")


def _loosely(name: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", split_unit(name)[0]))


def columns_of(signal: str, names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that a signal needs, by the name under which a trace should hold each.

    A header may add a unit, have spaces for underscores or another case, if none fits exactly.
    """
    for spelled in (str, _loosely, lambda name: _loosely(name).casefold()):
        wanted, found = spelled(signal), dict[str, list[int]]()
        for i, name in enumerate(map(spelled, names)):
            if name == wanted or re.fullmatch(rf"{re.escape(wanted)}(\[\d+\])+", name):
                found.setdefault(signal + name[len(wanted) :], []).append(i)
        if found:
            return {signal: found[signal]} if signal in found else found
    if from_the_end := re.fullmatch(r"(.*)\[-\d+\]", signal):  # pos[-1] needs all of pos.
        return columns_of(from_the_end[1], names)
    return {}


def wanted_columns(head: Head, signals: Sequence[str], note: str) -> dict[str, int]:
    columns = {}
    for signal in signals:
        if not (found := columns_of(signal, head.names)):
            known = [name for name in head.names if name][:_NAMES_SHOWN]
            raise InputError(
                f"The formula reads {signal!r}, which is no column of the header in line "
                f"{head.lines}. {choices(signal, known)}{note}"
            )
        for name, positions in found.items():
            if len(positions) > 1:
                both = " and ".join(str(position + 1) for position in positions)
                raise InputError(f"The columns {both} are all called {name!r}. Rename the others.")
            columns[name] = positions[0]
    return columns
