"""Does this recorded trace meet this formula?"""

from __future__ import annotations

import os
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stl_gym.errors import FormulaWarning, InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.collapse import empty_windows
from stl_gym.logic.parser import Document, in_time, names_in, origin_of
from stl_gym.logic.samples import read_trace
from stl_gym.logic.signal_names import split_shift
from stl_gym.logic.spec_files import naming_file, read_spec
from stl_gym.logic.text.timing import period, same_period
from stl_gym.traces.csv_files import Recording, read_csv
from stl_gym.traces.judged import Judged
from stl_gym.traces.time_column import find_time, sampling_period, unit_seconds
from stl_gym.traces.verdict import Verdict
from stl_gym.traces.wording import Wording

_NAMES_WIDTH = 160
_FILE_NAME = re.compile(r".*\.stl|\S*\.(spec|txt)", re.IGNORECASE)


def check(
    formula: str | s.Formula | os.PathLike[str],
    trace: Mapping[str, Any] | str | os.PathLike[str],
    *,
    name: str | None = None,
    params: Mapping[str, float] | None = None,
    dt: float | None = None,
    time: str | None = None,
    decimal: str | None = None,
) -> Verdict:
    """Judge a trace, and explain a failure.

    Args:
        formula: a formula, its text, or the path of a specification file.
        trace: the samples of each signal, or the path of a CSV file.
        name: which of the named formulas. The default is the last.
        params: values for the parameters of the specification.
        dt: the seconds between two samples. The default is what the trace's times show, if it has
            any. Either way bounds are then seconds.
        time: the name of the column of times, if it is not `time`, `t` or the like. "" is none.
        decimal: the CSV file's decimal mark, where its numbers leave that open.

    >>> verdict = check("G (request -> F[0,1] grant)", {"request": [0, 1, 0], "grant": [1, 0, 0]})
    >>> verdict.holds, verdict.time, str(verdict.subformula)
    (False, 1, 'F[0,1] grant')
    """
    dt = None if dt is None else period("dt", dt)
    request = _Request(formula, name, params)
    if isinstance(trace, str | os.PathLike):
        with naming_file(trace):
            recording = read_csv(trace, request.signals, time, decimal, needs_time=dt is None)
            dt, start, notes = _clock(recording, dt, request.signals, time is not None)
        samples = {"": range(recording.length), **recording.columns}
    else:
        recording, samples = _in_memory(trace, time), trace  # type: ignore[assignment]
        dt, start, notes = _clock(recording, dt, request.signals, time is not None)
    with warnings.catch_warnings(record=True, action="always", category=FormulaWarning) as caught:
        parsed = request.formula(dt)
    origin = origin_of(parsed)
    dt = origin.dt if origin and dt is None else dt
    notes += [str(warning.message) for warning in caught or ()] + request.notes()
    needed = recording.length if parsed.unbounded else parsed.horizon + 1
    if recording.first_gap and recording.first_gap[0] < needed:
        raise InputError(f"{trace}: {recording.first_gap[1]}")
    try:
        judged = Judged(*read_trace(parsed, samples))
    except InputError as error:
        if dt not in (None, 1) and "too short" in str(error):
            error.args = (f"{error} Bounds count seconds here, with samples {dt:g} s apart.",)
        raise
    notes += empty_windows(parsed, judged.length - 1)
    if recording.length > needed:
        notes.append(f"The formula reads the first {needed:,} of {recording.length:,} samples.")
    return Verdict(parsed, judged, Wording(names_in(parsed), dt), start, notes)


class _Request:
    """A formula whose signals are known, and whose bounds wait for the sampling period."""

    def __init__(self, formula: Any, name: str | None, params: Mapping[str, float] | None) -> None:
        self._given, self._name, self._params = formula, name, params
        self._is_file = isinstance(formula, os.PathLike) or _names_a_file(formula)
        self._others: tuple[str, ...] = ()
        if isinstance(formula, s.Formula):
            if name is not None or params:
                raise InputError("name and params go with a text or a file, not with a Formula.")
            signals = formula.signals
        else:
            document = self._document(None)
            signals = self._naming(document.signals, name)
            self._others = document.unused_by_last() if name is None and self._is_file else ()
            self._last = document.formula_names[-1:]
        self.signals = tuple(dict.fromkeys(split_shift(signal)[0] for signal in signals))

    def _naming(self, action: Any, *arguments: Any) -> Any:
        if not self._is_file:
            return action(*arguments)
        with naming_file(self._given):
            return action(*arguments)

    def _document(self, dt: float | None) -> Document:
        if self._is_file:
            return self._naming(read_spec, self._given, self._params, dt)
        return Document(self._given, params=self._params, dt=dt)

    def formula(self, dt: float | None) -> s.Formula:
        if not isinstance(self._given, s.Formula):
            return self._naming(self._document(dt).formula, self._name)
        return in_time(self._given, dt)

    def notes(self) -> list[str]:
        if not self._others:
            return []
        others = textwrap.shorten(", ".join(self._others), _NAMES_WIDTH, placeholder=" ...")
        return [f"Only the last formula, {self._last[0]}, was checked. --name chooses: {others}"]


def _names_a_file(text: Any) -> bool:
    if not isinstance(text, str):
        return False
    # A file that happens to be called `goal` does not hide the formula `goal`.
    is_file = not text.isidentifier() and os.path.exists(text) and not os.path.isdir(text)
    return is_file or _FILE_NAME.fullmatch(text) is not None


def _in_memory(trace: Any, time: str | None) -> Recording:
    """Just the times of a trace that is already read."""
    if not hasattr(trace, "keys"):
        raise InputError(f"A trace maps signal names to samples, got a {type(trace).__name__}.")
    keys = [key for key in trace.keys() if isinstance(key, str)]  # noqa: SIM118
    position = find_time(keys)
    name = keys[position] if time is None and position is not None else time
    if not name:
        return Recording({}, 0, None, None, None)
    try:
        times = np.asarray(trace[name])
        if times.dtype.kind in "mM":
            times = (times - times[0]) / np.timedelta64(1, "s")
        return Recording({}, 0, name, times.astype(float).reshape(len(times)), None)
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"The trace has no numbers under {name!r} to be its times.") from None


def _clock(
    recording: Recording, dt: float | None, signals: Sequence[str], chosen: bool
) -> tuple[float | None, float, list[str]]:
    """The sampling period, the time of the first sample, and what to note about them."""
    name, times = recording.time_name, recording.times
    if name is None or times is None or not len(times):
        return dt, 0.0, []
    may_be_a_signal = name == "t" and name in signals and not chosen
    try:
        shown = sampling_period(name, times)
    except InputError:
        if dt is None and not may_be_a_signal:
            raise
        ignored = f"The column {name!r} shows no even times. The rows were taken as {dt} s apart."
        return dt, 0.0, [] if may_be_a_signal else [ignored]
    if may_be_a_signal and times[0] != 0:
        return dt, 0.0, []
    if dt and shown and not same_period(dt, shown):
        return dt, 0.0, [f"The column {name!r} has steps of {shown:g}, but dt={dt:g} was used."]
    return dt or shown, float(times[0]) * unit_seconds(name), []
