"""A mission as a list of goals in words, each with how it stands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stl_gym.errors import STLGymError
from stl_gym.logic import syntax as s
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Monitor

Names = Mapping[s.Node, str]
Goal = tuple[str, str]
"""How it stands ("to do", "so far", "done" or "failed"), and what it asks."""
_MOST_GOALS = 6


class Progress:
    """Watches each conjunct of the formulas with a monitor of its own."""

    def __init__(self, mission: Mission) -> None:
        names = {node: name for name, node in mission.monitor.names.items() if node.children}
        parts = [part for one in mission.monitor.formulas for part in _conjuncts(one, names)]
        self._parts = parts[:_MOST_GOALS]
        try:
            self._monitor = Monitor(self._parts, horizon=mission.horizon)
        except STLGymError:  # Apart, they may pass a limit that the whole keeps.
            self._parts, self._monitor = [], mission.monitor
        self._texts = [instruction(part, names) for part in self._parts]

    def goals(self, samples: Sequence[Mapping[str, Any]]) -> list[Goal]:
        """After an episode's signals so far. One that reset lacks takes its value at time 1."""
        state = self._monitor.start
        if len(samples) > 1:
            samples = [{**samples[1], **samples[0]}, *samples[1:]]
        elif samples and not samples[0].keys() >= {*self._monitor.signals}:
            samples = []
        for signals in samples:
            state = self._monitor.step(state, signals)
        goals = []
        for i, (part, text) in enumerate(zip(self._parts, self._texts, strict=True)):
            waiting = (
                "so far" if isinstance(part, s.Always) and state.time >= part.start else "to do"
            )
            word = "failed" if state.failed >> i & 1 else "done" if state.held >> i & 1 else waiting
            goals.append((word, text))
        return goals


def _conjuncts(formula: s.Formula, names: Names) -> Iterator[s.Formula]:
    match formula:
        case s.And(operands) if formula.horizon or formula.unbounded:
            for operand in operands:
                yield from _conjuncts(operand, names)
        case s.Always(s.And(operands) as both, start, end) if both not in names:
            for operand in operands:
                yield from _conjuncts(s.Always(operand, start, end), names)
        case _:
            yield formula


def instruction(formula: s.Formula, names: Names) -> str:
    """What a formula asks at time 0, such as "reach a by step 20"."""
    match formula:
        case s.Eventually(s.Always(place, 0, stay), start, end) if stay != s.UNBOUNDED:
            when = _sometime(start, end)
            return f"hold {_said(place, names)} for {stay + 1} steps{when and ', starting'}{when}"
        case s.Eventually(place, start, end):
            return f"reach {_said(place, names)}{_sometime(start, end)}"
        case s.Always(s.Eventually(place, 0, gap), start, end) if gap != s.UNBOUNDED:
            return f"visit {_said(place, names)} every {gap + 1} steps{_throughout(start, end)}"
        case s.Always(s.Not(place), start, end):
            return f"avoid {_said(place, names)}{_throughout(start, end)}"
        case s.Always(place, start, end):
            return f"keep {_said(place, names)}{_throughout(start, end)}"
        case s.Until(s.Not(hazard), place, start, end):
            reach = f"reach {_said(place, names)}{_sometime(start, end)}"
            return f"avoid {_said(hazard, names)} until you {reach}"
    return _phrase(formula, names)


def _sometime(start: int, end: int) -> str:
    if end == s.UNBOUNDED:
        return f" from step {start} on" if start else ""
    return f" in steps {start} to {end}" if start else f" by step {end}"


def _throughout(start: int, end: int) -> str:
    return f" up to step {end}" if not start and end != s.UNBOUNDED else _sometime(start, end)


def _said(formula: s.Formula, names: Names) -> str:
    """A phrase as part of another."""
    simple = formula in names or isinstance(formula, s.Not) or not formula.parts
    return _phrase(formula, names) if simple else f"({_phrase(formula, names)})"


def _phrase(formula: s.Formula, names: Names) -> str:
    if formula in names:
        return names[formula]
    match formula:
        case s.Not(operand):
            return f"not {_said(operand, names)}"
        case s.Junction(operands):
            word = " and " if isinstance(formula, s.And) else " or "
            return word.join(_said(operand, names) for operand in operands)
        case s.Implies():
            return "if {} then {}".format(*(_said(part, names) for part in formula.parts))
        case s.Eventually(operand, start, end):
            return f"{_said(operand, names)} {_later(start, end)}"
        case s.Always(operand, 0, end):
            length = "from then on" if end == s.UNBOUNDED else f"for {end + 1} steps"
            return f"{_said(operand, names)} {length}"
        case s.Until(left, right, start, end):
            when = "" if (start, end) == (0, s.UNBOUNDED) else f" {_later(start, end)}"
            return f"{_said(left, names)} until {_said(right, names)}{when}"
    return str(formula)


def _later(start: int, end: int) -> str:
    if end == s.UNBOUNDED:
        return f"after {start} steps or more" if start else "later"
    return f"after {start} to {end} steps" if start else f"within {end} steps"
