"""Reads the columns that a formula needs from a CSV file, as people save one."""

from __future__ import annotations

import codecs
import functools
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.support.text_files import detect_encoding
from stl_gym.traces import time_axis
from stl_gym.traces.formats import cells, table_head, time_cells
from stl_gym.traces.formats.cells import rows_of
from stl_gym.traces.formats.long_form import LongForm
from stl_gym.traces.formats.table_head import Head
from stl_gym.traces.names import wanted_columns
from stl_gym.traces.recording import ROWS_SAMPLED, Clock, Query, Recording, enforce_size

_BLOCK_BYTES = 1 << 20  # Large enough for NumPy's parser to pay, small beside the arrays.
_LINES_OF_UNITS = 3
_CELLS_SAMPLED = 100_000
_BOOLEANS = [(re.compile(rf"\b{word}\b"), digit) for word, digit in (("true", "1"), ("false", "0"))]
_CONTROLS = re.compile(r"[\0-\x08]")
_MOST_CONTROLS = 0.02  # Of the characters of a text. Random bytes have 3.5%.
_UNFINISHED = re.compile(r"\s*(?:[-+.]?|[-+]?[\d.]+[eE][-+]?|(?i:tr?u?|fa?l?s?))")
_END_MARK = "\x04"
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg)[\s:\"]*(?:$|[,;\t|]| \d)", re.IGNORECASE
)


def read_csv(file: IO[bytes], query: Query, seekable: bool, packed: bool = False) -> Recording:
    """The signals' columns, and the times. A `packed` file is being unpacked as it is read."""
    start = file.read(_BLOCK_BYTES)
    encoding = _encoding(start)
    lines = start.count(b"\n")
    if seekable:  # So that too long a file is refused before it is parsed.
        lines += _count_lines(_raw_blocks(file, packed))
        file.seek(len(start))
    blocks = _blocks(start, _raw_blocks(file, packed), encoding)
    first = io.StringIO(next(blocks)).readlines()
    head = table_head.find_head(first, query)
    if long_form := LongForm.of(head.names, query.signals):
        widen = functools.partial(
            long_form.widened, separator=head.separator, width=len(head.names)
        )
        first[head.lines :] = io.StringIO(widen("".join(first[head.lines :]))).readlines()
        head, blocks = head._replace(names=[*head.names, *query.signals]), map(widen, blocks)
    note = " The file is not in UTF-8: save it so." if encoding == "cp1252" else ""
    place = f"column of the header in line {head.lines}"
    reader = _Reader(head, wanted_columns(head.names, query.signals, place, note), query)
    enforce_size(lines - head.lines, len(query.signals))
    reader.study(first[head.lines :])
    enforce_size(lines - head.lines, reader.width_read)
    block = "".join(first[reader.line :])
    for following in blocks:
        reader.read(block)
        block = following
    reader.read_last(block)
    return long_form.finished(reader.recording()) if long_form else reader.recording()


def _encoding(start: bytes) -> str:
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


def _raw_blocks(file: IO[bytes], packed: bool) -> Iterator[bytes]:
    while True:
        if packed:
            limits.enforce("TRACE_UNPACKED_BYTES", file.tell(), "the file's size once unpacked")
        if not (block := file.read(_BLOCK_BYTES)):
            return
        yield block


