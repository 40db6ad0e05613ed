"""The temporal operators, future and past. Bounds count steps and include both ends."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stl_gym.logic import semantics
from stl_gym.logic.nodes import durations, terms
from stl_gym.logic.nodes.boolean import And, Binary, Formula, Not, Operands, Or, Unary
from stl_gym.logic.semantics import Outlook

UNBOUNDED: Any = math.inf
"""The `end` of an operator that runs as far as the trace does."""

# Operators only where they stand as operators. Elsewhere these are the names of signals.
PREFIX_NAMES = {
    **dict.fromkeys(["once", "O"], "ONCE"),
    **dict.fromkeys(["historically", "hist", "H"], "HISTORICALLY"),
    **dict.fromkeys(["prev", "previous", "Y"], "PREVIOUS"),
    **dict.fromkeys(["s_prev", "sY"], "STRONG_PREVIOUS"),
    **dict.fromkeys(["s_next", "sX"], "NEXT"),
}
INFIX_NAMES = {
    **dict.fromkeys(["since", "S"], "SINCE"),
    **dict.fromkeys(["unless", "W"], "UNLESS"),
    **dict.fromkeys(["release", "R"], "RELEASE"),
    "in": "IN",
}


def operator_named(name: str, kinds: dict[str, str]) -> str | None:
    """Words have any case, and letters their own. STLRom puts `_` before the bounds."""
    name = name.removesuffix("_")
    return kinds.get(name) or kinds.get(name.lower())


def _bounds(start: int, end: int) -> str:
    return (
        "" if (start, end) == (0, UNBOUNDED) else f"[{durations.text(start)},{durations.text(end)}]"
    )


def _after_word(operand: Formula) -> str:
    """An operand's text, such that the word before it can only be read as an operator."""
    text = operand.within(terms.PREFIX)
    first = re.split(r"\W", text, maxsplit=1)[0]
    return f"({text})" if text[0] == "-" or operator_named(first, INFIX_NAMES) else text


class _Future(Formula):
    end: int

    @property
    def lookahead(self) -> int:
        return 0 if self.end == UNBOUNDED else self.end

    @property
    def runs_to_the_end(self) -> bool:
        return self.end == UNBOUNDED

    @cached_property
    def unbounded(self) -> bool:
        return self.end == UNBOUNDED or any(part.unbounded for part in self.parts)


@dataclass(frozen=True)
class Window(Unary, _Future):
    """An operator over the times `start` to `end` from now."""

    start: int
    end: int
    timeless = False

    def outlooks(self, outlook: Outlook) -> tuple[Outlook, ...]:
        return (outlook.to_the_end(isinstance(self, Always)) if self.runs_to_the_end else outlook,)

    def combine(self, operands: Operands) -> np.ndarray:
        every = isinstance(self, Always)
        return semantics.ahead(next(operands), self.start, self.end, every)

    def __str__(self) -> str:
        return f"{self.word}{_bounds(self.start, self.end)} {self.operand.within(terms.PREFIX)}"


@dataclass(frozen=True)
class Eventually(Window):
    """`F[start,end]`. The parser reads `X` as `F[1,1]`."""

    word = "F"


@dataclass(frozen=True)
class Always(Window):
    word = "G"


@dataclass(frozen=True)
class PastWindow(Unary):
    """An operator over the times `start` to `end` before now, as far as there are any."""

    start: int
    end: int
    timeless = False

    def combine(self, operands: Operands) -> np.ndarray:
        every = isinstance(self, Historically)
        return semantics.behind(next(operands), self.start, self.end, every)

    def __str__(self) -> str:
        head = self.word + _bounds(self.start, self.end)
        return f"{'prev' if head == 'historically[1,1]' else head} {_after_word(self.operand)}"


@dataclass(frozen=True)
class Once(PastWindow):
    word = "once"


@dataclass(frozen=True)
class Historically(PastWindow):
    """The parser reads `prev` as `historically[1,1]`, which is true at time 0."""

    word = "historically"


@dataclass(frozen=True)
class Span(Binary):
    """An infix operator with bounds."""

    start: int
    end: int
    word: ClassVar[str]

    @cached_property
    def timeless(self) -> bool:
        return False

    @property
    def binding(self) -> int:
        return terms.UNTIL

    def __str__(self) -> str:
        right = self.right.within(terms.PREFIX) if self.word == "U" else _after_word(self.right)
        return (
            f"{self.left.within(terms.PREFIX)} {self.word}{_bounds(self.start, self.end)} {right}"
        )


@dataclass(frozen=True)
class Until(Span, _Future):
    """`right` holds at some time in the window, and `left` at all times from now until before."""

    word = "U"

    @cached_property
    def timeless(self) -> bool:
        return self.end == 0 and self.left.timeless and self.right.timeless

    def outlooks(self, outlook: Outlook) -> tuple[Outlook, ...]:
        if self.runs_to_the_end:  # The left side is required, as by G, and the right is sought.
            return outlook.to_the_end(True), outlook.to_the_end(False)
        return outlook, outlook

    def combine(self, operands: Operands) -> np.ndarray:
        return semantics.until(next(operands), next(operands), self.start, self.end)


@dataclass(frozen=True)
class Since(Span):
    """`right` held at some time in the window, and `left` at all times after it, up to now."""

    word = "since"

    def combine(self, operands: Operands) -> np.ndarray:
        return semantics.since(next(operands), next(operands), self.start, self.end)


class Derived(Formula):
    """An operator that is short for others."""

    @property
    def expanded(self) -> Formula:
        raise NotImplementedError


@dataclass(frozen=True)
class Unless(Derived, Span, _Future):
    """Weak until."""

    word = "W"

    @property
    def expanded(self) -> Formula:
        until = Until(self.left, self.right, self.start, self.end)
        return Or((Always(self.left, 0, self.end), until))


@dataclass(frozen=True)
class Release(Derived, Span, _Future):
    word = "R"

    @property
    def expanded(self) -> Formula:
        return Not(Until(Not(self.left), Not(self.right), self.start, self.end))


@dataclass(frozen=True)
class Edge(Derived, Unary):
    """A change of truth since the step before. Time 0 counts as a change."""

    timeless = False

    @property
    def binding(self) -> int:
        return terms.ATOM

    @property
    def expanded(self) -> Formula:
        now = self.operand if isinstance(self, Rise) else Not(self.operand)
        return And((now, Not(Once(now, 1, 1))))

    def __str__(self) -> str:
        return f"{self.word}({self.operand})"


@dataclass(frozen=True)
class Rise(Edge):
    word = "rise"


@dataclass(frozen=True)
class Fall(Edge):
    word = "fall"
