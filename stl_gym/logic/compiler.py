"""Formulas to flag circuits.

A nested formula becomes a *stream*: a wire that gives, at time t, its truth at time t - horizon.
Siblings with different horizons need delay lines, whose values grow as 2^length. So under an
outer G (or F, by duality) the compiler tracks *obligations* instead: a gate says at which times
a formula is required, and one counter follows the obligation that matters most. A formula whose
streams need no delay line, as all of the paper's do, keeps the paper's flags.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stl_gym.logic import syntax as s
from stl_gym.logic.circuit import Circuit

Verdict = Callable[[Any, Sequence[Any]], tuple[Any, Any]]
"""From the time and the flags to (known to have failed, known to hold)."""


class Gate(NamedTuple):
    """The times at which a formula is required: those in [first, last] at which `wire` holds.

    The wire speaks of time t at time t + lag. With no wire, all of those times count.
    """

    first: int
    last: int
    wire: int | None = None
    lag: int = 0


def compile_formula(circuit: Circuit, formula: s.Formula, time: int = 0) -> Verdict:
    """Add the flags that judge `formula` at one `time`."""
    if formula.horizon == 0 and not isinstance(formula, s.Window):
        return _final(circuit, _stream(circuit, formula), time, time, every=True)
    match formula := _unfolded(formula):
        case s.Not(operand):
            return _opposite(compile_formula(circuit, operand, time))
        case s.Junction(operands):
            parts = [compile_formula(circuit, operand, time) for operand in operands]
            return _all(parts) if isinstance(formula, s.And) else _any(parts)
        case s.Window(operand, start, end) if _aligned(operand):
            first, last = (time + bound + operand.horizon for bound in (start, end))
            wire = _stream(circuit, operand)
            return _final(circuit, wire, first, last, every=isinstance(formula, s.Always))
        case s.Window(operand, start, end) if start == end:
            return compile_formula(circuit, operand, time + start)
        case s.Always(operand, start, end):
            return _required(circuit, Gate(time + start, time + end), operand)
        case s.Eventually(operand, start, end):
            return _opposite(_required(circuit, Gate(time + start, time + end), s.Not(operand)))
        case s.Until(_, _, start, end):
            lag = time + formula.horizon - end
            left, right = _streams(circuit, formula.children, formula.horizon - end)
            flag = circuit.final_until(left, right, lag, lag + start, lag + end)
            return lambda time, flags: (flags[flag] == 0, flags[flag] == 1)
    raise TypeError(f"Not a formula: {formula!r}")


def _unfolded(formula: s.Formula) -> s.Formula:
    if isinstance(formula, s.Implies):
        return s.Or((s.Not(formula.left), formula.right))
    return formula


def _from_now(until: s.Until) -> s.Formula:
    """A late until, in terms of one whose window starts at once."""
    rest = s.Until(until.left, until.right, 0, until.end - until.start)
    lead_in = s.Always(until.left, 0, until.start - 1)
    return s.And((lead_in, s.Always(rest, until.start, until.start)))


def _aligned(formula: s.Formula) -> bool:
    """Whether the formula's stream needs counters alone."""
    if formula.horizon == 0:
        return True
    parts = [child for child in formula.children if isinstance(child, s.Formula)]
    same_horizon = len({part.horizon for part in parts}) == 1
    return same_horizon and not isinstance(formula, s.Until) and all(map(_aligned, parts))


def _stream(circuit: Circuit, formula: s.Formula) -> int:
    """A wire that gives the formula's truth, `formula.horizon` steps late."""
    if formula.horizon == 0 and not any(isinstance(node, s.Window) for node in formula.walk()):
        return circuit.atom(formula)
    match formula := _unfolded(formula):
        case s.Not(operand):
            return circuit.negation(_stream(circuit, operand))
        case s.Junction(operands):
            wires = _streams(circuit, operands, formula.horizon)
            return circuit.junction(wires, every=isinstance(formula, s.And))
        case s.Window(operand, start, end):
            counter = circuit.throughout if isinstance(formula, s.Always) else circuit.recently
            return counter(_stream(circuit, operand), end - start + 1)
        case s.Until(_, _, 0, end):
            left, right = _streams(circuit, formula.children, formula.horizon - end)
            return circuit.until(left, right, end)
        case s.Until():
            return _stream(circuit, _from_now(formula))
    raise TypeError(f"Not a formula: {formula!r}")


def _streams(circuit: Circuit, formulas: Sequence[s.Formula], lag: int) -> list[int]:
    """The formulas' streams, all `lag` steps late."""
    return [circuit.delay(_stream(circuit, part), lag - part.horizon) for part in formulas]


def _gate_wire(circuit: Circuit, gate: Gate, lag: int) -> int:
    if gate.wire is None:
        return circuit.between(gate.first + lag, gate.last + lag)
    return circuit.delay(gate.wire, lag - gate.lag)


