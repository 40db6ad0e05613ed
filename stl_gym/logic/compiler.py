"""Formulas to flag circuits.

A nested formula becomes a *stream*: a wire that gives, at time t, its truth at time t - horizon.
Siblings with different horizons need delay lines, whose values grow as 2^length. So under an
outer G (or F, by duality) the compiler tracks *obligations* instead: a gate says at which times
a formula is required, and one counter follows the obligation that matters most. A formula whose
streams need no delay line, as all of the paper's do, keeps the paper's flags. Obligations also
spare most unbounded operators the guesses that their streams would need.

Near the end of a trace, a required formula counts as true while it is open. Where that takes a
stream that is late, the circuit runs on past the end (see `Streams`), which adds no flag.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from stl_gym.logic import syntax as s
from stl_gym.logic.expressions import Value
from stl_gym.logic.streams import Streams, from_now, soonest
from stl_gym.logic.wiring import Flag, Verdict, Wire


class Gate(NamedTuple):
    """The times at which a formula is required: those in [first, last] at which `wire` holds.

    The wire speaks of time t at time t + lag. With no wire, all of those times count.
    """

    first: int
    last: int
    wire: Wire | None = None
    lag: int = 0


def compile_formula(circuit: Streams, formula: s.Formula, time: int = 0) -> Verdict:
    """Add the flags that judge `formula` at one `time`."""
    looks_back = isinstance(formula, s.PastWindow | s.Since | s.Edge)
    if looks_back or (_known_at_once(formula) and not isinstance(formula, s.Window)):
        known = time + formula.horizon
        return _final(circuit, circuit.stream(formula), known, known, every=True)
    match formula := circuit.unfolded(formula):
        case s.Window(end=s.UNBOUNDED) | s.Until(end=s.UNBOUNDED):
            return _to_the_end(circuit, formula, time)
        case s.Not(operand):
            return _opposite(compile_formula(circuit, operand, time))
        case s.Junction(operands):
            parts = [compile_formula(circuit, operand, time) for operand in operands]
            return _all(parts) if isinstance(formula, s.And) else _any(parts)
        case s.Window(operand, start, end) if _aligned(operand):
            first, last = (time + bound + operand.horizon for bound in (start, end))
            wire = circuit.stream(operand)
            return _final(circuit, wire, first, last, every=isinstance(formula, s.Always))
        case s.Window(operand, start, end) if start == end:
            return compile_formula(circuit, operand, time + start)
        case s.Always(operand, start, end):
            return _required(circuit, Gate(time + start, time + end), operand)
        case s.Eventually(operand, start, end):
            return _opposite(_required(circuit, Gate(time + start, time + end), s.Not(operand)))
        case s.Until(_, _, start, end):
            lag = time + formula.horizon - end
            left, right = circuit.streams(formula.parts, formula.horizon - end)
            return _decided(circuit, circuit.final_until(left, right, lag, lag + start, lag + end))
    raise TypeError(f"Not a formula: {formula!r}")


def _to_the_end(circuit: Streams, formula: s.Window | s.Until, time: int) -> Verdict:
    """An unbounded operator at one `time`, as far as a counterexample or a witness can show."""
    every, operand = isinstance(formula, s.Always), formula.parts[-1]
    wait = _wait(circuit, formula, operand, not every)
    first, last = time + formula.start, circuit.end - wait
    if last < first:
        return compile_formula(circuit, s.Truth(every))
    if wait == formula.horizon:  # It reads nothing after the end.
        return compile_formula(circuit, dataclasses.replace(formula, end=last - time), time)
    lag = formula.horizon
    if isinstance(formula, s.Until):
        left, right = circuit.sides(formula, lag)
        flag = circuit.final_until(left, right, time + lag, first + lag, last + lag)
        return _decided(circuit, flag)
    if _aligned(operand):
        return _final(circuit, circuit.stream(operand, every), first + lag, last + lag, every)
    verdict = _required(circuit, Gate(first, last), operand if every else s.Not(operand))
    return verdict if every else _opposite(verdict)


def _wait(circuit: Streams, formula: s.Formula, operand: s.Formula, truth: bool) -> int:
    """At how many last times an unbounded operator cannot find its operand to be `truth`."""
    return formula.horizon if circuit.skips_last else soonest(operand, truth)


def _decided(circuit: Streams, flag: Flag) -> Verdict:
    return circuit.verdict(lambda fin: (fin.equals(0), fin.equals(1)), flag)


def _known_at_once(formula: s.Formula) -> bool:
    return formula.horizon == 0 and not formula.unbounded


def _aligned(formula: s.Formula) -> bool:
    """Whether the formula's stream needs counters alone."""
    if formula.horizon == 0 or formula.unbounded:
        return not formula.unbounded
    same_horizon = len({part.horizon for part in formula.parts}) == 1
    has_line = isinstance(formula, s.Until | s.Unless | s.Release)
    return same_horizon and not has_line and all(map(_aligned, formula.parts))


