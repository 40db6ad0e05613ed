"""Reads a log whose columns are arrays: a mapping, a DataFrame, or an opened file."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import signal_names
from stl_gym.logic.samples import read_signal
from stl_gym.traces import time_axis
from stl_gym.traces.formats import cells, time_cells
from stl_gym.traces.formats.long_form import LongForm
from stl_gym.traces.names import columns_of, wanted_columns
from stl_gym.traces.recording import ROWS_SAMPLED, Clock, Column, Query, Recording, names_by_order


class Table(Mapping[str, Any]):
    """Columns that are loaded when they are asked for. `head` gives a column's first values."""

    def __init__(
        self,
        names: list[str],
        load: Callable[[str], Any],
        head: Callable[[str], Any] | None = None,
    ) -> None:
        self._names, self._load = dict.fromkeys(names), load
        self.head = head or (lambda name: load(name)[:ROWS_SAMPLED])

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def read_memory(trace: Any, query: Query) -> Recording:
    """A mapping, a DataFrame of pandas or Polars, an Arrow table, or a NumPy array."""
    if isinstance(trace, np.ndarray):
        return read_array(trace, query)
    keys = getattr(trace, "column_names", getattr(trace, "columns", None))
    if (keys := trace.keys() if hasattr(trace, "keys") else keys) is None:
        raise InputError(f"A trace maps signal names to samples, got a {type(trace).__name__}.")
    sources = {str(key): key for key in keys}
    index = getattr(trace, "index", None) if hasattr(trace, "iloc") else None
    levels = {}
    for i, name in enumerate(getattr(index, "names", ())):
        assert index is not None
        if (
            name is not None or getattr(index, "step", 0) != 1
        ):  # A plain range only counts the rows.
            levels["" if name is None else str(name)] = index.get_level_values(i)
    levels = {name: values for name, values in levels.items() if name not in sources}

    def load(name: str) -> Any:
        return levels[name] if name in levels else trace[sources[name]]

    def head(name: str) -> Any:
        values = load(name)
        return getattr(values, "iloc", values)[:ROWS_SAMPLED]

    return read_table(Table([*levels, *sources], load, head), query, in_file=False)


def read_array(array: np.ndarray, query: Query) -> Recording:
    """Records with named fields, or a matrix in the order of the specification's signals."""
    if array.dtype.names:
        return read_table(Table(list(array.dtype.names), array.__getitem__), query)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"An array of shape {array.shape} is no trace.")
    matrix = array.reshape(len(array), -1)
    widths = len(query.order), len(query.order) + 1
    if matrix.shape[1] not in widths and len(matrix) in widths:  # Breach has a row for each signal.
        matrix = matrix.T
    names, note = names_by_order(matrix.shape[1], matrix[:ROWS_SAMPLED, 0], query)
    recording = read_table(Table(names, lambda name: matrix[:, names.index(name)]), query)
    recording.notes.append(note)
    return recording


def read_table(table: Table, query: Query, in_file: bool = True) -> Recording:
    names = list(table)
    if long_form := LongForm.of(names, query.signals):
        return long_form.finished(read_table(_widened(table, long_form), query, in_file))
    columns: dict[str, np.ndarray] = {}
    read: dict[str, str] = {}
    for signal in query.signals:
        root = signal_names.locate(signal, names)[0]
        if root in names:
            found = {signal: root}
        else:
            wanted = signal if columns_of(signal, names) or not columns_of(root, names) else root
            positions = wanted_columns(names, [wanted], "signal")
            found = {name: names[i] for name, i in positions.items()}
        for name, source in found.items():
            key = root if root in names else name
            columns[name] = read_signal(name, {key: _numbers(source, table[source])}, {key: None})
            read[source] = name
    length = max(map(len, columns.values()), default=0)
    heads = [head for name in names if (head := _head(name, table)) is not None]
    if length and query.time is None:  # Settings and other series may share the file.
        heads = [head for head in heads if len(head.values) >= min(length, 2)]
    used = [i for i, head in enumerate(heads) if head.name in read]
    found_time = time_axis.find_time(heads, used, query.time, in_file)
    clock = None
    if found_time is not None:
        position, sure = found_time
        times = _times(heads[position], table[heads[position].name], query)
        if part := time_axis.other_part(heads, position):
            times = times + _times(heads[part[0]], table[heads[part[0]].name], query) * part[1]
        elif heads[position].holds_times:
            times = time_cells.past_midnight(times)
        clock = Clock(heads.pop(position), times, sure)
        length = length or len(times)
    elif not length:
        length = len(table[heads[0].name]) if heads else 0
    heads = [head._replace(name=read.get(head.name, head.name)) for head in heads]
    return Recording(columns, length, clock, heads)


