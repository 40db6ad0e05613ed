"""Reads the columns that a formula needs from a CSV file, as people save one."""

from __future__ import annotations

import codecs
import io
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError, choices
from stl_gym.support.text_files import detect_encoding
from stl_gym.traces import cells, table_head
from stl_gym.traces.table_head import Head, rows_of
from stl_gym.traces.time_column import find_time

_BLOCK_BYTES = 1 << 20  # Large enough for NumPy's parser to pay, small beside the arrays.
_ROWS_SAMPLED = 2000  # For the decimal mark.
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB ": "a MATLAB file",
}
_BOOLEANS = [(re.compile(rf"\b{word}\b"), digit) for word, digit in (("true", "1"), ("false", "0"))]
_CONTROLS = re.compile(r"[\0-\x08]")
_MOST_CONTROLS = 0.02  # Of the characters of a text. Random bytes have 3.5%.
_END_MARK = "\x04"
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg)[\s:\"]*(?:$|[,;\t|]| \d)", re.IGNORECASE
)
_DECORATION = re.compile(r"\[[^\d]*\]|\([^\d]*\)|:?[-=]+:?")


class Recording(NamedTuple):
    columns: dict[str, np.ndarray]
    length: int
    time_name: str | None
    times: np.ndarray | None
    first_gap: tuple[int, str] | None
    """The first sample with a missing value, which is NaN, and a message about it."""


def read_csv(
    path: str | os.PathLike[str],
    signals: Sequence[str],
    time: str | None = None,
    decimal: str | None = None,
    needs_time: bool = True,
) -> Recording:
    """The signals' columns, and the times. Those are in the column `time`, or one named so."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', got {decimal!r}.")
    try:
        with Path(path).open("rb") as file:
            start = file.read(_BLOCK_BYTES)
            encoding = _encoding(start)
            lines = _count_lines(file, start)
            blocks = _blocks(file, start, encoding)
            first = io.StringIO(next(blocks)).readlines()
            head = table_head.find_head(first, signals)
            note = " The file is not in UTF-8: save it so." if encoding == "cp1252" else ""
            columns = table_head.wanted_columns(head, signals, note)
            reader = _Reader(head, columns, _time_position(head, time), needs_time, decimal)
            reader.enforce_limits(lines - head.lines)
            reader.study(first[head.lines :])
            for block in itertools.chain(["".join(first[reader.line :])], blocks):
                reader.read(block)
    except OSError as error:
        raise InputError(f"Cannot read the trace: {error.strerror}.") from None
    return reader.recording()


def _time_position(head: Head, time: str | None) -> int | None:
    if not time:
        return find_time(head.names) if time is None else None
    if time not in head.names:
        raise InputError(f"There is no time column {time!r}. {choices(time, head.names)}")
    return head.names.index(time)


def _encoding(start: bytes) -> str:
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"The file is {what}. Save it as plain CSV.")
    encoding = detect_encoding(start)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeError:
        # Numbers are the same in every code page. A name that is misread is reported as missing.
        encoding = "cp1252" if encoding == "utf-8-sig" else encoding
        text = start.decode(encoding, "replace")
    if len(_CONTROLS.findall(text.rstrip("\0"))) > _MOST_CONTROLS * len(text):
        raise InputError("The file is not text. Save it as plain CSV.")
    return encoding


def _count_lines(file: BinaryIO, start: bytes) -> int:
    """So that too long a file is refused before it is parsed. A pipe cannot be read twice."""
    count = start.count(b"\n")
    if file.seekable():
        while count <= 2 * limits.TRACE_SAMPLES and (block := file.read(_BLOCK_BYTES)):
            count += block.count(b"\n")
        file.seek(len(start))
    return count


def _blocks(file: BinaryIO, start: bytes, encoding: str) -> Iterator[str]:
    """The text in pieces that end with a line, and outside quotation marks."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    text, raw = "", start
    while raw:
        text += decoder.decode(raw)
        if not (raw := file.read(_BLOCK_BYTES)):
            break
        cut = text.rfind("\n") + 1
        if cut and (text.count('"', 0, cut) % 2 == 0 or len(text) > 2 * _BLOCK_BYTES):
            yield text[:cut]
            text = text[cut:]
        limits.enforce("TRACE_LINE_CHARACTERS", len(text), "the length of a line")
    yield (text + decoder.decode(b"", final=True)).rstrip("\x1a\0")


def _is_decoration(row: Sequence[str]) -> bool:
    """Whether the row is a line of units, or a rule."""
    return all(_DECORATION.fullmatch(cell.strip() or "[]") for cell in row)


