"""Dense signals for a learner that has never seen its mission succeed."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic import predicates
from stl_gym.logic import syntax as s

_COUNTER_BITS = 22


class Closeness:
    """How near one sample is to a condition without time: 1 if it is met, and less otherwise."""

    def __init__(self) -> None:
        self._distances: dict[s.Formula, tuple[float, int]] = {}

    def __call__(self, formula: s.Formula, signals: Any, wanted: bool = True) -> Any:
        match formula:
            case s.Not(operand):
                return self(operand, signals, not wanted)
            case s.Window(operand) | s.Until(_, operand):  # Over [0,0].
                return self(operand, signals, wanted)
            case s.Implies(left, right):
                return self(s.Or((s.Not(left), right)), signals, wanted)
            case s.Junction(operands):
                join: Any = np.maximum if isinstance(formula, s.Or) == wanted else np.multiply
                return functools.reduce(join, (self(part, signals, wanted) for part in operands))
        assert isinstance(formula, predicates.Predicate)
        distance = np.abs(predicates.margin(formula, signals))
        total, count = self._distances.get(formula, (0.0, 0))
        finite = distance[np.isfinite(distance)]
        self._distances[formula] = total, count = total + finite.sum(), count + finite.size
        typical = total / count if total else 1.0
        met = predicates.truth(formula, signals) == wanted
        return np.where(met, 1.0, 0.8 / (1 + distance / typical))


class _Role(NamedTuple):
    """What the operators around a sub-formula make of it."""

    wanted: bool = True
    opens: int = 0
    """The first time at which it counts."""
    sought: bool = False
    """The nearest operator needs it at some time, rather than at all times."""
    recurring: bool = False
    """Some operator needs it again and again."""
    unlocked: Any = True
    """For each copy: whether what must come before it has happened."""


class Progress:
    """How much of a formula each copy's episode has achieved, from 0 to 1.

    A goal that was reached stays paid for, so that leaving it for the next one costs nothing.
    This only guides a learner: verdicts come from the monitor.
    """

    def __init__(self, formulas: Sequence[s.Formula], width: int) -> None:
        self._formulas, self._width, self._closeness = formulas, width, Closeness()
        self._last_times: dict[tuple[Any, ...], np.ndarray] = {}
        self._signals: Any = None
        self._times = np.zeros(width)

    def __call__(self, signals: Any, times: np.ndarray) -> np.ndarray:
        """The mean over the formulas, after one more step. An episode's first has the time 1."""
        self._signals, self._times = signals, times
        for last in self._last_times.values():
            last[times == 1] = -np.inf
        scores = [self._score(formula, _Role()) for formula in self._formulas]
        return np.broadcast_to(sum(scores) / len(scores), self._width)

    def _since(self, event: Any, formula: s.Formula, role: _Role) -> np.ndarray:
        """The steps since `event` last happened to this part, or infinity."""
        key = formula, role.wanted, role.opens
        if (last := self._last_times.get(key)) is None:
            last = self._last_times[key] = np.full(self._width, -np.inf)
        np.copyto(last, self._times, where=event)
        return self._times - last

    def _score(self, formula: s.Formula, role: _Role) -> Any:
        if formula.horizon == 0:
            return self._closeness(formula, self._signals, role.wanted)
        match formula:
            case s.Not(operand):
                return self._score(operand, role._replace(wanted=not role.wanted))
            case s.Implies(left, right):
                return self._score(s.Or((s.Not(left), right)), role)
            case s.Until(_, right, start, end):  # Staying unviolated is paid for apart.
                return self._score(s.Eventually(right, start, end), role)
            case s.Junction(operands) if isinstance(formula, s.Or) == role.wanted:
                return functools.reduce(np.maximum, [self._score(part, role) for part in operands])
            case s.Junction():
                return self._all(formula, role)
        assert isinstance(formula, s.Window)
        sought = isinstance(formula, s.Eventually) == role.wanted
        opens, width = role.opens + formula.start, formula.end - formula.start + 1
        inner = role._replace(opens=opens, sought=sought, recurring=role.recurring or not sought)
        score = self._score(formula.operand, inner) * np.minimum(self._times / max(opens, 1), 1)
        if sought:
            since = self._since((score == 1) & role.unlocked, formula, role)
            return np.where(since < (width if role.recurring else np.inf), 1.0, score)
        if role.sought:  # A stay: each step of it counts.
            stayed = np.minimum(self._since(score < 1, formula, role), self._times + 1)
            return score * (1 + np.minimum(stayed / width, 1)) / 2
        over = not role.recurring and self._times > role.opens + formula.horizon
        return np.where(over, 1.0, score)

    def _all(self, formula: s.Junction, role: _Role) -> Any:
        """Goals add up. In `F (a and F b)`, b counts only once a has happened."""
        conditions = tuple(part for part in formula.operands if part.horizon == 0)
        goals = [part for part in formula.operands if part.horizon]
        scores = []
        if conditions:
            now = conditions[0] if len(conditions) == 1 else type(formula)(conditions)
            scores.append(self._score(now, role))
            if role.sought:
                since = self._since((scores[0] == 1) & role.unlocked, formula, role)
                role = role._replace(unlocked=since <= formula.horizon)
                scores[0] = np.maximum(scores[0], role.unlocked)
        scores += [self._score(goal, role) * role.unlocked for goal in goals]
        return sum(scores) / len(scores)


@functools.cache
def _hash_factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | 1


class Novelty:
    """A bonus of 1 / sqrt(visits), for goals that give no hint of where they lie.

    Rows are counted by their hash, so memory stays bounded. Where most never repeat, as with
    continuous observations, there is no bonus.
    """

    def __init__(self) -> None:
        self._visits = np.zeros(2**_COUNTER_BITS, np.uint32)
        self._rows_seen = self._repeats = 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        words = np.ascontiguousarray(rows).view(np.uint64)
        slots = (words ^ words >> 32) @ _hash_factors(rows.shape[1]) >> (64 - _COUNTER_BITS)
        np.add.at(self._visits, slots, 1)
        visits = self._visits[slots]
        self._rows_seen += len(rows)
        self._repeats += int((visits > 1).sum())
        return visits**-0.5 * (2 * self._repeats > self._rows_seen)
