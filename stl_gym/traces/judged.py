"""The values of any formula on one trace, at each *moment*: a step, or a tick of dense time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stl_gym.logic import semantics
from stl_gym.logic import syntax as s
from stl_gym.logic.dense import DenseEvaluator, Steps, Timeline
from stl_gym.logic.nodes import durations
from stl_gym.logic.semantics import Evaluator, Outlook, UndefinedError

_KEPT_BYTES = 200_000_000  # Of truths, for the sub-formulas that are looked at again.
_PLAIN = Outlook()
Bounded = s.Window | s.PastWindow | s.Until


class Judged:
    """A trace of `length` evenly spaced samples of each scalar. A series is an array."""

    def __init__(self, signals: Mapping[str, np.ndarray], length: int) -> None:
        self.signals, self.length = signals, length
        truth = self._evaluator(lambda one, undefined: one.truth(signals, undefined))
        self._margin = self._evaluator(lambda one, undefined: one.margin(signals, undefined))
        self._truths = truth.remembering(max(_KEPT_BYTES // length, 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Judged, (self.signals, self.length)

    def _evaluator(self, measure: Callable[[Any, bool | None], Any]) -> Evaluator:
        return Evaluator(measure, self.length)

    def truths(self, formula: s.Formula, outlook: Outlook = _PLAIN) -> Any:
        return self._truths(formula, outlook)

    def margins(self, formula: s.Formula, outlook: Outlook = _PLAIN) -> Any:
        return self._margin(formula, outlook)

    def outlook(self, formula: s.Formula) -> Outlook:
        """The outlook to judge a whole formula with. Raises if a NaN can matter."""

        def at_start(measure: str, undefined: bool | None) -> Any:
            series = self.truths if measure == "truth" else self.margins
            return self.at(series(formula, Outlook(None, undefined)), 0)

        try:
            at_start("truth", None)
        except UndefinedError as error:
            return Outlook(None, semantics.stand_in(formula, self.signals, at_start, error))
        return _PLAIN

    @property
    def last(self) -> int:
        return self.length - 1

    def row(self, moment: int) -> int:
        """The sample that is in force."""
        return moment

    def at(self, series: Any, moments: Any) -> Any:
        return series[moments]

    def at_samples(self, series: Any) -> np.ndarray:
        return series

    def signal(self, name: str) -> Any:
        return self.signals[name]

    def changes(self, series: Any, times: range) -> Any:
        """The moments worth looking at, as an index for `at`, and as a sequence."""
        return slice(times.start, times.stop), times

    def first(self, series: Any, truth: bool, times: range) -> int | None:
        index, moments = self.changes(series, times)
        found = self.at(series, index) == truth
        return int(moments[int(found.argmax())]) if found.any() else None

    def extremes(self, series: Any, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value from each of `firsts` to the next."""
        return np.fmin.reduceat(series, firsts), np.fmax.reduceat(series, firsts)

    def window(self, formula: Bounded, moment: int) -> range:
        """The moments of the trace that an operator speaks of."""
        return _window(formula, moment, formula.start, formula.end, self.last)

    def decided(self, formula: s.Formula, moment: int) -> int:
        """The moment by which a formula's value is certain."""
        return self.last if formula.unbounded else min(moment + formula.horizon, self.last)


class DenselyJudged(Judged):
    """A trace whose scalars are given at the ticks of `grid`. A series is `Steps`."""

    def __init__(
        self, signals: Mapping[str, np.ndarray], grid: np.ndarray, timeline: Timeline
    ) -> None:
        self.grid, self.timeline = grid, timeline
        super().__init__(signals, len(timeline.ticks))

    def __reduce__(self) -> tuple[Any, ...]:
        return DenselyJudged, (self.signals, self.grid, self.timeline)

    def _evaluator(self, measure: Callable[[Any, bool | None], Any]) -> Evaluator:
        return DenseEvaluator(measure, self.grid, self.timeline)

    @functools.cached_property
    def last(self) -> int:
        return self.timeline.end

    def row(self, moment: int) -> int:
        return int(self.timeline.row(moment))

    def at(self, series: Steps, moments: Any) -> Any:
        return series.at(moments)

    def at_samples(self, series: Steps) -> np.ndarray:
        return series.at(self.timeline.ticks)

    def signal(self, name: str) -> Steps:
        return Steps(self.grid, self.signals[name])

    def changes(self, series: Steps, times: range) -> Any:
        first, stop = np.searchsorted(series.starts, [times.start + 1, times.stop])
        moments = np.append(times.start, series.starts[first:stop])[: len(times)]
        return moments, moments

    def extremes(self, series: Steps, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces = np.searchsorted(series.starts, firsts, "right") - 1
        low, high = super().extremes(series.values, pieces)
        at_the_end = series.at(np.append(firsts[1:] - 1, self.last))
        return np.fmin(low, at_the_end), np.fmax(high, at_the_end)

    def window(self, formula: Bounded, moment: int) -> range:
        if ticks := self.timeline.window(formula):
            return _window(formula, moment, *ticks, self.last)
        rows = _window(formula, self.row(moment), formula.start, formula.end, self.length - 1)
        starts = self.timeline.ticks
        return range(starts[rows[0]], starts[rows[-1]] + 1) if rows else rows

    def reach(self, formula: s.Formula, moment: int) -> int:
        """The last moment that the bounded operators look at. It may lie after the end."""
        picoseconds, rows = durations.split(formula.horizon)
        moment += picoseconds // self.timeline.tick
        if rows <= 0 or moment > self.last:
            return moment
        row = self.row(moment) + rows
        return int(self.timeline.ticks[row]) if row < self.length else self.last + 1

    def decided(self, formula: s.Formula, moment: int) -> int:
        return self.last if formula.unbounded else min(self.reach(formula, moment), self.last)


def _window(formula: Bounded, now: int, near: int, far: int, last: int) -> range:
    if isinstance(formula, s.PastWindow):
        return range(max(now - far, 0), now - near + 1)
    return range(now + near, min(now + far, last) + 1)
