"""Finds a log's column of times, by its name and by what it holds, and the unit of those times."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from stl_gym.errors import InputError, choices
from stl_gym.traces.names import NAMES_SHOWN, split_unit
from stl_gym.traces.recording import Clock, Column

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
SECONDS |= {"min": 60.0, "h": 3600.0, "days": 86400.0}
OPTION_UNITS = ("s", "ms", "us", "ns")
_SPELLINGS = {
    "s": "s sec secs second seconds sek",
    "ms": "ms msec msecs millis millisec millisecond milliseconds",
    "us": "us µs μs usec usecs µsec micros microsec microsecond microseconds",
    "ns": "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    "ps": "ps",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "days": "day days",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_NAMES = "time timestamp time_stamp datetime date_time elapsed elapsed_time sim_time seconds t tout"
_TIME_WORDS = re.compile(
    r"\w*(time|timestamp|zeit|zeitstempel)s?|elapsed|stamps?|clock|utc|unix|tout|tsim"
    r"|tiempo|tijd|czas|aika|время|时间|時間|時刻|시간"
)
_WORDS_IN_FRONT = {"t", "ts", "clk", "date", "datum", "temps", "tempo", "tid"}  # Or other things.
_COUNTS = re.compile(
    r"(time)?steps?|iter(ation)?s?|index|idx|id|seq|sequence|frames?|samples?|rows?|episodes?|count"
    r"|fps|delta|dt|period|remaining|left|to"
)
_QUANTITIES = re.compile(
    r"[xyzuv]\d*|pos(ition)?|dist(ance)?|odo(meter)?|speed|vel(ocity)?|angle|depth|height|freq\w*"
    r"|alt(itude)?|volt\w*|temp(erature)?|setpoint|ref(erence)?|input|progress|level|charge"
)
_EPOCH_SECONDS = 5e8, 5e9  # From 1985 to 2128.
_SLOWEST_USUAL_GAP = 2.0  # Seconds. Bare times that are further apart may be in a smaller unit.
_FASTEST_USUAL_GAP = 1e-5
_DATES, _TIME_WORD, _TIME_UNIT, _FIRST, _LOOKS_LIKE = range(100, 105)  # Ranks after `_NAMES`.
_LEAST_ROWS = 4  # Fewer rise by chance too often.
_RISING_SHARE = 0.75  # Sources that share a log are not always in order.


class Axis(NamedTuple):
    """A column of times, its unit, and how that is known."""

    name: str
    unit: str
    evidence: str


def _words(name: str) -> list[str]:
    """`T` keeps its case, since it is rather a temperature."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(name)[0])
    return [word if word == "T" else word.lower() for word in re.findall(r"[^\W_]+", parted)]


def _stem_and_unit(name: str) -> tuple[list[str], str]:
    words, unit = _words(name), split_unit(name)[1].lower()
    if not unit and words and words[-1] in UNITS and (len(words) > 1 or len(words[0]) > 1):
        unit = words.pop() if len(words) > 1 else words[0]
    return words, unit


def stated_unit(column: Column) -> tuple[str, str]:
    """The unit as the file spells it, if it does, and where."""
    if column.holds_times:
        return "s", "from its cells"
    if unit := _stem_and_unit(column.name)[1]:
        return unit, "from its name"
    return column.unit.lower(), "as the log states"


def _unit_in(text: str) -> str | None:
    """As in `ms`, or `seconds since start`."""
    words = text.split()
    return UNITS.get(words[0]) if words and (len(words) == 1 or "since" in words) else None


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.diff(values[np.isfinite(values)].astype(float))


def _rises(values: np.ndarray, share: float = _RISING_SHARE) -> bool:
    gaps = _gaps(values)
    is_full = 2 * (len(gaps) + 1) > len(values)
    return bool(is_full and len(gaps) and gaps.sum() > 0 and np.mean(gaps >= 0) >= share)


def _is_even(values: np.ndarray) -> bool:
    gaps = _gaps(values)
    return bool(len(gaps) and gaps.min() > 0 and np.ptp(gaps) <= 0.1 * gaps.mean())


def _epoch_unit(values: np.ndarray) -> str | None:
    finite = values[np.isfinite(values)].astype(float)
    if not len(finite) or np.ptp(finite) > 0.2 * finite[0]:
        return None
    low, high = _EPOCH_SECONDS
    return next((unit for unit in OPTION_UNITS if low < finite[0] * SECONDS[unit] < high), None)


