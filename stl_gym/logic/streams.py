"""Nested formulas as *streams*: wires that give, at time t, the truth at time t - horizon."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

from stl_gym import limits
from stl_gym.logic import syntax as s
from stl_gym.logic.circuit import Circuit
from stl_gym.logic.expressions import Value
from stl_gym.logic.signal_names import split_shift
from stl_gym.logic.wiring import NEVER, Wire

Values = Mapping[str, Sequence[float]]
"""All the values that some signals can take."""
_FORMULAS_KEPT = 4096


def unfolded(formula: s.Formula) -> s.Formula:
    """The formula with a leading implication, weak until or release written out."""
    match formula:
        case s.Implies(left, right):
            return s.Or((s.Not(left), right))
        case s.Unless(left, right, 0, end) if end != s.UNBOUNDED or right.horizon == 0:
            return _as_one_until(formula)
        case s.Unless() | s.Release():
            return formula.expanded
    return formula


def _as_one_until(unless: s.Unless) -> s.Formula:
    """As one operator, it needs a counter where two would need a delay line."""
    neither = s.And((s.Not(unless.left), s.Not(unless.right)))
    return s.Not(s.Until(s.Not(unless.right), neither, 0, unless.end))


def from_now(until: s.Until) -> s.Formula:
    """A late until, in terms of one whose window starts at once."""
    rest = s.Until(until.left, until.right, 0, until.end - until.start)
    lead_in = s.Always(until.left, 0, until.start - 1)
    return s.And((lead_in, s.Always(rest, until.start, until.start)))


def soonest(formula: s.Formula, truth: bool) -> int:
    """So many later samples, at least, are needed to decide that the formula is `truth`."""
    return _soonest(formula)[truth]


@functools.lru_cache(_FORMULAS_KEPT)
def _soonest(formula: s.Formula) -> tuple[int, int]:
    if formula.horizon == 0:
        return 0, 0
    match formula := unfolded(formula):
        case s.Not(operand):
            return _soonest(operand)[::-1]
        case s.Junction(operands):
            false, true = zip(*map(_soonest, operands), strict=True)
            return (
                (min(false), max(true)) if isinstance(formula, s.And) else (max(false), min(true))
            )
        case s.Window(operand, start, end) if end != s.UNBOUNDED:
            waits = (start, end) if isinstance(formula, s.Always) else (end, start)
            return waits[0] + soonest(operand, False), waits[1] + soonest(operand, True)
        case s.Until(left, right, start, end) if end != s.UNBOUNDED:
            never_comes = end + soonest(right, False)
            return min(soonest(left, False), never_comes), start + soonest(right, True)
    return 0, 0


class Streams(Circuit):
    """With `values`, flags hold the earlier values of those signals, as in `x[t-1]`.

    A stream that is late has not yet spoken of the last times when the trace ends. With `padded`,
    it may be run on: each formula is then taken to be `hopeful` at the times after the end.
    `skips_last` compiles the earlier rule, which ignored those last times.
    """

    def __init__(
        self,
        end: int = NEVER,
        values: Values | None = None,
        padded: bool = False,
        skips_last: bool = False,
    ) -> None:
        super().__init__(end)
        self._values, self._padded, self.skips_last = values or {}, padded, skips_last
        self._shared: dict[tuple[s.Formula, bool], Wire] = {}
        self._numbers: dict[str, list[Wire]] = {}

    def closing(self, lag: int) -> int:
        """When a stream that is `lag` steps late gives an unbounded operator its last value."""
        return self.end if self.skips_last else self.end + lag

    def unfolded(self, formula: s.Formula) -> s.Formula:
        match formula:
            case s.Unless(left, right, 0) if self.skips_last and left.horizon >= right.horizon:
                return _as_one_until(formula)
        return unfolded(formula)

    def stream(self, formula: s.Formula, hopeful: bool = True) -> Wire:
        wire = self._unpadded(formula, hopeful)
        if not self._padded:
            return wire
        over = self.from_time(self.end + 1 + formula.horizon)
        return self.gate(lambda now: now | over if hopeful else now & ~over, wire)

    def _unpadded(self, formula: s.Formula, hopeful: bool) -> Wire:
        if formula.timeless and not (self._values and _earlier(formula)):
            return self.atom(formula)
        # The paper gives each bounded future operator its own flag. The others share theirs.
        if not (formula.unbounded or isinstance(formula, s.PastWindow | s.Since | s.Derived)):
            return self._new_stream(self.unfolded(formula), hopeful)
        key = formula, hopeful or not self._may_be_open(formula)
        if key not in self._shared:
            self._shared[key] = self._new_stream(self.unfolded(formula), hopeful)
        return self._shared[key]

    def _may_be_open(self, formula: s.Formula) -> bool:
        return self._padded and formula.horizon > 0 and not formula.runs_to_the_end

    def streams(self, formulas: Sequence[s.Formula], lag: int, hopeful: bool = True) -> list[Wire]:
        """The formulas' streams, all `lag` steps late."""
        return [self.delay(self.stream(part, hopeful), lag - part.horizon) for part in formulas]

    def sides(self, until: s.Until, lag: int) -> list[Wire]:
        """The streams of an unbounded until, which passes over what is open on either side."""
        return self.streams([until.left], lag, True) + self.streams([until.right], lag, False)

    def _new_stream(self, formula: s.Formula, hopeful: bool) -> Wire:
        lag, always = formula.horizon, self.constant(True)
        match formula:
            case s.Not(operand):
                return self.negation(self.stream(operand, not hopeful))
            case s.Junction(operands):
                wires = self.streams(operands, lag, hopeful)
                return self.junction(wires, isinstance(formula, s.And))
            case s.Window(operand, start, s.UNBOUNDED):
                dual = isinstance(formula, s.Always)
                sought = self._negated_if(dual, self.stream(operand, dual))
                found = self.foreseen(always, sought, start, self.closing(lag))
                return self._negated_if(dual, found)
            case s.Window(operand, start, end):
                counter = self.throughout if isinstance(formula, s.Always) else self.recently
                return counter(self.stream(operand, hopeful), end - start + 1)
            case s.Until(_, _, start, s.UNBOUNDED):
                left, right = self.sides(formula, lag)
                return self.foreseen(left, right, start, self.closing(lag))
            case s.Until(_, _, 0, end):
                left, right = self.streams(formula.parts, lag - end, hopeful)
                return self.until(left, right, end) if end else right
            case s.Until():
                return self.stream(from_now(formula), hopeful)
            case s.PastWindow(operand, start, end):
                dual = isinstance(formula, s.Historically)
                sought = self._begun(self._negated_if(dual, self.stream(operand, hopeful)), lag)
                return self._negated_if(dual, self.past(always, sought, start, end))
            case s.Since(_, _, start, end):
                left, right = self.streams(formula.parts, lag, hopeful)
                return self.past(left, self._begun(right, lag), start, end)
            case s.Edge(operand):
                falls = isinstance(formula, s.Fall)
                now = earlier = self._negated_if(falls, self.stream(operand, hopeful != falls))
                if self._may_be_open(operand):
                    earlier = self._negated_if(falls, self.stream(operand, hopeful == falls))
                before = self.delay(self._begun(earlier, lag), 1)
                return self.junction([now, self.negation(before)], every=True)
        return self._recalled(formula)

    def _negated_if(self, negated: bool, wire: Wire) -> Wire:
        return self.negation(wire) if negated else wire

    def _begun(self, wire: Wire, lag: int) -> Wire:
        """The stream, and false while it still speaks of the times before 0."""
        return self.gate(lambda now: now & self.from_time(lag), wire)

    def _recalled(self, predicate: s.Formula) -> Wire:
        """A predicate on earlier values, as a choice among predicates on the present."""
        earlier = _earlier(predicate)
        domains = [self._values[split_shift(name)[0]] for name in earlier]
        advice = "Say it with prev, once or since, which need a flag for each condition only."
        what = f"the number of earlier values in '{predicate}'"
        limits.enforce("EARLIER_VALUES", math.prod(map(len, domains)), what, advice)
        numbers = [self._number(*split_shift(name)) for name in earlier]
        cases = []
        for case in itertools.product(*map(enumerate, domains)):
            known = {name: value for name, (_, value) in zip(earlier, case, strict=True)}
            tests = [
                self.gate(lambda number, i=i: number.equals(i), wire)
                for wire, (i, _) in zip(numbers, case, strict=True)
            ]
            cases.append(self.junction([*tests, self.atom(_given(predicate, known))], every=True))
        return self.junction(cases, every=False)

    def _number(self, name: str, shift: int) -> Wire:
        """Which of its values a signal had."""
        values = self._values[name]

        def position(*tests: Value) -> Value:
            number = self.graph.constant(0)
            for i, test in enumerate(tests, 1):
                number = test.choose(i, number)
            return number

        if name not in self._numbers:
            tests = [s.Comparison("==", s.Signal(name), s.Number(value)) for value in values[1:]]
            self._numbers[name] = [self.gate(position, *map(self.atom, tests))]
        line = self._numbers[name]
        while len(line) <= -shift:
            line.append(self.number_before(line[-1], len(values)))
        return line[-shift]


def _earlier(formula: s.Formula) -> list[str]:
    return [name for name in formula.signals if split_shift(name)[1]]


def _given(predicate: s.Formula, known: Mapping[str, float]) -> s.Formula:
    if isinstance(predicate, s.Proposition):
        return s.Truth(known[predicate.name] != 0)
    return s.with_leaves(
        predicate, lambda leaf: s.Number(known[leaf.name]) if leaf.name in known else leaf
    )