def _unless(circuit: Circuit, gate: Gate, excuse: s.Formula) -> Gate:
    """The gate without the times at which `excuse` holds."""
    lag = excuse.horizon if gate.wire is None else max(gate.lag, excuse.horizon)
    unexcused = circuit.negation(_streams(circuit, [excuse], lag)[0])
    wire = circuit.junction([_gate_wire(circuit, gate, lag), unexcused], every=True)
    return gate._replace(wire=wire, lag=lag)


def _pushed(formula: s.Formula) -> s.Formula:
    """The formula with a leading negation moved inward. Only that of an until stays."""
    if not isinstance(formula, s.Not):
        return _unfolded(formula)
    match inner := _unfolded(formula.operand):
        case s.Not(operand):
            return _pushed(operand)
        case s.Junction(operands):
            return (s.Or if isinstance(inner, s.And) else s.And)(tuple(map(s.Not, operands)))
        case s.Window(operand, start, end):
            dual = s.Always if isinstance(inner, s.Eventually) else s.Eventually
            return dual(s.Not(operand), start, end)
        case s.Until() if inner.start > 0:
            return _pushed(s.Not(_from_now(inner)))
    return formula


def _alternatives(formula: s.Formula) -> list[s.Formula]:
    """The operands of nested disjunctions, with the F's of one window joined, shortest first."""
    formula = _pushed(formula)
    if formula.horizon == 0 or not isinstance(formula, s.Or):
        return [formula]
    parts: list[s.Formula] = []
    windows: dict[tuple[int, int], list[s.Formula]] = {}
    for part in (part for operand in formula.operands for part in _alternatives(operand)):
        if isinstance(part, s.Eventually):
            windows.setdefault((part.start, part.end), []).append(part.operand)
        else:
            parts.append(part)
    parts += [s.Eventually(_either(operands), *window) for window, operands in windows.items()]
    return sorted(parts, key=lambda part: part.horizon)


def _either(formulas: Sequence[s.Formula]) -> s.Formula:
    return formulas[0] if len(formulas) == 1 else s.Or(tuple(formulas))


def _required(circuit: Circuit, gate: Gate, formula: s.Formula) -> Verdict:
    """Judge that `formula` holds at every time that the gate names."""
    *excuses, formula = _alternatives(formula)
    if excuses:
        gate = _unless(circuit, gate, _either(excuses))
    known_at = -1 if gate.wire is None else gate.lag
    if formula.horizon > max(known_at, 0):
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
                return _required(circuit, gate, _from_now(formula))
            case s.Until(_, _, _, end) if known_at <= formula.horizon - end:
                return _answered(circuit, gate, formula)
            case s.Not(s.Until(left, right, _, end)) if known_at <= formula.horizon - end:
                lag = formula.horizon - end
                wires = _gate_wire(circuit, gate, lag), *_streams(circuit, [left, right], lag)
                fault = circuit.breach(wires[0], wires[1], wires[2], end + 1)
                return _never(circuit, fault, gate.first + lag, gate.last + lag + end)
    broken = _unless(circuit, gate, formula)
    assert broken.wire is not None
    return _never(circuit, broken.wire, gate.first + broken.lag, gate.last + broken.lag)


def _answered(circuit: Circuit, gate: Gate, until: s.Until) -> Verdict:
    """Judge a required until whose window starts at once, or whose left side is `true`."""
    lag = until.horizon - until.end
    opens = lag + until.start
    always = until.left == s.Truth(True)
    left = circuit.atom(until.left) if always else _streams(circuit, [until.left], lag)[0]
    right = _streams(circuit, [until.right], lag)[0]
    width = until.end - until.start + 1
    fault, age = circuit.overdue(_gate_wire(circuit, gate, opens), left, right, width)
    flag = circuit.final(
        circuit.negation(fault), gate.first + opens, gate.last + until.horizon, True
    )
    return lambda time, flags: (
        flags[flag] == 0,
        (flags[flag] == 1) & (flags[age] == 0) & (time >= gate.last + opens),
    )


def _never(circuit: Circuit, fault: int, first: int, last: int) -> Verdict:
    return _final(circuit, circuit.negation(fault), first, last, every=True)


def _final(circuit: Circuit, wire: int, first: int, last: int, every: bool) -> Verdict:
    flag = circuit.final(wire, first, last, every)
    if every:
        return lambda time, flags: (flags[flag] == 0, (flags[flag] == 1) & (time >= last))
    return lambda time, flags: ((flags[flag] == 0) & (time >= last), flags[flag] == 1)


def _opposite(verdict: Verdict) -> Verdict:
    return lambda time, flags: verdict(time, flags)[::-1]


def _all(parts: Sequence[Verdict]) -> Verdict:
    def verdict(time: Any, flags: Sequence[Any]) -> tuple[Any, Any]:
        failed, held = zip(*[part(time, flags) for part in parts], strict=True)
        return functools.reduce(operator.or_, failed), functools.reduce(operator.and_, held)

    return verdict


def _any(parts: Sequence[Verdict]) -> Verdict:
    return _opposite(_all([_opposite(part) for part in parts]))