def find_time(
    columns: Sequence[Column], read: Collection[int], chosen: str | None, in_file: bool = True
) -> tuple[int, bool] | None:
    """The position of the column of times, and whether it surely is that.

    `read` has the positions of the columns that the formula reads.
    """
    names = [column.name for column in columns]
    if chosen == "":
        return None
    if chosen is not None:
        for spelled in (names, [split_unit(name)[0] or "index" for name in names]):
            if (bare := chosen.lstrip("%# ")) in spelled or chosen in spelled:
                return spelled.index(chosen if chosen in spelled else bare), True
        raise InputError(
            f"There is no time column {chosen!r}. {choices(chosen, names[:NAMES_SHOWN])}"
        )
    ranks = [_rank(column, i == 0, i in read, in_file) for i, column in enumerate(columns)]
    found = [(rank, i) for i, rank in enumerate(ranks) if rank is not None]
    return (min(found)[1], min(found)[0] < _LOOKS_LIKE) if found else None


def _rank(column: Column, is_first: bool, is_read: bool, in_file: bool) -> int | None:
    """The lower, the surer that the column is the time."""
    values, (words, _), unit = column.values, _stem_and_unit(column.name), stated_unit(column)[0]
    known, name = _NAMES.split(), "_".join(words)
    if name == "t" and is_read and not _unit_in(unit):  # It may be a temperature.
        if not (_rises(values, 1) and values[0] == 0):
            return None
        return known.index(name) if _is_even(values) else _LOOKS_LIKE
    if name in known:
        return known.index(name)
    if column.holds_times and not is_read:
        return _DATES if _rises(values) or _rises(-values) else None
    if is_read or not _rises(values, _RISING_SHARE if is_first else 0.99):
        return None
    if any(map(_COUNTS.fullmatch, words)) or (unit and not _unit_in(unit) and not is_first):
        return None
    is_quantity = any(map(_QUANTITIES.fullmatch, words))
    is_short_name = (is_first or unit) and not is_quantity and _WORDS_IN_FRONT & set(words)
    if is_short_name or any(map(_TIME_WORDS.fullmatch, words)):
        return _TIME_WORD
    if is_quantity or (unit and not _unit_in(unit)):
        return None
    if unit or _epoch_unit(values):
        return _TIME_UNIT if is_first or len(values) >= 2 * _LEAST_ROWS else _LOOKS_LIKE
    gaps = _gaps(values)
    if (gaps == 1).all() or not _rises(values, 1):
        return None
    has_fractions = bool((gaps % 1).any())
    if is_first and name in ("", "unnamed_0"):  # A DataFrame's index.
        return _FIRST if has_fractions else _LOOKS_LIKE
    if len(values) < _LEAST_ROWS:
        return None
    if is_first and in_file and values[0] == 0 and gaps.max() < 1 and gaps.min() > 0:
        return _FIRST
    could_be = (is_first and np.mean(gaps > 0) > 0.5) or (has_fractions and _is_even(values))
    return _LOOKS_LIKE if could_be else None


def _part_of_a_date(column: Column) -> str | None:
    days = column.values / SECONDS["days"]
    if column.holds_times and np.all(days < 2):
        return "time of day"
    return "day" if column.holds_times and np.all(days % 1 == 0) else None


def other_part(columns: Sequence[Column], time: int) -> tuple[int, float] | None:
    """The column to add, and its unit: the date of a time of day, or ROS's `nanosec` of a `sec`."""
    for i, column in enumerate(columns):
        if {_part_of_a_date(column), _part_of_a_date(columns[time])} == {"day", "time of day"}:
            return i, 1.0
    whole = re.fullmatch(r"(.*?)(?:sec|secs|seconds)", columns[time].name, re.IGNORECASE)
    for i, column in enumerate(columns if whole else ()):
        assert whole is not None
        unit = UNITS.get(column.name.removeprefix(whole[1]).lower(), "s")
        if column.name.startswith(whole[1]) and SECONDS[unit] < 1:
            is_rest = np.all(column.values * SECONDS[unit] < 1)
            if is_rest and not (columns[time].values % 1).any():
                return i, SECONDS[unit]
    return None


def axes(clock: Clock, given: str | None) -> list[Axis]:
    """The ways to read a column of times, the likeliest first. `given` is the user's unit."""
    column = clock.column
    name, (stated, where) = column.name or "index", stated_unit(column)
    if unit := _unit_in(stated):
        return [Axis(name, unit, where)]
    if given:
        return [Axis(name, given, "as given")]
    if stated not in ("", "-", "utc", "unix", "epoch", "step", "steps"):
        raise InputError(
            f"The time column {name!r} has the unknown unit {stated!r}. "
            "Give the unit (--time-unit), or the step (--dt)."
        )
    epoch = _epoch_unit(column.values)
    likely = Axis(name, epoch or "s", "from its size, as a time since 1970" if epoch else "assumed")
    gaps = np.abs(_gaps(column.values))
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() and "step" not in stated else 0.0
    if gap * SECONDS[likely.unit] < _SLOWEST_USUAL_GAP:
        return [likely]
    smaller = OPTION_UNITS[OPTION_UNITS.index(likely.unit) + 1 :]
    others = [unit for unit in smaller if gap * SECONDS[unit] >= _FASTEST_USUAL_GAP]
    return [likely, *(Axis(name, unit, "assumed") for unit in others)]
