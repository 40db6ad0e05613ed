"""What is asked of a log, and what a reader of any format gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError

ROWS_SAMPLED = 2000
"""The first rows, from which the form of a log is learned."""


class Query(NamedTuple):
    signals: tuple[str, ...]
    order: tuple[str, ...] = ()
    """The signals as the specification lists them, for a log that has no names."""
    time: str | None = None
    decimal: str | None = None
    needs_time: bool = True


class Column(NamedTuple):
    """The head of a column."""

    name: str
    values: np.ndarray
    """NaN where a cell is no number or time."""
    unit: str = ""
    """From a line of units."""
    holds_times: bool = False
    """Its cells are dates or durations, whose values are seconds."""


class Clock(NamedTuple):
    """A column of times."""

    column: Column
    times: np.ndarray
    sure: bool = True
    """False if it only looks like one."""


@dataclass
class Recording:
    columns: dict[str, np.ndarray]
    length: int
    clock: Clock | None = None
    heads: Sequence[Column] = ()
    """Of all the columns but the time, those of `columns` under the names that they have there."""
    gaps: Mapping[str, str] = field(default_factory=dict)
    """For a column with missing values, which are NaN, a message about the first."""
    absent: Mapping[str, np.ndarray] | None = None
    """For each column, the rows of other sources, if the format tells them."""
    notes: list[str] = field(default_factory=list)


def enforce_size(rows: int, columns: int) -> None:
    limits.enforce("TRACE_SAMPLES", rows, "the number of rows")
    limits.enforce("TRACE_VALUES", rows * columns, "the number of values to read")


def names_by_order(width: int, first: np.ndarray, query: Query) -> tuple[list[str], str]:
    """Names for columns that have none, and a note that says so. `first` has the first one."""
    order = list(query.order)
    if not order or not set(query.signals) <= set(order):
        raise InputError(
            "There is no header: put a line with the signals' names above the data, or list the "
            "columns after the time in the specification, as in 'signal x, y'."
        )
    lacks_one = width == len(order) > 1 and np.all(np.diff(first) > 0)  # It has times.
    if lacks_one or width not in (len(order), len(order) + 1):
        raise InputError(
            f"There is no header, and there are {width} columns. The specification lists "
            f"{', '.join(order)}: they should follow in that order, after the time."
        )
    names = ["time" + "_" * ("time" in order)] * (width - len(order)) + order
    return names, f"There is no header, so the columns were taken as {', '.join(names)}."
