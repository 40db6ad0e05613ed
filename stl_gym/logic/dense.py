"""The semantics in dense time: a signal keeps its value until its next sample.

Time is counted in whole *ticks*, which are far shorter than a recorder can resolve. So the meaning
is that of `semantics` on a very fine grid, and only the changes of a value are stored.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic import dense_loops, samples, semantics
from stl_gym.logic import syntax as s
from stl_gym.logic.nodes import durations
from stl_gym.logic.semantics import Evaluator, Outlook
from stl_gym.logic.signal_names import split_shift


class Steps(NamedTuple):
    """A value that changes at the ticks `starts`, of which the first is 0."""

    starts: np.ndarray
    values: np.ndarray

    def at(self, ticks: Any) -> Any:
        return self.values[np.searchsorted(self.starts, ticks, "right") - 1]

    def opposite(self) -> Steps:
        return Steps(self.starts, semantics.opposite(self.values))

    def merged(self) -> Steps:
        """Without the starts at which nothing changes, if that saves much."""
        changes = np.append(True, self.values[1:] != self.values[:-1])
        if 2 * np.count_nonzero(changes) > len(changes):
            return self
        return Steps(self.starts[changes], self.values[changes])


class Timeline(NamedTuple):
    """The tick of each sample, rising from 0, and the picoseconds in a tick."""

    ticks: np.ndarray
    tick: int

    @property
    def end(self) -> int:
        return int(self.ticks[-1])

    def row(self, ticks: Any) -> Any:
        """The latest sample at or before each tick, or else the first."""
        return np.maximum(np.searchsorted(self.ticks, ticks, "right") - 1, 0)

    def window(self, formula: Any) -> tuple[int, int] | None:
        """An operator's bounds in ticks, or None if they count samples."""
        bounds = formula.start, formula.end
        if any(0 < bound < durations.PICOSECOND for bound in bounds):
            return None
        longest = (self.end + 1) * self.tick
        near, far = (
            longest if bound == s.UNBOUNDED else min(durations.split(bound)[0], longest)
            for bound in bounds
        )
        # A value lasts beyond the time of its sample, so it is all one whether the earlier end of
        # a window is open or closed.
        half = self.tick // 2
        if isinstance(formula, s.PastWindow | s.Since):
            near, far = -(-near // self.tick), (far + half) // self.tick
        else:
            near, far = (near + half) // self.tick, far // self.tick
        return near, max(near, far)


def read_trace(
    formula: s.Formula, trace: Mapping[str, Any], timeline: Timeline
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each scalar of the formula at the ticks at which one may change, and those ticks."""
    arrays = samples.read_arrays(formula, trace, len(timeline.ticks))
    shifts = {durations.split(split_shift(name)[1]) for name in formula.signals}
    delays = {early: min(-early // timeline.tick, timeline.end + 1) for early, _ in shifts}
    grid = timeline.ticks
    for delay in filter(None, delays.values()):
        later = timeline.ticks + delay
        grid = np.union1d(grid, later[later <= timeline.end])

    def on_grid(name: str) -> np.ndarray:
        base, shift = split_shift(name)
        if grid is timeline.ticks and not shift:
            return arrays[base]
        early, rows = durations.split(shift)
        return arrays[base][np.clip(timeline.row(grid - delays[early]) + rows, 0, len(grid) - 1)]

    return samples.read_scalars(formula, on_grid, len(grid)), grid


class DenseEvaluator(Evaluator):
    """Gives `Steps`. `measure` gives a predicate's values at the ticks of `grid`."""

    def __init__(
        self, measure: Callable[[Any, bool | None], Any], grid: np.ndarray, timeline: Timeline
    ) -> None:
        super().__init__(measure, len(grid))
        self._grid, self._timeline = grid, timeline

    def predicate(self, formula: Any, outlook: Outlook) -> Steps:
        return Steps(self._grid, super().predicate(formula, outlook)).merged()

    def derived(self, formula: Any, outlook: Outlook, known: dict[Any, Any]) -> Steps:
        if not isinstance(formula, s.Edge):
            return super().derived(formula, outlook, known)
        now = formula.operand if isinstance(formula, s.Rise) else s.Not(formula.operand)
        instant = self._timeline.tick * durations.PICOSECOND
        return self(s.And((now, s.Not(s.Once(now, instant, instant)))), outlook, known)

    def operator(self, formula: Any, operands: Iterable[Steps], outlook: Outlook) -> Steps:
        if not hasattr(formula, "start"):
            return self._connective(formula, operands)
        hopeful = bool(outlook.hopeful)
        if (window := self._timeline.window(formula)) is None:
            ticks = self._timeline.ticks
            sampled = (operand.at(ticks) for operand in operands)
            values = super().operator(formula, sampled, outlook._replace(hopeful=hopeful))
            return Steps(ticks, values).merged()
        near, far = window
        if isinstance(formula, s.Span):
            left, right = operands
            if isinstance(formula, s.Since):
                return self._since(left, right, near, far)
            return self._until(left, right, near, far, hopeful and not formula.runs_to_the_end)
        (operand,), every = operands, isinstance(formula, s.Always | s.Historically)
        if isinstance(formula, s.PastWindow):
            return self._over(operand, -far, -near, every, every)
        return self._over(operand, near, far, every, every if formula.runs_to_the_end else hopeful)

    def _connective(self, formula: s.Formula, operands: Iterable[Steps]) -> Steps:
        if isinstance(formula, s.Not):
            return next(iter(operands)).opposite()
        join = functools.partial(_joined, lambda *values: formula.combine(iter(values)))
        return functools.reduce(join, operands)

    def _over(self, steps: Steps, first: int, last: int, every: bool, outside: bool) -> Steps:
        """The least or the greatest value in a window. Beyond the trace it is `outside`."""
        end, (starts, values) = self._timeline.end, steps
        beyond = np.inf if outside else -np.inf
        starts = np.concatenate([[-end - 2], starts, [end + 1]])
        padded = np.concatenate([[beyond], values, [beyond]])
        if not every:
            np.negative(padded, out=padded)
        loop = dense_loops.window_minimum
        starts, padded = dense_loops.run(loop, len(starts), starts, padded, first, last, end)
        if not every:
            np.negative(padded, out=padded)
        return Steps(starts, padded > 0 if values.dtype == bool else padded)

    def _until(self, left: Steps, right: Steps, near: int, far: int, hopeful: bool) -> Steps:
        def ever(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            left, right = (semantics.padded(one, 1, hopeful) for one in (left, right))
            return semantics.until(left, right, 0, s.UNBOUNDED)[:-1]

        # If `left` lasts until some `right`, it does until the first.
        in_time = self._over(right, 0, far - near, False, hopeful)
        steps = _joined(semantics.both, _joined(ever, left, right), in_time)
        if near == 0:
            return steps
        late = self._over(steps, near, near, True, hopeful)
        return _joined(semantics.both, late, self._over(left, 0, near - 1, True, hopeful))

    def _since(self, left: Steps, right: Steps, near: int, far: int) -> Steps:
        ever = functools.partial(semantics.since, start=0, end=s.UNBOUNDED)
        in_time = self._over(right, near - far, 0, False, False)
        steps = _joined(semantics.both, _joined(ever, left, right), in_time)
        if near == 0:
            return steps
        early = self._over(steps, -near, -near, True, False)
        return _joined(semantics.both, early, self._over(left, 1 - near, 0, True, True))


def _joined(join: Callable[..., np.ndarray], left: Steps, right: Steps) -> Steps:
    if left.starts is right.starts:
        return Steps(left.starts, join(left.values, right.values)).merged()
    size = len(left.starts) + len(right.starts)
    starts, lefts, rights = dense_loops.run(dense_loops.merge, size, left.starts, right.starts)
    return Steps(starts, join(left.values[lefts], right.values[rights])).merged()