def _gate_wire(circuit: Streams, gate: Gate, lag: int) -> Wire:
    if gate.wire is None:
        return circuit.between(gate.first + lag, gate.last + lag)
    return circuit.delay(gate.wire, lag - gate.lag)


def _unless(circuit: Streams, gate: Gate, excuse: s.Formula) -> Gate:
    """The gate without the times at which `excuse` holds."""
    lag = excuse.horizon if gate.wire is None else max(gate.lag, excuse.horizon)
    unexcused = circuit.negation(circuit.streams([excuse], lag)[0])
    wire = circuit.junction([_gate_wire(circuit, gate, lag), unexcused], every=True)
    return gate._replace(wire=wire, lag=lag)


def _pushed(circuit: Streams, formula: s.Formula) -> s.Formula:
    """The formula with a leading negation moved inward. Only that of an until stays."""
    if not isinstance(formula := circuit.unfolded(formula), s.Not):
        return formula
    match inner := circuit.unfolded(formula.operand):
        case s.Not(operand):
            return _pushed(circuit, operand)
        case s.Junction(operands):
            return (s.Or if isinstance(inner, s.And) else s.And)(tuple(map(s.Not, operands)))
        case s.Window(operand, start, end):
            dual = s.Always if isinstance(inner, s.Eventually) else s.Eventually
            return dual(s.Not(operand), start, end)
        case s.Until(_, _, start, end) if start > 0 and end != s.UNBOUNDED:
            return _pushed(circuit, s.Not(from_now(inner)))
    return formula


def _alternatives(circuit: Streams, formula: s.Formula) -> list[s.Formula]:
    """The operands of nested disjunctions, with the F's of one window joined, shortest first."""
    formula = _pushed(circuit, formula)
    if _known_at_once(formula) or not isinstance(formula, s.Or):
        return [formula]
    parts: list[s.Formula] = []
    windows: dict[tuple[int, ...], list[s.Formula]] = {}
    for part in (part for one in formula.operands for part in _alternatives(circuit, one)):
        if isinstance(part, s.Eventually):
            # Unbounded windows whose streams are not equally late would need a delay line.
            closes = part.horizon if part.end == s.UNBOUNDED else 0
            windows.setdefault((part.start, part.end, closes), []).append(part.operand)
        else:
            parts.append(part)
    parts += [s.Eventually(_either(operands), *key[:2]) for key, operands in windows.items()]
    return sorted(parts, key=lambda part: (part.unbounded, part.horizon))


def _either(formulas: Sequence[s.Formula]) -> s.Formula:
    return formulas[0] if len(formulas) == 1 else s.Or(tuple(formulas))


def _required(circuit: Streams, gate: Gate, formula: s.Formula) -> Verdict:
    """Judge that `formula` is false at none of the times that the gate names."""
    gate = gate._replace(last=min(gate.last, circuit.end - soonest(formula, False)))
    if gate.last < gate.first:
        return compile_formula(circuit, s.Truth(True))
    *excuses, formula = _alternatives(circuit, formula)
    if excuses:
        gate = _unless(circuit, gate, _either(excuses))
    known_at = -1 if gate.wire is None else gate.lag
    if formula.unbounded and isinstance(formula, s.And):
        return _all([_required(circuit, gate, operand) for operand in formula.operands])
    if getattr(formula.operand if isinstance(formula, s.Not) else formula, "end", 0) == s.UNBOUNDED:
        if known_at <= formula.horizon and (
            verdict := _required_to_the_end(circuit, gate, formula)
        ):
            return verdict
    elif formula.horizon > max(known_at, 0):
        match formula:
            case s.And(operands):
                return _all([_required(circuit, gate, operand) for operand in operands])
            case s.Window(operand, start, end) if known_at > start + operand.horizon:
                # The window opens before the gate can speak, so its early part goes apart.
                kind, cut = type(formula), known_at - operand.horizon
                early, late = kind(operand, start, cut - 1), kind(operand, cut, end)
                both = (s.And if kind is s.Always else s.Or)((early, late))
                return _required(circuit, gate, both)
            case s.Window(operand, start, end) if start == end or isinstance(formula, s.Always):
                wire = gate.wire
                if wire is not None and end > start:
                    wire = circuit.recently(wire, end - start + 1)
                spread = Gate(gate.first + start, gate.last + end, wire, gate.lag - start)
                return _required(circuit, spread, operand)
            case s.Eventually(operand, start, end):
                return _answered(circuit, gate, s.Until(s.Truth(True), operand, start, end))
            case s.Until() if formula.start > 0:
                return _required(circuit, gate, from_now(formula))
            case s.Until(_, _, _, end) if known_at <= formula.horizon - end:
                return _answered(circuit, gate, formula)
            case s.Not(s.Until(left, right, _, end)) if known_at <= formula.horizon - end:
                lag = formula.horizon - end
                wires = _gate_wire(circuit, gate, lag), *circuit.streams([left, right], lag, False)
                fault = circuit.breach(wires[0], wires[1], wires[2], end + 1)
                last = min(gate.last + end, circuit.end)
                return _never(circuit, fault, gate.first + lag, last + lag)
    broken = _unless(circuit, gate, formula)
    assert broken.wire is not None
    return _never(circuit, broken.wire, gate.first + broken.lag, gate.last + broken.lag)


