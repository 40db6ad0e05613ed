"""Finds the sub-formula, and the time, that made a formula fail, and what was left open."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic import syntax as s
from stl_gym.logic.semantics import Outlook
from stl_gym.traces.judged import Judged


class Cause(NamedTuple):
    """At the moment `step`, `formula` is not `wanted`. That is certain at the moment `decided`."""

    formula: s.Formula
    wanted: bool
    step: int
    decided: int
    within: tuple[s.Formula, ...] = ()
    """The formulas around it, from the outermost."""
    outlook: Outlook = Outlook()


def find_cause(
    judged: Judged, formula: s.Formula, outlook: Outlook, step: int = 0, wanted: bool = True
) -> Cause:
    """The innermost part that is alone to blame. Of several, the one that is known first."""
    inner = _blamed(judged, formula, outlook, step, wanted)
    if inner is not None:
        return inner._replace(within=(formula, *inner.within))
    return Cause(formula, wanted, step, judged.decided(formula, step), (), outlook)


def _blamed(
    judged: Judged, formula: s.Formula, outlook: Outlook, step: int, wanted: bool
) -> Cause | None:
    parts = list(zip(formula.parts, formula.outlooks(outlook), strict=True))

    def first_wrong(part: tuple[s.Formula, Outlook], times: range) -> Cause | None:
        wrong = judged.first(judged.truths(*part), not wanted, times) if times else None
        return None if wrong is None else find_cause(judged, *part, wrong, wanted)

    match formula:
        case s.Not():
            return find_cause(judged, *parts[0], step, not wanted)
        case s.Implies() if wanted:
            return find_cause(judged, *parts[1], step)
        case s.Junction() if isinstance(formula, s.And) == wanted:
            causes = filter(None, (first_wrong(part, range(step, step + 1)) for part in parts))
            return min(causes, key=lambda cause: cause.decided)
        case s.Junction():  # As in `not request or F grant`.
            temporal = [part for part in parts if not part[0].timeless]
            return find_cause(judged, *temporal[0], step, wanted) if len(temporal) == 1 else None
        case s.Window() | s.PastWindow():
            every = isinstance(formula, s.Always | s.Historically)
            if every == wanted or formula.start == formula.end:
                return first_wrong(parts[0], judged.window(formula, step))
        case s.Until():
            times = judged.window(formula, step)
            if not wanted:
                return first_wrong(parts[1], times)
            return first_wrong(parts[0], range(step, times.stop - 1))
        case s.Unless(left, _, _, end) if wanted:
            return _blamed(judged, s.Always(left, 0, end), outlook, step, wanted)
        case s.Release():
            return _blamed(judged, formula.expanded, outlook, step, wanted)
    return None


def nearest_miss(judged: Judged, cause: Cause) -> Cause | None:
    """For a goal that was never met: what was wrong at the time when it came nearest."""
    formula, wanted = cause.formula, cause.wanted
    if not isinstance(formula, s.Window | s.PastWindow | s.Until):
        return None
    goal, outlook = formula.parts[-1], formula.outlooks(cause.outlook)[-1]
    if not (times := judged.window(formula, cause.step)):
        return None
    series = judged.margins(goal, outlook)
    index, moments = judged.changes(series, times)
    margins = judged.at(series, index) * (1 if wanted else -1)
    promise = np.broadcast_to(_promise(judged, goal, outlook, wanted, index), len(margins))
    if not promise.any() and np.isinf(margins).all():
        return None
    best = np.flatnonzero(promise == promise.max())
    moment = int(moments[int(best[margins[best].argmax()])])
    if judged.at(judged.truths(goal, outlook), moment) == wanted:
        return None
    return find_cause(judged, goal, outlook, moment, wanted)


def _promise(judged: Judged, goal: s.Formula, outlook: Outlook, wanted: bool, index: Any) -> Any:
    """How many of a goal's parts hold at each time. Boolean signals have no margin to go by."""

    def met(part: s.Formula) -> np.ndarray:
        return judged.at(judged.truths(part, goal.outlooks(outlook)[0]), index) == wanted

    match goal:
        case s.Not(operand):
            return _promise(judged, operand, outlook.opposite(), not wanted, index)
        case s.Junction(operands) if isinstance(goal, s.And) == wanted and not goal.timeless:
            # What must hold now comes first: F (a and F b) gets nowhere without a.
            weights = [np.int32(len(operands) if part.timeless else 1) for part in operands]
            return sum(map(np.multiply, weights, map(met, operands)))
        case s.Window(operand, 0) if isinstance(goal, s.Always) == wanted:
            return met(operand)
    return False


def open_obligations(judged: Judged, formula: s.Formula, outlook: Outlook) -> int:
    """How often the outermost unbounded operators passed over a sample that was still open."""
    count = 0
    for node in dict.fromkeys(_outermost(formula)):
        times, parts = judged.window(node, 0), node.parts
        if not isinstance(node, s.Always) and judged.at(judged.truths(node, outlook), 0):
            witnesses = judged.truths(parts[-1], node.outlooks(outlook)[-1])
            times, parts = range(judged.first(witnesses, True, times) or 0), parts[:-1]
        if not times:
            continue
        rows = slice(judged.row(times[0]), judged.row(times[-1]) + 1)
        is_open = False
        for part in parts:
            views = (Outlook(hopeful, outlook.undefined, False) for hopeful in (True, False))
            best, worst = (judged.at_samples(judged.truths(part, view))[rows] for view in views)
            is_open |= best != worst
        count += int(np.count_nonzero(is_open))
    return count


def _outermost(formula: s.Formula) -> Iterator[Any]:
    if not (formula.unbounded and formula.horizon):
        return
    match formula:
        case s.Unless(left, _, _, s.UNBOUNDED):
            yield s.Always(left, 0, s.UNBOUNDED)
        case s.Release(end=s.UNBOUNDED):
            yield from _outermost(formula.expanded)
        case _ if formula.runs_to_the_end:
            yield formula
        case _:
            for part in formula.parts:
                yield from _outermost(part)
