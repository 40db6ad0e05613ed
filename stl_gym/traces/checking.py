"""Does this recorded trace meet this formula?"""

from __future__ import annotations

import contextlib
import os
import shlex
import warnings
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from stl_gym.errors import FormulaWarning, InputError
from stl_gym.logic import dense
from stl_gym.logic import syntax as s
from stl_gym.logic.collapse import empty_windows
from stl_gym.logic.nodes import durations
from stl_gym.logic.parser import names_in, origin_of
from stl_gym.logic.samples import TooShortError, read_trace
from stl_gym.logic.semantics import Outlook, UndefinedError
from stl_gym.logic.spec_files import naming_file
from stl_gym.logic.text.timing import period, same_period
from stl_gym.traces.formats.files import read_file
from stl_gym.traces.formats.tables import read_memory
from stl_gym.traces.judged import DenselyJudged, Judged
from stl_gym.traces.recording import Query, Recording
from stl_gym.traces.request import Request
from stl_gym.traces.spacing import Spacing
from stl_gym.traces.tidying import tidied
from stl_gym.traces.time_axis import OPTION_UNITS, SECONDS, UNITS, Axis, axes
from stl_gym.traces.verdict import Verdict
from stl_gym.traces.wording import Wording

Trace = Mapping[str, Any] | str | os.PathLike[str]
_NO_VERDICT = "has no verdict"


def check(
    formula: str | s.Formula | os.PathLike[str],
    trace: Trace,
    *,
    name: str | None = None,
    params: Mapping[str, float] | None = None,
    dt: float | None = None,
    time: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
) -> Verdict:
    """Judge a trace, and explain a failure.

    Args:
        formula: a formula, its text, or the path of a specification file.
        trace: the samples of each signal, a DataFrame, or the path of a log.
        name: which of the named formulas. The default is the last.
        params: values for the parameters of the specification.
        dt: the seconds between two samples. The default is what the trace's times show, if it has
            any. Either way bounds are then seconds.
        time: the name of the column of times, if it is not found by itself. "" is none.
        decimal: the CSV file's decimal mark, where its numbers leave that open.
        time_unit: "s", "ms", "us" or "ns", where the trace does not state the unit of its times.

    >>> verdict = check("G (request -> F[0,1] grant)", {"request": [0, 1, 0], "grant": [1, 0, 0]})
    >>> verdict.holds, verdict.time, str(verdict.subformula)
    (False, 1, 'F[0,1] grant')
    """
    checker = Checker(dt, time, decimal, time_unit)
    request = Request(formula, name, params)
    return checker.judge(request, trace, checker.read(request, trace))


