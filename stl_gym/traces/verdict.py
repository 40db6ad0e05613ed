"""A formula's verdict on one trace, with the reason if it fails."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from stl_gym.logic import syntax as s
from stl_gym.traces.causes import Cause, Judged
from stl_gym.traces.wording import Wording

_VALUES_SHOWN = 6


class Verdict:
    """Times are seconds on the trace's clock if there is a `dt`, and steps otherwise.

    Attributes:
        subformula: on a failure, the innermost part that is to blame.
        step, time: when that part was required to hold (or not to hold).
        decided_at: the time from which its failure was certain.
        notes: what the user should know besides.
    """

    def __init__(
        self,
        formula: s.Formula,
        judged: Judged,
        wording: Wording,
        start: float = 0.0,
        notes: Sequence[str] = (),
    ) -> None:
        self.formula, self.judged, self.dt, self.start = formula, judged, wording.dt, start
        self.notes = tuple(notes)
        self.wording = wording
        self.holds = bool(judged.truths(formula)[0])
        self.robustness = float(judged.margins(formula)[0]) + 0.0
        self.cause = cause = None if self.holds else judged.cause(formula)
        self.subformula = cause.formula if cause else None
        self.step = cause.step if cause else None
        self.time = self.time_of(cause.step) if cause else None
        self.decided_at = self.time_of(cause.decided) if cause else None

    def __bool__(self) -> bool:
        return self.holds

    def time_of(self, step: int) -> float:
        return step if self.dt is None else float(f"{self.start + step * self.dt:.15g}")

    def _moment(self, step: int) -> str:
        if self.dt is None:
            return f"step {step}"
        return f"time {self.time_of(step):.15g} s (step {step})"

    def _account(self, cause: Cause) -> str:
        text = f"at {self._moment(cause.step)}, {self.wording.blame(cause)}"
        if cause.decided > cause.step:
            return f"{text}, which is certain at {self._moment(cause.decided)}"
        scalars = list(cause.formula.scalars) if cause.formula.timeless else []
        values = [self._value(name, cause.step) for name in scalars[:_VALUES_SHOWN]]
        return f"{text}: {', '.join(values)}" if values else text

    def _value(self, name: str, step: int) -> str:
        return f"{self.wording.full(s.Proposition(name))} = {self.judged.signals[name][step]:.10g}"

    def lines(self) -> dict[str, str]:
        """The account for a reader, by label."""
        lines = {
            "Formula": self.wording.full(self.formula),
            "Verdict": "holds" if self.holds else "fails",
            "Robustness": f"{self.robustness:.10g}",
        }
        if self.cause is not None:
            lines["Cause"] = self._account(self.cause)
            if miss := self.judged.nearest_miss(self.cause):
                lines["Nearest miss"] = self._account(miss)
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
            "notes": list(self.notes),
        }

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the signals, with each sub-formula's truth beneath, to a PNG, SVG or PDF file."""
        from stl_gym.traces.truth_plot import draw

        draw(self, path)
