"""A formula's verdict on one trace, with the reason if it fails."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any

from stl_gym.logic import syntax as s
from stl_gym.traces.causes import Cause, find_cause, nearest_miss, open_obligations
from stl_gym.traces.judged import DenselyJudged, Judged
from stl_gym.traces.time_axis import Axis
from stl_gym.traces.wording import Wording

_VALUES_SHOWN = 6
_LARGE_TIME = 1e8  # Seconds, as since 1970. A float still holds its microseconds.


class Verdict:
    """Times are seconds on the trace's clock if it has one or there is a `dt`, and steps otherwise.

    Attributes:
        subformula: on a failure, the innermost part that is to blame.
        step, time: when that part was required to hold (or not to hold). A step is a row's number.
        decided_at: the time from which its failure was certain.
        open_obligations: the samples near the end that an unbounded operator passed over.
        time_axis, time_unit: the column of times and its unit, if one was used.
        dense: whether the times were uneven, so that windows were real intervals.
        notes: what the user should know besides.
    """

    def __init__(
        self,
        formula: s.Formula,
        judged: Judged,
        wording: Wording,
        start: float = 0.0,
        notes: Sequence[str] = (),
        axis: Axis | None = None,
    ) -> None:
        self.formula, self.judged, self.dt, self.start = formula, judged, wording.dt, start
        self.notes, self.wording, self._axis = tuple(notes), wording, axis
        self.time_axis = axis.name if axis else None
        self.time_unit = axis.unit if axis else None
        self.dense = isinstance(judged, DenselyJudged)
        self.outlook = outlook = judged.outlook(formula)
        if outlook.undefined is not None:
            self.notes += ("Some values are NaN or missing. The verdict does not depend on them.",)
        self.holds = bool(judged.at(judged.truths(formula, outlook), 0))
        self.robustness = float(judged.at(judged.margins(formula, outlook), 0)) + 0.0
        self.cause = cause = None if self.holds else find_cause(judged, formula, outlook)
        self.subformula = cause.formula if cause else None
        self.step = judged.row(cause.step) if cause else None
        self.time = self.time_of(cause.step) if cause else None
        self.decided_at = self.time_of(cause.decided) if cause else None

    def __bool__(self) -> bool:
        return self.holds

    @functools.cached_property
    def open_obligations(self) -> int:
        return open_obligations(self.judged, self.formula, self.outlook)

    @property
    def moment_seconds(self) -> float | None:
        """The length of a step, or in dense time that of a tick."""
        judged = self.judged
        return judged.timeline.tick / 1e12 if isinstance(judged, DenselyJudged) else self.dt

    def time_of(self, step: int) -> float:
        if self.moment_seconds is None:
            return step
        seconds = step * self.moment_seconds
        # Rounding hides the ticks that part repeated times, and the noise of floats.
        time = self.start + (round(seconds, 9) if self.dense and seconds > 1e-6 else seconds)
        return round(time, 6) if time > _LARGE_TIME else float(f"{time:.15g}")

    def _moment(self, step: int) -> str:
        if self.moment_seconds is None:
            return f"step {step}"
        return (
            f"time {repr(self.time_of(step)).removesuffix('.0')} s (step {self.judged.row(step)})"
        )

    @property
    def timing(self) -> str:
        """What the bounds were measured in."""
        if self._axis is None and self.dt is None:
            return "no time axis, so bounds count rows"
        if self._axis is None:
            return f"rows are taken as {self.dt:g} s apart"
        axis = f"{self._axis.name!r} in {self._axis.unit} ({self._axis.evidence})"
        if self.dense:
            return f"{axis}; uneven, so each value is held until the next sample (dense time)"
        return f"{axis}; even, {self.dt:g} s apart" if self.dt else axis

    def _account(self, cause: Cause) -> str:
        text = f"at {self._moment(cause.step)}, {self.wording.blame(cause)}"
        if cause.decided > cause.step:
            return f"{text}, which is certain at {self._moment(cause.decided)}"
        scalars = list(cause.formula.scalars.items()) if cause.formula.timeless else []
        values = [self._value(*one, cause.step) for one in scalars[:_VALUES_SHOWN]]
        return f"{text}: {', '.join(values)}" if values else text

    def _value(self, name: str, node: s.Node, step: int) -> str:
        value = self.judged.at(self.judged.signal(name), step)
        return f"{self.wording.full(node)} = {value:.10g}"

    def lines(self) -> dict[str, str]:
        """The account for a reader, by label."""
        lines = {
            "Formula": self.wording.full(self.formula),
            "Verdict": "holds" if self.holds else "fails",
            "Robustness": f"{self.robustness:.10g}",
        }
        if self.cause is not None:
            lines["Cause"] = self._account(self.cause)
            if miss := nearest_miss(self.judged, self.cause):
                lines["Nearest miss"] = self._account(miss)
        lines["Time"] = self.timing
        if self.formula.unbounded:
            count = self.open_obligations
            lines["Open"] = f"{count:,} obligation{'s' * (count != 1)} still open at the end"
        return lines

    def __str__(self) -> str:
        lines = [f"{label}: {text}" for label, text in self.lines().items()]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        cause = f", cause={self._account(self.cause)!r}" if self.cause else ""
        return f"Verdict(holds={self.holds}, robustness={self.robustness}{cause})"

    def to_dict(self) -> dict[str, Any]:
        cause = self.cause
        return {
            "holds": self.holds,
            "robustness": self.robustness,
            "formula": self.wording.full(self.formula),
            "dt": self.dt,
            "subformula": cause and self.wording.full(cause.formula),
            "time": self.time,
            "step": self.step,
            "decided_at": self.decided_at,
            "cause": cause and self._account(cause),
            "open_obligations": self.open_obligations,
            "time_axis": self.time_axis,
            "time_unit": self.time_unit,
            "dense": self.dense,
            "timing": self.timing,
            "notes": list(self.notes),
        }

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the signals, with each sub-formula's truth beneath, to a PNG, SVG or PDF file."""
        from stl_gym.traces.truth_plot import draw

        draw(self, path)