def _count_lines(blocks: Iterator[bytes]) -> int:
    count = unbroken = 0
    for block in blocks:
        count += (found := block.count(b"\n"))
        unbroken = 0 if found or b"\r" in block else unbroken + len(block)
        limits.enforce("TRACE_LINE_CHARACTERS", unbroken // 4, "the length of a line")
        if count > 2 * limits.TRACE_SAMPLES:
            break
    return count


def _blocks(start: bytes, rest: Iterator[bytes], encoding: str) -> Iterator[str]:
    """The text in pieces that end with a line, and outside quotation marks."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    text, raw = "", start
    while raw:
        text += decoder.decode(raw)
        if not (raw := next(rest, b"")):
            break
        cut = text.rfind("\n") + 1
        if cut and (text.count('"', 0, cut) % 2 == 0 or len(text) > 2 * _BLOCK_BYTES):
            yield text[:cut]
            text = text[cut:]
        limits.enforce("TRACE_LINE_CHARACTERS", len(text), "the length of a line")
    yield (text + decoder.decode(b"", final=True)).rstrip("\x1a\0")


def _is_word(cell: str) -> bool:
    return not (time_cells.is_value(cell) or cells.is_missing(cell))


def _with_nan(text: str, separator: str) -> str:
    """The text with its empty cells filled in, for NumPy."""
    text = f"\n{text}"
    for before, after in [(separator, separator)] * 2 + [(separator, "\n"), ("\n", separator)]:
        text = text.replace(before + after, f"{before}nan{after}")
    return text


class _Reader:
    """NumPy parses each block that is regular. Any other goes cell by cell."""

    def __init__(self, head: Head, columns: dict[str, int], query: Query) -> None:
        self._head, self._columns, self._query = head, columns, query
        self._used = list(dict.fromkeys(columns.values()))
        self._pieces: list[np.ndarray] = []
        self._gaps: dict[int, str] = {}
        self._notes = [head.note] if head.note else []
        self._time: int | None = None
        self._decimal, self._fewest, self._width = query.decimal, 0, len(head.names)
        self.line, self._length = head.lines, 0

    @property
    def width_read(self) -> int:
        return len(self._used)

    def study(self, lines: Sequence[str]) -> None:
        """Learn the form of the rows from the first ones, and which column has the times."""
        count = max(min(ROWS_SAMPLED, _CELLS_SAMPLED // self._width), _LINES_OF_UNITS + 4)
        numbered = list(itertools.islice(rows_of(lines, self._head.separator), count))
        units = [self._head.first_unit] + [""] * (self._width - 1)
        for line, row in numbered[:_LINES_OF_UNITS]:
            # Units stand above numbers. Above words, an "s" is data.
            later = numbered[-1][1]
            above = [cell for cell, one in zip(row, later, strict=False) if not _is_word(one)]
            if not (any(map(cells.trimmed, above)) and table_head.is_units(above)):
                break
            for i, unit in enumerate(map(table_head.unit_of, row[: self._width])):
                units[i] = units[i] or (unit if unit.strip("-=:") else "")
            self.line, numbered = self._head.lines + line, numbered[1:]
        rows = [row for _, row in numbered]
        self._find_time(rows, units)
        self._find_decimal(rows)
        values = [i for row in rows[:1] for i, cell in enumerate(row) if time_cells.is_value(cell)]
        self._fewest = 1 + max(values + self._used, default=0)  # Notes may be left off a row.

    def _find_time(self, rows: Sequence[Sequence[str]], units: Sequence[str]) -> None:
        separator = self._head.separator
        mark = self._decimal or cells.decimal_mark(itertools.chain(*rows[:50]), separator) or "."
        self._heads = [
            time_cells.column_head(name, ["".join(row[i : i + 1]) for row in rows], mark, units[i])
            for i, name in enumerate(self._head.names)
        ]
        found = time_axis.find_time(self._heads, self._used, self._query.time)
        self._time, self._sure = found or (None, False)
        self._part = None if found is None else time_axis.other_part(self._heads, found[0])
        extra = [one[0] for one in (found, self._part) if one is not None]
        self._used = list(dict.fromkeys(self._used + extra))
        self._time_cells = {position: time_cells.TimeCells() for position in extra}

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
            parsed = [self._row(row, self.line + n) for n, row in rows]
            table = np.array(parsed, float).reshape(len(parsed), len(self._used))
        self._pieces.append(table)
        self.line += block.count("\n")
        self._length += len(table)
        enforce_size(self._length, self.width_read)

    def read_last(self, block: str) -> None:
        """A logger that was stopped may have left its last line unfinished."""
        before, _, last = block.rstrip("\n").rpartition("\n")
        row = next(rows_of([last], self._head.separator), (0, []))[1]
        is_cut = 0 < len(row) < self._fewest and before.count('"') % 2 == 0
        if row and len(row) - 1 in self._used and not block.endswith("\n"):
            is_cut |= bool(_UNFINISHED.fullmatch(row[-1])) and len(row) > 1
        # A line of words is rather a footer or a summary, and gets its own message.
        starts_as_data = bool(row) and (time_cells.is_value(row[0]) or row[0][:1].isdigit())
        if not (is_cut and starts_as_data and (before.strip() or self._length)):
            return self.read(block)
        self.read(f"{before}\n" * bool(before))
        self._notes.append(f"The last line is cut short ({last[:40]!r}), so it was left out.")
        whole = row[:-1]  # The last cell may have lost digits.
        there = [i for i in self._used if i < len(whole)]
        has_time = self._time is None or self._time in there
        if has_time and set(there) & set(self._columns.values()) and self._length:
            values = next(one for one in reversed(self._pieces) if len(one))[-1:].copy()
            for i in there:
                values[0, self._used.index(i)] = self._cell(whole[i], i, self.line + 1)
            self._pieces.append(values)
            self._length += 1
            self._notes[-1] = f"The last line is cut short ({last[:40]!r}). Its whole cells count."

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
        as_text = [i for i in self._time_cells if self._heads[i].holds_times]
        has_gaps = len(self._gaps) > 0 and separator != " "
        try:
            with warnings.catch_warnings(action="ignore"):  # Of a block without rows.
                table = np.loadtxt(
                    (_with_nan(text, separator) if has_gaps else text).split("\n"),
                    converters={i: functools.partial(self._seconds, i) for i in as_text} or None,
                    delimiter=separator.strip(" ") or None,
                    comments=None,
                    quotechar='"',
                    usecols=self._used,
                    ndmin=2,
                )
        except ValueError:
            return None
        count = len(text.split()) if separator == " " else text.count(separator) + len(table)
        # A column's first gap is looked at with care, and so is a row with nothing but gaps.
        missing = np.isnan(table)
        new_gaps = {self._used[i] for i in np.flatnonzero(missing.any(axis=0))} - set(self._gaps)
        if count != len(table) * self._width or new_gaps:
            return None
        if self._time is None and missing.all(axis=1).any():
            return None
        # The first mark in the file is looked at with care.
        has_marks = self._decimal is None and ((table != table.round()) & ~missing).any()
        return None if has_marks else table

    def _seconds(self, position: int, cell: str) -> float:
        try:
            return self._time_cells[position].seconds(cell, ".")
        except cells.CellError:
            raise ValueError from None

    def _row(self, row: list[str], line: int) -> list[float]:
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
        return [self._cell(row[position], position, line) for position in self._used]

    def _cell(self, cell: str, position: int, line: int) -> float:
        is_time, name = position in self._time_cells, self._head.names[position]
        needs_time = self._query.needs_time and self._sure
        only_time = is_time and position not in self._columns.values()
        try:
            value = (self._time_cells[position].seconds if is_time else cells.number)(
                cell, self._decimal or ""
            )
        except cells.CellError as error:
            if only_time and not needs_time:
                return math.nan
            reason = (
                "repeats the header: keep one trace in a file" if cell.strip() == name else error
            )
            advice = " To ignore the times, give dt (--dt)." if only_time else ""
            raise InputError(
                f"In line {line:,}, {cell[:40]!r} in the column {name!r} {reason}.{advice}"
            ) from None
        if only_time and needs_time and not math.isfinite(value):
            raise InputError(f"In line {line:,}, the column {name!r} has no time: {cell!r}.")
        if math.isnan(value) and position not in self._gaps and not only_time:
            found = f"is {cell.strip()!r}" if cells.trimmed(cell) else "is empty"
            self._gaps[position] = (
                f"In line {line:,}, the signal {name!r} {found}, so there is no verdict."
            )
        return value

    def recording(self) -> Recording:
        if not self._length:
            raise InputError(f"There are no samples below the header in line {self._head.lines}.")
        whole = {
            position: np.concatenate([piece[:, i] for piece in self._pieces])
            for i, position in enumerate(self._used)
        }
        self._pieces.clear()
        names = {position: name for name, position in self._columns.items()}
        heads = [one._replace(name=names.get(i, one.name)) for i, one in enumerate(self._heads)]
        clock = None
        if self._time is not None:
            del heads[self._time]
            head, times = self._heads[self._time], whole[self._time]
            if self._part is not None:
                times = times + whole[self._part[0]] * self._part[1]
            clock = Clock(
                head, time_cells.past_midnight(times) if head.holds_times else times, self._sure
            )
        columns = {name: whole[position] for name, position in self._columns.items()}
        gaps = {names[position]: text for position, text in self._gaps.items() if position in names}
        return Recording(columns, self._length, clock, heads, gaps, notes=self._notes)