def _required_to_the_end(circuit: Streams, gate: Gate, formula: s.Formula) -> Verdict | None:
    """Judge a required G, F, U or not U that has no bound, with one flag for the obligation."""
    lag = formula.horizon
    rule: Callable[[Wire, Wire, Wire, int, int], tuple[Wire, Flag]]
    match formula:
        case s.Always(operand, start):
            first, last = gate.first + start, circuit.end - _wait(circuit, formula, operand, False)
            if first > last:
                return compile_formula(circuit, s.Truth(True))
            wire = gate.wire
            if wire is not None:
                ever = circuit.long_since(circuit.constant(True), wire, start)
                wire = circuit.junction([ever, circuit.between(0, last + gate.lag)], every=True)
            return _required(circuit, Gate(first, last, wire, gate.lag), operand)
        case s.Eventually(operand, start):
            rule = circuit.unanswered
            wires = [circuit.constant(True), circuit.stream(operand, False)]
        case s.Until(start=start):
            rule, wires = circuit.unanswered, circuit.sides(formula, lag)
        case s.Not(s.Until(start=start) as until):
            rule, wires = circuit.late_breach, circuit.sides(until, lag)
        case _:
            return None
    last = circuit.closing(lag)
    fault, pending = rule(_gate_wire(circuit, gate, lag), wires[0], wires[1], start, last)
    return _discharged(circuit, fault, pending, gate.first + lag, last, gate.last + lag)


def _answered(circuit: Streams, gate: Gate, until: s.Until) -> Verdict:
    """Judge a required until whose window starts at once, or whose left side is `true`."""
    lag = until.horizon - until.end
    opens = lag + until.start
    always = until.left == s.Truth(True)
    left = circuit.stream(until.left) if always else circuit.streams([until.left], lag)[0]
    right = circuit.streams([until.right], lag)[0]
    width = until.end - until.start + 1
    fault, age = circuit.overdue(_gate_wire(circuit, gate, opens), left, right, width)
    last = min(gate.last + until.end, circuit.end) + lag
    return _discharged(circuit, fault, age, gate.first + opens, last, gate.last + opens)


def _discharged(
    circuit: Streams, fault: Wire, pending: Flag, first: int, last: int, last_request: int
) -> Verdict:
    """No fault from `first` to `last`. That is sure once nothing is pending or yet to come."""

    def judge(fin: Value, pending: Value) -> tuple[Value, Value]:
        answered = pending.equals(0) & circuit.from_time(last_request)
        return fin.equals(0), fin.equals(1) & (answered | circuit.from_time(last))

    return circuit.verdict(
        judge, circuit.final(circuit.negation(fault), first, last, True), pending
    )


def _never(circuit: Streams, fault: Wire, first: int, last: int) -> Verdict:
    return _final(circuit, circuit.negation(fault), first, last, every=True)


def _final(circuit: Streams, wire: Wire, first: int, last: int, every: bool) -> Verdict:
    flag, over = circuit.final(wire, first, last, every), circuit.from_time(last)
    if every:
        return circuit.verdict(lambda fin: (fin.equals(0), over & fin.equals(1)), flag)
    return circuit.verdict(lambda fin: (over & fin.equals(0), fin.equals(1)), flag)


def _opposite(verdict: Verdict) -> Verdict:
    return lambda flags: verdict(flags)[::-1]


def _all(parts: Sequence[Verdict]) -> Verdict:
    def verdict(flags: Sequence[Value]) -> tuple[Value, Value]:
        failed, held = zip(*[part(flags) for part in parts], strict=True)
        return functools.reduce(operator.or_, failed), functools.reduce(operator.and_, held)

    return verdict


def _any(parts: Sequence[Verdict]) -> Verdict:
    return _opposite(_all([_opposite(part) for part in parts]))
