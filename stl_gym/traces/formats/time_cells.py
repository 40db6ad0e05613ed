"""Times as text: dates, clock times and durations, to seconds."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from stl_gym.traces.formats import cells
from stl_gym.traces.formats.cells import CellError
from stl_gym.traces.recording import Column
from stl_gym.traces.time_axis import SECONDS, UNITS

_DAY = 86400
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ][a-z]{3}[- ]\d{4})(?:$|[t _,]+)"
)
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<sign>-)?(?P<parts>\d+(?::\d\d?){1,2})(?P<rest>[.,]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)?(?:\[[\w/+-]+\])?"
    r" ?(?P<zone>[a-z]{3,4})?"
)
_COMPACT = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)t(\d\d)(\d\d)(\d\d)")
_DURATION = re.compile(r"(?:pt)?([-+]?[\d.,]*\d(?:e[-+]?\d+)?) ?([^\W\d]+)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_EPOCH = datetime.date(1970, 1, 1)


def _spelled_out(cell: str) -> str:
    text = cells.trimmed(cell).lower()
    return _COMPACT.sub(r"\1-\2-\3t\4:\5:\6", text) if _COMPACT.match(text) else text


def is_time(cell: str) -> bool:
    """Whether the cell has the form of a date, a clock time or a number with a unit of time."""
    text = _spelled_out(cell)
    if duration := _DURATION.fullmatch(text):
        return duration[2] in UNITS
    date = _DATE.match(text)
    return bool(_CLOCK.fullmatch(text[date.end() :] or "0:00" if date else text))


def is_value(cell: str) -> bool:
    return cells.is_number(cell) or is_time(cell)


class TimeCells:
    """Reads the cells of one column, in order."""

    def __init__(self) -> None:
        self._days: dict[str, int] = {}
        self._latest: set[int] = set()
        self._is_exact = True
        self._zone: str | None = None

    def seconds(self, cell: str, decimal: str) -> float:
        text = _spelled_out(cell)
        if (duration := _DURATION.fullmatch(text)) and duration[2] in UNITS:
            return cells.number(duration[1], decimal or ".") * SECONDS[UNITS[duration[2]]]
        date = _DATE.match(text)
        rest = text[date.end() :] if date else text
        if date and not rest:
            return _DAY * self._day(date[1], has_clock=False)
        if not (clock := _CLOCK.fullmatch(rest)):
            if date:
                raise CellError("is not a time")
            return cells.number(cell, decimal)
        return self._clock(clock, bool(date)) + (_DAY * self._day(date[1], True) if date else 0)

    def _clock(self, clock: re.Match[str], of_a_day: bool) -> float:
        parts = [int(part) for part in clock["parts"].split(":")]
        if len(parts) == 2:  # Alone, 1:30 is a minute and a half.
            parts = [*parts, 0] if of_a_day or clock["half"] else [0, *parts]
        hours, minutes, seconds = parts
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"] == "pm")
        fraction = float(f"0.{clock['rest'][1:]}") if clock["rest"] else 0
        total = (3600 * hours + 60 * minutes + seconds + fraction) * (-1 if clock["sign"] else 1)
        if offset := clock["offset"]:
            east = 3600 * int(offset[1:3]) + 60 * int(offset[3:].lstrip(":") or 0)
            total -= east if offset[0] == "+" else -east
        elif zone := clock["zone"]:
            self._zone = self._zone or zone
            if zone != self._zone:
                raise CellError("is in another time zone than the first. Write offsets, as +01:00")
        return total + _DAY * int(clock["days"] or 0)

    def _day(self, text: str, has_clock: bool) -> int:
        """Days since 1970. Whether day or month comes first matters only if the date changes."""
        if text not in self._days:
            days = _readings(text)
            if (len(days) == 1 and self._is_exact) or (has_clock and not self._days):
                self._days[text] = min(days)
            elif has_clock and (following := {day for day in days if day - 1 in self._latest}):
                self._days[text], days = [*self._days.values()][-1] + 1, following
            else:
                raise CellError("may have the day or the month first. Write dates as 2026-01-31")
            self._latest, self._is_exact = days, days == {self._days[text]}
        return self._days[text]


def _readings(text: str) -> set[int]:
    first, second, third = re.split(r"[-/. ]", text)
    if second.isalpha():
        orders = [(int(third), (_MONTHS.index(second) + 1) if second in _MONTHS else 0, int(first))]
    elif len(first) == 4:
        orders = [(int(first), int(second), int(third))]
    else:
        year = int(third) + 2000 * (len(third) == 2)
        orders = [(year, int(second), int(first)), (year, int(first), int(second))]
    days = set()
    for order in orders[: 1 if "." in text else 2]:
        try:
            days.add((datetime.date(*order) - _EPOCH).days)
        except ValueError:
            continue
    if not days:
        raise CellError("is not a date")
    return days


def past_midnight(times: np.ndarray) -> np.ndarray:
    """Times of day that run on over midnight."""
    wraps = (np.diff(times) < -_DAY / 2) & (times[:-1] < _DAY)
    return times + _DAY * np.cumsum(np.append(False, wraps)) if wraps.any() else times


def column_head(name: str, texts: Sequence[str], decimal: str, unit: str = "") -> Column:
    """The first cells of a column as numbers, as far as they are any."""
    holds_times = is_time(next(filter(cells.trimmed, texts), ""))
    read = TimeCells().seconds if holds_times else cells.number
    values = np.full(len(texts), np.nan)
    for i, text in enumerate(texts):
        try:
            values[i] = read(text, decimal)
        except CellError:
            continue
    return Column(name, past_midnight(values) if holds_times else values, unit, holds_times)
