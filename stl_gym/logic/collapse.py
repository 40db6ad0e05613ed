"""Finds unbounded operators that, on a finite trace, say far less than they seem to."""

from __future__ import annotations

from collections.abc import Iterator

from stl_gym.logic import syntax as s
from stl_gym.logic.streams import soonest


def collapses(formula: s.Formula) -> list[str]:
    """A sentence for each `G F p` and `F G p` in the formula, however it is spelled."""
    notes = []
    for node in formula.walk() if formula.unbounded else ():
        if isinstance(node, s.Window) and node.end == s.UNBOUNDED:
            every = isinstance(node, s.Always)
            notes += [_note(node, inner) for inner in _opposed(node.operand, every)]
    return list(dict.fromkeys(notes))


def empty_windows(formula: s.Formula, end: int) -> list[str]:
    """A sentence for each unbounded window that opens only after a trace with this last step."""
    return [
        f"The window of '{node}' holds no sample: it opens after the last step."
        for node in (formula.walk() if formula.unbounded else ())
        if isinstance(node, s.Window | s.Until | s.Unless | s.Release)
        and node.end == s.UNBOUNDED
        and node.start > end
    ]


def _opposed(formula: s.Formula, under_g: bool) -> Iterator[s.Window]:
    """The unbounded F's that an outer G requires without a condition, or the dual."""
    match formula:
        case s.Window(_, _, s.UNBOUNDED) if isinstance(formula, s.Eventually) == under_g:
            yield formula
        case s.Window(operand, start, end) if start == end or _is_every(formula) == under_g:
            yield from _opposed(operand, under_g)
        case s.Not(operand):
            yield from _opposed(operand, not under_g)
        case s.Implies(left, right):
            yield from _opposed(s.Or((s.Not(left), right)), under_g)
        case s.Junction(operands):
            found = [list(_opposed(operand, under_g)) for operand in operands]
            if isinstance(formula, s.And) == under_g or all(found):
                yield from (inner for part in found for inner in part)


def _is_every(window: s.Window) -> bool:
    return isinstance(window, s.Always)


def _note(outer: s.Window, inner: s.Window) -> str:
    meaning = f"'{inner.operand}' at the last step"
    if inner.start or soonest(inner.operand, not _is_every(inner)):
        truth = "true" if _is_every(inner) else "false"
        meaning = f"'{truth}', as its window holds nothing that is decided at the last step"
    return (
        f"In '{outer}', the part '{inner}' collapses to {meaning}: a trace ends. "
        f"Give it a bound, as in {inner.word}[{inner.start},{inner.start + 10}], to say how long."
    )