def _widened(table: Table, form: LongForm) -> Table:
    names = list(table)
    keys, values = (_plain(table[names[position]]) for position in (form.key, form.value))
    form.require_one_spelling(map(str, set(keys.tolist())))

    def load(name: str) -> Any:
        if name not in form.signals:
            return table[name]
        column = np.full(len(keys), np.nan)
        column[keys == name] = _numbers(name, values[keys == name])
        return column

    return Table([*names, *form.signals], load)


def _plain(values: Any) -> np.ndarray:
    """An array. pandas would give objects for dates with a zone, and for missing values."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return np.asarray(values.astype("datetime64[ns, UTC]").array.tz_localize(None))
    if hasattr(dtype, "na_value") and getattr(dtype, "kind", "O") in "biuf" and values.hasnans:
        return values.to_numpy(float, na_value=np.nan)
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    return array.astype(str) if array.dtype.kind == "S" else array


def _texts(array: np.ndarray) -> list[str]:
    def text(value: Any) -> str:
        if isinstance(value, datetime.timedelta):
            return f"{value.total_seconds()!r} s"
        return "" if str(value) in ("<NA>", "NaT") else str(value)

    return list(map(text, array.tolist()))


def _numbers(name: str, values: Any) -> Any:
    """Text such as "true" as numbers. Anything else is left to the semantics."""
    if not hasattr(values, "dtype") and not hasattr(values, "to_numpy"):
        return values
    array = _plain(values)
    if array.dtype.kind == "c":
        raise InputError(f"The signal {name!r} is complex. Record its parts apart.")
    if array.dtype.kind in "mM":
        return _seconds(array)
    if (
        array.ndim != 1
        or array.dtype.kind not in "OUT"
        or not any(isinstance(value, str) for value in array[:ROWS_SAMPLED])
    ):
        return array if array.ndim == 1 or array.dtype.kind == "O" else np.asarray(values)
    texts = _texts(array)
    try:
        known = {text: cells.number(text, ".") for text in dict.fromkeys(texts)}
    except cells.CellError as error:
        raise InputError(f"A value of the signal {name!r} {error}.") from None
    return np.array([known[text] for text in texts])


def _seconds(array: np.ndarray) -> np.ndarray:
    zero = np.datetime64(0, "s") if array.dtype.kind == "M" else np.timedelta64(0, "s")
    return (array - zero) / np.timedelta64(1, "s")


def _head(name: str, table: Table) -> Column | None:
    """None for what is no series of single values."""
    try:
        array = _plain(table.head(name))
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    if array.ndim != 1 or not len(array):
        return None
    if array.dtype.kind in "mM":
        return Column(name, _seconds(array), holds_times=True)
    if array.dtype.kind in "biuf":
        return Column(name, array.astype(float))
    return time_cells.column_head(name, _texts(array), ".") if array.dtype.kind in "OUT" else None


def _times(head: Column, values: Any, query: Query) -> np.ndarray:
    """Whole numbers stay whole, since a float cannot hold nanoseconds since 1970."""
    array = _plain(values)
    if array.dtype.kind in "mM":
        return _seconds(array)
    if array.dtype.kind in "biuf":
        return array if array.dtype.kind == "f" else array.astype(np.int64)
    reader, times = time_cells.TimeCells(), np.full(len(array), math.nan)
    for i, text in enumerate(_texts(array)):
        try:
            times[i] = reader.seconds(text, ".")
        except cells.CellError as error:
            if query.needs_time:
                raise InputError(
                    f"The trace has no numbers under {head.name!r} to be its times: "
                    f"{text[:40]!r} {error}."
                ) from None
    return times