class Checker:
    """The options of `check` that say how to read a trace."""

    def __init__(
        self, dt: float | None, time: str | None, decimal: str | None, time_unit: str | None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', got {decimal!r}.")
        if time_unit is not None and str(time_unit).lower() not in UNITS:
            raise InputError(f"The time unit is {', '.join(OPTION_UNITS)}, got {time_unit!r}.")
        self._dt = None if dt is None else period("dt", dt)
        self._time, self._decimal, self._unit = (
            time,
            decimal,
            time_unit and UNITS[time_unit.lower()],
        )

    def read(self, request: Request, trace: Trace) -> Recording:
        query = Query(request.signals, request.order, self._time, self._decimal, not self._dt)
        with _naming(trace):
            recording = read_file(trace, query) if _is_path(trace) else read_memory(trace, query)
            clock = recording.clock
            if clock is None and self._unit and not self._dt:
                raise InputError(
                    "A time unit is given, but no time column was found: name it (--time)."
                )
            if clock is not None and not clock.sure and self._unit:
                recording.clock = clock = clock._replace(sure=True)
            if clock is None and not (self._dt or recording.absent):
                return recording  # Without times, an empty cell is a lost value.
            if self._dt or clock is None:
                return tidied(recording, False, request.bounded)
            return tidied(recording, True, request.bounded) if clock.sure else recording

    def judge(self, request: Request, trace: Trace, recording: Recording) -> Verdict:
        try:
            if self._dt or recording.clock is None:
                return self._by_rows(request, recording)
            with _naming(trace):
                readings = axes(recording.clock, self._unit)
            if recording.clock.sure and len(readings) == 1:
                return self._by_times(request, recording, readings[0])
            return self._despite_doubt(request, trace, recording, readings)
        except UndefinedError:
            if recording.gaps:
                raise InputError(
                    f"{trace}: " * _is_path(trace) + next(iter(recording.gaps.values()))
                ) from None
            raise

    def _despite_doubt(
        self, request: Request, trace: Trace, recording: Recording, readings: list[Axis]
    ) -> Verdict:
        """The likeliest reading's verdict, if no other that suits the formula gives another."""
        assert recording.clock is not None
        sure, name = recording.clock.sure, readings[0].name

        def outcome(axis: Axis | None) -> Verdict | InputError:
            try:
                if axis is None:
                    return self._by_rows(request, recording)
                timed = recording if sure else tidied(recording, True, request.bounded)
                return self._by_times(request, timed, axis)
            except InputError as error:
                return error

        likeliest, *others = readings if sure else [None, *readings]
        first, bound = outcome(likeliest), request.shortest_bound()
        outcomes = {axis: _said(outcome(axis)) for axis in others if axis and bound is not None}
        rivals = {axis: said for axis, said in outcomes.items() if said != _NO_VERDICT}
        gap = Spacing(recording.clock.times).mean_gap * SECONDS[readings[0].unit] if sure else 0
        if not rivals and bound is not None and bound < gap:
            rivals = outcomes  # A window that ends between two samples speaks against the unit.
        for axis, said in rivals.items():
            if said != _said(first):
                one = f"in {readings[0].unit}" if sure else "with bounds in rows"
                advice = "Give the unit of the times with --time-unit s|ms|us|ns (time_unit=)."
                if not sure:
                    advice = f'Say which with --time {shlex.quote(name)}, or --time "" for rows.'
                with _naming(trace):
                    raise InputError(
                        f"The verdict depends on how the column {name!r} is read: {one} the "
                        f"formula {_said(first)}, and as times in {axis.unit} it {said}. {advice}"
                    )
        if isinstance(first, InputError):
            raise first
        if rivals:
            first.notes += (
                f"The column {name!r} may hold times in {next(iter(rivals)).unit}. That would not "
                "change the verdict, but maybe the robustness. --time and --time-unit settle it.",
            )
        return first

    def _by_rows(self, request: Request, recording: Recording) -> Verdict:
        """With `dt`, or with bounds that count rows."""
        dt, clock, notes = self._dt, recording.clock, []
        if dt and clock is not None and clock.sure and len(clock.times) > 1:
            name, shown = clock.column.name, None
            with contextlib.suppress(InputError):
                axis, spacing = axes(clock, self._unit)[0], Spacing(clock.times)
                if np.isfinite(clock.times).all():
                    shown = spacing.period(SECONDS[axis.unit], roughly=True)
            if shown and same_period(dt, shown):
                return _evenly(request, recording, dt, axis, spacing.first * SECONDS[axis.unit])
            notes.append(
                f"The column {name!r} has steps of {shown:g}, but dt={dt:g} was used."
                if shown
                else f"The column {name!r} shows no even times. Rows were taken as {dt} s apart."
            )
        return _evenly(request, recording, dt, None, 0.0, notes)

    def _by_times(self, request: Request, recording: Recording, axis: Axis) -> Verdict:
        assert recording.clock is not None
        spacing, unit = Spacing(recording.clock.times), SECONDS[axis.unit]
        start, notes = spacing.first * unit, []
        if self._unit not in (None, axis.unit):
            notes.append(f"The trace states its unit, {axis.unit}, so {self._unit} was not used.")
        if (dt := spacing.period(unit)) or recording.length == 1:
            return _evenly(request, recording, dt, axis, start, notes)
        rough_dt, timeline = spacing.period(unit, roughly=True), spacing.timeline(unit)
        del spacing
        try:
            return _densely(request, recording, timeline, axis, start, notes)
        except TooShortError:
            if rough_dt is None:
                raise
            # Its last sample is the one that the formula asks for, and came a little early.
            return _evenly(request, recording, rough_dt, axis, start, notes)


def _is_path(trace: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(trace, str | os.PathLike)


def _naming(trace: Any) -> contextlib.AbstractContextManager[None]:
    return naming_file(trace) if _is_path(trace) else contextlib.nullcontext()


def _said(outcome: Verdict | InputError) -> str:
    return _NO_VERDICT if isinstance(outcome, InputError) else "holds" if outcome else "fails"


def _parsed(request: Request, dt: float | None, is_dense: bool) -> tuple[s.Formula, list[str]]:
    with warnings.catch_warnings(record=True, action="always", category=FormulaWarning) as caught:
        formula = request.formula(dt, is_dense)
    return formula, [str(warning.message) for warning in caught or ()] + request.notes()


def _evenly(
    request: Request,
    recording: Recording,
    dt: float | None,
    axis: Axis | None,
    start: float,
    notes: list[str] | None = None,
) -> Verdict:
    formula, told = _parsed(request, dt, False)
    notes = [*recording.notes, *(notes or ()), *told]
    origin = origin_of(formula)
    dt = origin.dt if origin and dt is None else dt
    try:
        judged = Judged(*read_trace(formula, {"": range(recording.length), **recording.columns}))
    except TooShortError as error:
        if dt not in (None, 1):
            error.args = (f"{error} Bounds count seconds here, with samples {dt:g} s apart.",)
        raise
    notes += empty_windows(formula, judged.length - 1)
    if recording.length > judged.length:
        notes.append(
            f"The formula reads the first {judged.length:,} of {recording.length:,} samples."
        )
    return Verdict(formula, judged, Wording(names_in(formula), dt), start, notes, axis)


def _densely(
    request: Request,
    recording: Recording,
    timeline: dense.Timeline,
    axis: Axis,
    start: float,
    notes: list[str],
) -> Verdict:
    formula, told = _parsed(request, None, True)
    notes = [*recording.notes, *notes, *told]
    judged = DenselyJudged(*dense.read_trace(formula, recording.columns, timeline), timeline)
    span, (picoseconds, rows) = timeline.end * timeline.tick, durations.split(formula.horizon)
    reach = judged.reach(formula, 0)
    if reach > judged.last or (rows and picoseconds and _is_open(judged, formula)):
        raise TooShortError(
            f"The trace is too short to decide: the formula needs {picoseconds / 1e12:.12g} s"
            f"{f' and {rows} more sample(s)' * (rows > 0)}, "
            f"and the times cover {span / 1e12:.12g} s."
        )
    notes += empty_windows(formula, span * durations.PICOSECOND)
    if not formula.unbounded and (read := judged.row(reach) + 1) < recording.length:
        notes.append(f"The formula reads the first {read:,} of {recording.length:,} samples.")
    return Verdict(formula, judged, Wording(names_in(formula), None), start, notes, axis)


def _is_open(judged: Judged, formula: s.Formula) -> bool:
    """Steps and seconds add up to a time that depends on their order."""
    views = (Outlook(hopeful, False) for hopeful in (True, False))
    return len({bool(judged.at(judged.truths(formula, view), 0)) for view in views}) > 1
