"""Formula progression: rewriting a formula, after each sample, into what is left of it.

Formulas are in negation normal form, with two temporal operators: until (of which F is a case) and
its dual, release (of which G is one). What is left is a tree of their open windows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from stl_gym.logic import syntax as s

_DEEPEST = 8  # An until of temporal operands may nest deeper at each step. The rest is dropped.


@dataclass(frozen=True, eq=False)
class Operator:
    """Its operands are nodes: Booleans, numbers of conditions, junctions and operators."""

    is_until: bool
    left: Any
    right: Any
    start: int
    end: int
    latest: int
    """The last time at which the episode can still decide the operands."""
    recurs: bool
    """Whether an "always" around it starts it again and again."""

    def at(self, time: int) -> Window:
        return Window(self, time + self.start, int(min(time + self.end, self.latest)))


class Window(NamedTuple):
    operator: Operator
    opens: int
    """0 once it is open, so that open windows can be compared."""
    closes: int


class Junction(NamedTuple):
    every: bool
    parts: tuple[Any, ...]


def normal_form(
    formula: s.Formula,
    horizon: int,
    conditions: list[s.Formula],
    positive: bool = True,
    recurs: bool = False,
) -> Any:
    """Parts that are decided at once are added to `conditions`, and stand as their numbers."""

    def part(operand: s.Formula, same: bool = True, repeats: bool = False) -> Any:
        return normal_form(operand, horizon, conditions, positive == same, recurs or repeats)

    match formula:
        case s.Truth(value):
            return value == positive
        case s.Window(operand, 0, 0):
            return part(operand)
        case s.Window() | s.Until():
            is_until = isinstance(formula, s.Always) != positive
            left = part(formula.left) if isinstance(formula, s.Until) else is_until
            latest = horizon - max(one.horizon for one in formula.parts)
            right = part(formula.parts[-1], repeats=not is_until)
            return Operator(is_until, left, right, formula.start, formula.end, latest, recurs)
        case _ if is_present(formula):
            condition = formula if positive else s.Not(formula)
            if condition not in conditions:
                conditions.append(condition)
            return conditions.index(condition)
        case s.Derived():
            return part(formula.expanded)
        case s.Not(operand):
            return part(operand, same=False)
        case s.Implies(left, right):
            return part(s.Or((s.Not(left), right)))
        case s.Junction(operands):
            return Junction(isinstance(formula, s.And) == positive, tuple(map(part, operands)))
    return True  # The past of something in the future gives no guidance.


def is_present(formula: s.Formula) -> bool:
    return not any(
        isinstance(node, s.Window | s.Until | s.Unless | s.Release) for node in formula.walk()
    )


def progress(node: Any, time: int, truths: Sequence[bool], depth: int = 0) -> Any:
    """What is left of a node, once the conditions at `time` are known."""
    kind = type(node)
    if kind is int:
        return truths[node]
    if kind is bool:
        return node
    if kind is Junction:
        if depth > _DEEPEST:
            return True
        return joined(node.every, [progress(one, time, truths, depth + 1) for one in node.parts])
    operator, opens, closes = node.at(time) if kind is Operator else node
    until = operator.is_until
    if closes < opens:
        return not until
    now = progress(operator.right, time, truths) if time >= opens else not until
    if time >= closes:
        return now
    rest = Window(operator, opens if opens > time + 1 else 0, closes)
    return joined(not until, [now, joined(until, [progress(operator.left, time, truths), rest])])


def joined(every: bool, nodes: Iterable[Any]) -> Any:
    """A flat junction, in which only the decisive open window of each operator is kept."""
    parts: dict[Any, Any] = {}
    for node in nodes:
        if node is every:
            continue
        if type(node) is bool:
            return node
        for part in node.parts if type(node) is Junction and node.every == every else (node,):
            if type(part) is not Window or part.opens:
                parts[part] = part
            elif (known := parts.get(part.operator)) is None or (
                (part.closes < known.closes) == (part.operator.is_until == every)
            ):
                parts[part.operator] = part
    if len(parts) > 1:
        return Junction(every, tuple(parts.values()))
    return next(iter(parts.values()), every)


def pardoned(node: Any, time: int, truths: Sequence[bool]) -> tuple[Any, bool]:
    """`progress`, and whether a part broke just now.

    That part is tried again if there is time. A missed subgoal that recurs stays due.
    """
    parts = node.parts if type(node) is Junction and node.every else (node,)
    after, broke = [progress(part, time, truths) for part in parts], False
    for number, part in enumerate(parts):
        if after[number] is False:
            part, after[number] = part.at(time) if type(part) is Operator else part, True
            if type(part) is Window:
                operator = part.operator
                if time < part.closes or (operator.is_until and operator.recurs):
                    after[number] = part
            broke |= type(part) is not Window or time <= part.closes
    return joined(True, after), broke
