"""Finds the sub-formula, and the time, that made a formula fail."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stl_gym.logic import semantics
from stl_gym.logic import syntax as s

_KEPT_BYTES = 200_000_000  # Of truths, for the sub-formulas that are looked at again.


class Cause(NamedTuple):
    """At `step`, `formula` is not `wanted`. That is certain at the step `decided`."""

    formula: s.Formula
    wanted: bool
    step: int
    decided: int
    within: tuple[s.Formula, ...] = ()
    """The formulas around it, from the outermost."""


class Judged:
    """The truth of any formula, at each time, on a trace of `length` samples of each scalar."""

    def __init__(self, signals: Mapping[str, np.ndarray], length: int) -> None:
        self.signals, self.length = signals, length
        self.truths = functools.lru_cache(_KEPT_BYTES // length)(self._truths)

    def __reduce__(self) -> tuple[type[Judged], tuple[Mapping[str, np.ndarray], int]]:
        return Judged, (self.signals, self.length)

    def _truths(self, formula: s.Formula) -> np.ndarray:
        if formula.parts:
            return formula.combine(self.truths)
        return np.broadcast_to(formula.truth(self.signals), self.length)

    def margins(self, formula: s.Formula) -> np.ndarray:
        return semantics.series(formula, lambda part: part.margin(self.signals), self.length)

    def cause(self, formula: s.Formula, step: int = 0, wanted: bool = True) -> Cause:
        """The innermost part that is alone to blame. Of several, the one that is known first."""
        inner = self._blamed(formula, step, wanted)
        if inner is not None:
            return inner._replace(within=(formula, *inner.within))
        decided = self.length - 1 if formula.unbounded else step + formula.horizon
        return Cause(formula, wanted, step, decided)

    def _blamed(self, formula: s.Formula, step: int, wanted: bool) -> Cause | None:
        match formula:
            case s.Not(operand):
                return self.cause(operand, step, not wanted)
            case s.Implies(left, right):
                return self.cause(right, step) if wanted else None
            case s.Junction(operands) if isinstance(formula, s.And) == wanted:
                wrong = [part for part in operands if self.truths(part)[step] != wanted]
                causes = (self.cause(part, step, wanted) for part in wrong)
                return min(causes, key=lambda cause: cause.decided)
            case s.Junction(operands):  # As in `not request or F grant`.
                temporal = [part for part in operands if not part.timeless]
                return self.cause(temporal[0], step, wanted) if len(temporal) == 1 else None
            case s.Window(operand) | s.PastWindow(operand):
                times = self._window(formula, step)
                every = isinstance(formula, s.Always | s.Historically)
                if times and (every == wanted or formula.start == formula.end):
                    return self.cause(operand, self._first(operand, not wanted, times), wanted)
            case s.Until(left, right):
                times = self._window(formula, step)
                if not wanted:
                    return self.cause(right, self._first(right, True, times), False)
                if not self.truths(left)[step : times.stop - 1].all():
                    return self.cause(left, self._first(left, False, range(step, times.stop)))
            case s.Unless(left, _, _, end) if wanted:
                return self._blamed(s.Always(left, 0, end), step, wanted)
            case s.Release():
                return self._blamed(formula.expanded, step, wanted)
        return None

    def _window(self, formula: s.Window | s.PastWindow | s.Until, step: int) -> range:
        if isinstance(formula, s.PastWindow):
            return range(max(step - formula.end, 0), step - formula.start + 1)
        last = min(step + formula.end, self.length - 1 - max(p.horizon for p in formula.parts))
        return range(step + formula.start, last + 1)

    def _first(self, formula: s.Formula, truth: bool, times: range) -> int:
        return times.start + int(np.argmax(self.truths(formula)[times.start : times.stop] == truth))

    def nearest_miss(self, cause: Cause) -> Cause | None:
        """For a goal that was never met: what was wrong at the time when it came nearest."""
        formula = cause.formula
        if not isinstance(formula, s.Window | s.PastWindow | s.Until):
            return None
        goal, times = formula.parts[-1], self._window(formula, cause.step)
        if not times:
            return None
        promise = self._promise(goal, cause.wanted)[times.start : times.stop]
        margins = self.margins(goal)[times.start : times.stop] * (1 if cause.wanted else -1)
        if not promise.any() and np.isinf(margins).all():
            return None
        best = np.flatnonzero(promise == promise.max())
        return self.cause(goal, times.start + int(best[margins[best].argmax()]), cause.wanted)

    def _promise(self, formula: s.Formula, wanted: bool) -> np.ndarray:
        """How many of a goal's parts hold at each time. Boolean signals have no margin to go by."""
        count = self.length - formula.horizon
        match formula:
            case s.Not(operand):
                return self._promise(operand, not wanted)
            case s.Junction(operands) if (
                isinstance(formula, s.And) == wanted and not formula.timeless
            ):
                # What must hold now comes first: F (a and F b) gets nowhere without a.
                weights = [len(operands) if part.timeless else 1 for part in operands]
                met = [self.truths(part)[:count] == wanted for part in operands]
                return sum(map(np.multiply, map(np.int32, weights), met), np.zeros(count, np.int32))
            case s.Window(operand, 0) if isinstance(formula, s.Always) == wanted:
                return self.truths(operand)[:count] == wanted
        return np.zeros(count, bool)
