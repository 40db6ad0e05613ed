"""From what is left of a formula to its subgoals, and to the conditions that must be kept."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

from stl_gym.agents.deep.obligations.progression import Junction, Operator, Window


class Goal(NamedTuple):
    conditions: tuple[int, ...]
    opens: int
    deadline: int
    is_hold: bool = False
    """Whether the robot is there already, and has to stay until the deadline."""
    guards: tuple[int, ...] = ()
    """The conditions that must be kept until it is reached."""


class Agenda(NamedTuple):
    goals: tuple[Goal, ...]
    """The subgoals that have no other before them in the formula."""
    deadlines: tuple[int, ...]
    """In order, of all the subgoals, also of those that others must come before."""
    keeps: tuple[int, ...]

    def urgent(self, clashes: Collection[tuple[int, int]] = ()) -> list[Goal]:
        """Those with the first deadline. One whose condition `clashes` with a guard must wait."""

        def waits(goal: Goal) -> bool:
            guards = (guard for other in self.goals if other != goal for guard in other.guards)
            return any(pair in clashes for pair in itertools.product(goal.conditions, guards))

        free = [goal for goal in self.goals if not waits(goal)] or self.goals
        first = min((goal.deadline for goal in free), default=0)
        return [goal for goal in free if goal.deadline == first]


class _Needs(NamedTuple):
    goals: tuple[Goal, ...] = ()
    deadlines: tuple[int, ...] = ()
    keeps: tuple[int, ...] = ()


def agenda_of(node: Any) -> Agenda:
    goals, deadlines, keeps = _needs(node, None, False)
    return Agenda(goals, tuple(sorted(deadlines)), keeps)


def _needs(node: Any, begins: tuple[int, int] | None, optional: bool) -> _Needs:
    """`begins` are the first and last time to start a node that is not under way yet."""
    if begins and (conditions := _first_conditions(node)):
        return _Needs((Goal(conditions, *begins),), (begins[1], *_later(node, begins[1])))
    if type(node) is Junction:
        parts = [_needs(part, begins, optional or not node.every) for part in node.parts]
        if node.every:
            return _Needs(*(sum(column, ()) for column in zip(*parts, strict=True)))
        # Of alternatives, those that have come furthest.
        fewest = min(len(part.deadlines) for part in parts)
        parts = [part for part in parts if len(part.deadlines) == fewest]
        return parts[0]._replace(goals=sum((part.goals for part in parts), ()))
    if type(node) is Operator:
        first, last = begins or (0, 0)
        opens, closes = first + node.start, node.at(last).closes
        ends = closes if node.is_until else last + node.start
        return _needs(node.right, (opens, ends), optional)
    if type(node) is not Window:
        return _Needs()
    operator, opens, closes = node
    if operator.is_until:
        needs = _needs(operator.right, (opens, closes), optional)
        guards = _first_conditions(operator.left)
        goals = tuple(goal._replace(guards=guards) for goal in needs.goals)
        return _Needs(goals, needs.deadlines, guards)
    if opens:
        return _needs(operator.right, (opens, opens), optional)
    keeps = _first_conditions(operator.right)
    if optional and keeps:  # Leaving breaks nothing: the hold could start again.
        return _Needs((Goal(keeps, 0, closes, is_hold=True),))
    return _Needs(keeps=keeps)


def _first_conditions(node: Any) -> tuple[int, ...]:
    """The conditions that a node asks for at the very time at which it starts."""
    if type(node) is int:
        return (node,)
    if type(node) is Junction and node.every:
        return sum(map(_first_conditions, node.parts), ())
    if type(node) is Operator and not (node.is_until or node.start):
        return _first_conditions(node.right)
    return ()


def _later(node: Any, time: int) -> tuple[int, ...]:
    """The deadlines of the subgoals that follow, if a node starts at `time`."""
    if type(node) is Junction and node.every:
        return sum((_later(part, time) for part in node.parts), ())
    return () if _first_conditions(node) else _needs(node, (time, time), False).deadlines


def has_goals(node: Any) -> bool:
    """Whether a formula can ever ask the robot to get somewhere."""
    if type(node) is Junction:
        return any(map(has_goals, node.parts))
    if type(node) is Operator:
        return node.is_until or node.start > 1 or has_goals(node.left) or has_goals(node.right)
    return False
