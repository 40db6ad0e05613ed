"""A mission's monitor within the graph: from the signals to the clock and the status."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.onnx_export.graph import ExportError
from stl_gym.agents.onnx_export.state import State
from stl_gym.agents.onnx_export.tracing import repeat
from stl_gym.logic import syntax as s
from stl_gym.logic.monitor import Monitor
from stl_gym.logic.nodes.terms import COMPARISONS, FUNCTIONS
from stl_gym.logic.signal_names import split_shift

Signals = Mapping[str, Any]
_OPERATORS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod},
    **{"^": np.float_power, "neg": np.negative, **FUNCTIONS},
}


class Monitored(NamedTuple):
    flags: Any
    status: Any


class _Truth(NamedTuple):
    """Where arithmetic gives NaN, a formula may be neither surely true nor surely false."""

    surely: Any
    possibly: Any

    def opposite(self) -> _Truth:
        return _Truth(np.logical_not(self.possibly), np.logical_not(self.surely))


def follow(
    monitor: Monitor, signals: Signals, time: Any, state: State, unrounded: Collection[str]
) -> Monitored:
    """One step of a monitor, on its `present_signals`. All values are arrays of one entry.

    If a signal is NaN at time 0, the monitor waits, and takes its value of time 1 for both times.
    Later, a NaN that matters fails the formulas that do not hold already.

    Args:
        unrounded: the signals that were float32 already when the policy learned.
    """
    names, first = list(signals), time == 0
    start = np.array(monitor.start.flags, np.int64)
    kept, opening, unknown = state.take(len(start)), state.take(len(names)), state.take(len(names))
    values = np.concatenate([np.zeros(0), *signals.values()])
    missing = np.where(first, np.isnan(values), unknown > 0)
    incomplete = np.any(missing, keepdims=True)
    at_start = dict(zip(names, np.where(first | missing, values, opening)[:, None], strict=True))
    state.put(opening, np.where(first & ~missing, values, opening))
    state.put(unknown, missing)

    waiting, catching_up = first & incomplete, (time == 1) & incomplete
    read = functools.partial(_letter, monitor, unrounded)
    letter, undefined = read({name: at_start[split_shift(name)[0]] for name in _shown(monitor)})
    before = np.where(first, start, kept.astype(np.int64))
    before = np.where(catching_up, _updated(monitor, time * 0, letter, start), before)
    letter, unreadable = read(_with_history(monitor, signals, at_start, time, state))
    flags = np.where(waiting, start, _updated(monitor, time, letter, before))
    state.put(kept, flags)

    failed, held = _verdicts(monitor, time, flags)
    status = np.where(waiting, 0, np.where(failed, -1, held))
    broken = ~waiting & (unreadable | (undefined & catching_up))
    # Once a value was lost, the flags mean nothing, so the status stays as it then was.
    earlier, lost = state.take(len(monitor.formulas)), state.take(1)
    status = np.where(lost > 0, earlier, np.where(broken, np.where(earlier > 0, 1, -1), status))
    state.put(lost, (lost > 0) | broken)
    state.put(earlier, status)
    return Monitored(flags, status)


def _shown(monitor: Monitor) -> list[str]:
    """The scalars that the atoms read. `x[t-1]` is one, unless the flags hold it."""
    return list(dict.fromkeys(name for atom in monitor.atoms for name in atom.scalars))


def _with_history(
    monitor: Monitor, signals: Signals, at_start: Signals, time: Any, state: State
) -> dict[str, Any]:
    """Before time 0, a signal has its value at time 0."""
    shifts = {name: split_shift(name) for name in _shown(monitor)}
    lines = {}
    for base in signals:
        depth = max((-shift for name, shift in shifts.values() if name == base), default=0)
        past = state.take(depth)
        lines[base] = np.concatenate([signals[base], np.where(time <= 1, at_start[base], past)])
        state.put(past, np.where((time == 0) & np.isnan(signals[base]), 0, lines[base][:-1]))
    return {name: lines[base][-shift, None] for name, (base, shift) in shifts.items()}


def _updated(monitor: Monitor, time: Any, letter: list[Any], flags: Any) -> Any:
    after = monitor.update(time, letter, list(flags[:, None]))
    return np.concatenate([np.zeros(0, np.int64), *(time * 0 + flag for flag in after)])


def _verdicts(monitor: Monitor, time: Any, flags: Any) -> tuple[Any, Any]:
    """For each formula, whether it is known to have failed, and to hold."""
    if monitor.steps_past_end:

        def step(clock: Any) -> Any:
            letter, later = [np.zeros(1, bool)] * len(monitor.atoms), clock[:1] + 1
            return np.concatenate([later, _updated(monitor, later, letter, clock[1:])])

        count = (time == monitor.end) * monitor.steps_past_end
        clock = repeat(step, count, np.concatenate([time, flags]))
        time, flags = clock[:1], clock[1:]
    bits = 1 << np.arange(len(monitor.formulas))
    failed, held = monitor.verdicts_so_far(time, list(flags[:, None]))
    return failed & bits != 0, held & bits != 0


def _letter(
    monitor: Monitor, unrounded: Collection[str], signals: Signals
) -> tuple[list[Any], Any]:
    """The truth of each atom, and whether any has none."""
    truths = [_truth(atom, signals, unrounded) for atom in monitor.atoms]
    doubts = (truth.surely != truth.possibly for truth in truths)
    return [truth.surely for truth in truths], functools.reduce(operator.or_, doubts, np.False_)


def _truth(formula: s.Formula, signals: Signals, unrounded: Collection[str]) -> _Truth:
    parts = [_truth(part, signals, unrounded) for part in formula.parts]
    match formula:
        case s.Truth(value):
            return _Truth(np.array([value]), np.array([value]))
        case s.Proposition(name):
            return _compared("!=", signals[name], 0.0)
        case s.Comparison(sign, left, right):
            sides = [_value(side, signals) for side in (left, right)]
            for read, constant in (0, 1), (1, 0):
                # A signal that equals a number must still equal it once it is float32.
                side, other = formula.children[read], formula.children[constant]
                plain = isinstance(side, s.Signal | s.Norm) and not other.signals
                if plain and split_shift(str(side))[0] not in unrounded:
                    sides[constant] = np.float64(np.float32(sides[constant]))
            return _compared(sign, *sides)
        case s.Not():
            return parts[0].opposite()
        case s.Implies():
            return _Truth(*map(operator.or_, parts[0].opposite(), parts[1]))
        case s.Junction():
            join = operator.and_ if isinstance(formula, s.And) else operator.or_
            return _Truth(*(functools.reduce(join, side) for side in zip(*parts, strict=True)))
        case s.Window() | s.Until():  # Over [0,0].
            return parts[-1]
    raise ExportError(f"The condition '{formula}' cannot be exported.")


def _compared(sign: str, left: Any, right: Any) -> _Truth:
    truth, undefined = COMPARISONS[sign](left, right), np.isnan(left) | np.isnan(right)
    return _Truth(truth & ~undefined, truth | undefined)


def _value(term: s.Term, signals: Signals) -> Any:
    if not term.signals:
        with np.errstate(all="ignore"):
            return np.float64(term.evaluate({}))
    if isinstance(term, s.Signal | s.Norm):
        return signals[term.name]
    assert isinstance(term, s.Operation)
    function, values = _OPERATORS[term.operator], [_value(one, signals) for one in term.operands]
    return function(*values) if function.nin == 1 else functools.reduce(function, values)