class _Reader:
    """NumPy parses each block that is regular. Any other goes cell by cell."""

    def __init__(
        self,
        head: Head,
        columns: dict[str, int],
        time: int | None,
        needs_time: bool,
        decimal: str | None,
    ) -> None:
        self._head, self._columns, self._time = head, columns, time
        self._needs_time = needs_time
        self._used = list(dict.fromkeys([*columns.values(), *([] if time is None else [time])]))
        self._pieces: dict[int, list[np.ndarray]] = {position: [] for position in self._used}
        self._first_gap: tuple[int, str] | None = None
        self._decimal, self._fewest, self._width = decimal, 0, len(head.names)
        self.line, self._length = head.lines, 0

    def enforce_limits(self, rows: int) -> None:
        limits.enforce("TRACE_SAMPLES", rows, "the number of rows")
        limits.enforce("TRACE_VALUES", rows * len(self._used), "the number of values to read")

    def study(self, lines: Sequence[str]) -> None:
        """Learn the form of the rows from the first ones."""
        rows = list(itertools.islice(rows_of(lines, self._head.separator), _ROWS_SAMPLED))
        if rows and _is_decoration(rows[0][1]):
            self.line += rows.pop(0)[0]
        self._find_decimal([row for _, row in rows])
        values = [i for _, row in rows[:1] for i, cell in enumerate(row) if cells.is_value(cell)]
        self._fewest = 1 + max(values + self._used, default=0)  # Notes may be left off a row.

    def _find_decimal(self, rows: Sequence[Sequence[str]]) -> None:
        """From the first rows that have any mark. If ours leave it open, other columns may tell."""
        if self._decimal is None:
            used = (row[i] for row in rows for i in self._used if i < len(row))
            self._decimal = cells.decimal_mark(used, self._head.separator)
        if self._decimal == "":
            self._decimal = cells.decimal_mark(itertools.chain(*rows), self._head.separator)

    def read(self, block: str) -> None:
        table = self._regular(block)
        if table is None:
            *rows, (_, last) = rows_of([*block.split("\n"), _END_MARK], self._head.separator)
            if last != [_END_MARK]:  # The open cell has swallowed the rows below it.
                after = self.line + (rows[-1][0] if rows else 0)
                raise InputError(f"A quotation mark after line {after:,} is never closed.")
            self._find_decimal([row for _, row in rows])
            parsed = [self._row(row, self.line + n, i) for i, (n, row) in enumerate(rows)]
            table = np.array(parsed, float).reshape(len(parsed), len(self._used))
        for pieces, column in zip(self._pieces.values(), table.T, strict=True):
            pieces.append(column.copy())
        self.line += block.count("\n")
        self._length += len(table)
        self.enforce_limits(self._length)

    def _regular(self, block: str) -> np.ndarray | None:
        separator, text = self._head.separator, block.lower()
        last_line = text.rstrip().rpartition("\n")[2].lstrip('" ')
        if not self._used or self._decimal == "" or "#" in text or _SUMMARY.match(last_line):
            return None
        if self._decimal == ",":
            if separator == "," or "." in text:
                return None
            text = text.replace(",", ".")
        for word, digit in _BOOLEANS if "true" in text or "false" in text else ():
            text = word.sub(digit, text)
        try:
            with warnings.catch_warnings(action="ignore"):  # Of a block without rows.
                table = np.loadtxt(
                    text.split("\n"),
                    delimiter=separator.strip(" ") or None,
                    comments=None,
                    quotechar='"',
                    usecols=self._used,
                    ndmin=2,
                )
        except ValueError:
            return None
        count = len(text.split()) if separator == " " else text.count(separator) + len(table)
        if count != len(table) * self._width or np.isnan(table).any():
            return None
        # The first mark in the file is looked at with care.
        return None if self._decimal is None and (table != table.round()).any() else table

    def _row(self, row: list[str], line: int, offset: int) -> list[float]:
        if len(row) < self._fewest or any(map(cells.trimmed, row[self._width :])):
            advice = ""
            if len(row) > self._width and self._head.separator == ",":
                advice = " Numbers with decimal commas need quotation marks, or ; between them."
            raise InputError(
                f"Line {line:,} has {len(row)} cell(s), but the header in line {self._head.lines} "
                f"has {self._width}: {self._head.separator.join(row)[:80]!r}.{advice}"
            )
        if _SUMMARY.match(row[0].strip()):
            raise InputError(f"Line {line:,} is a summary ({row[0].strip()!r}). Delete it.")
        return [self._cell(row[position], position, line, offset) for position in self._used]

    def _cell(self, cell: str, position: int, line: int, offset: int) -> float:
        is_time, name = position == self._time, self._head.names[position]
        only_time = is_time and position not in self._columns.values()
        try:
            value = (cells.seconds if is_time else cells.number)(cell, self._decimal or "")
        except cells.CellError as error:
            if only_time and not self._needs_time:
                return math.nan
            reason = (
                "repeats the header: keep one trace in a file" if cell.strip() == name else error
            )
            advice = " To ignore the times, give dt (--dt)." if only_time else ""
            raise InputError(
                f"In line {line:,}, {cell[:40]!r} in the column {name!r} {reason}.{advice}"
            ) from None
        if only_time and self._needs_time and not math.isfinite(value):
            raise InputError(f"In line {line:,}, the column {name!r} has no time: {cell!r}.")
        if math.isnan(value) and self._first_gap is None and not only_time:
            found = f"is {cell.strip()!r}" if cells.trimmed(cell) else "is empty"
            message = f"In line {line:,}, the signal {name!r} {found}, so there is no verdict."
            self._first_gap = self._length + offset, message
        return value

    def recording(self) -> Recording:
        if not self._length:
            raise InputError(f"There are no samples below the header in line {self._head.lines}.")
        whole = {position: np.concatenate(self._pieces.pop(position)) for position in self._used}
        columns = {name: whole[position] for name, position in self._columns.items()}
        if self._time is None:
            return Recording(columns, self._length, None, None, self._first_gap)
        name = self._head.names[self._time]
        return Recording(columns, self._length, name, whole[self._time], self._first_gap)
