"""Immutable syntax trees. `str` prints one so that `parse` gives it back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

# How tightly each form binds, loosest first.
IMPLIES, OR, AND, UNTIL, PREFIX, COMPARISON, SUM, PRODUCT, MINUS, POWER, ATOM = range(11)
_INFIX = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "%": PRODUCT}


class Node:
    """A formula or an arithmetic term."""

    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    @property
    def binding(self) -> int:
        return ATOM

    def walk(self) -> Iterator[Node]:
        """This node and all below it, in reading order."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.children))

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the signals that this reads."""
        named = (node.name for node in self.walk() if isinstance(node, Signal | Proposition))
        return tuple(dict.fromkeys(named))

    def within(self, binding: int) -> str:
        """The text, in parentheses unless it binds at least as tightly as `binding`."""
        return str(self) if self.binding >= binding else f"({self})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class Term(Node):
    """A real-valued expression over the signals at one time."""


@dataclass(frozen=True)
class Number(Term):
    value: float

    @property
    def binding(self) -> int:
        return MINUS if self.value < 0 else ATOM

    def __str__(self) -> str:
        return repr(float(self.value) + 0.0).removesuffix(".0")


@dataclass(frozen=True)
class Signal(Term):
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Operation(Term):
    """An infix operator, `neg`, or a named function."""

    operator: str
    operands: tuple[Term, ...]

    @property
    def children(self) -> tuple[Term, ...]:
        return self.operands

    @property
    def binding(self) -> int:
        return {**_INFIX, "neg": MINUS, "^": POWER}.get(self.operator, ATOM)

    def __str__(self) -> str:
        first, last = self.operands[0], self.operands[-1]
        if self.operator in _INFIX:
            return f"{first.within(self.binding)} {self.operator} {last.within(self.binding + 1)}"
        if self.operator == "^":
            return f"{first.within(ATOM)}^{last.within(MINUS)}"
        if self.operator == "neg":
            return f"-{first.within(POWER)}"
        return f"{self.operator}({', '.join(map(str, self.operands))})"


class Formula(Node):
    """An STL formula, judged at time 0 of a trace."""

    @property
    def _lookahead(self) -> int:
        return 0

    @cached_property
    def horizon(self) -> int:
        """The last time step that the verdict can depend on."""
        below = [child.horizon for child in self.children if isinstance(child, Formula)]
        return self._lookahead + max(below, default=0)

    def holds(self, trace: Mapping[str, Any]) -> bool:
        """The Boolean verdict on `trace`, which maps each signal to its samples."""
        from stl_gym.logic.semantics import holds

        return holds(self, trace)

    def robustness(self, trace: Mapping[str, Any]) -> float:
        """By how much `trace` satisfies (positive) or violates (negative) the formula."""
        from stl_gym.logic.semantics import robustness

        return robustness(self, trace)


@dataclass(frozen=True)
class Truth(Formula):
    value: bool

    def __str__(self) -> str:
        return "true" if self.value else "false"


@dataclass(frozen=True)
class Proposition(Formula):
    """A Boolean signal: true when it is not zero."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Comparison(Formula):
    operator: str
    left: Term
    right: Term

    @property
    def children(self) -> tuple[Term, ...]:
        return self.left, self.right

    @property
    def binding(self) -> int:
        return COMPARISON

    def __str__(self) -> str:
        return f"{self.left} {self.operator} {self.right}"


@dataclass(frozen=True)
class _Prefix(Formula):
    operand: Formula
    word: ClassVar[str]

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.operand,)

    @property
    def binding(self) -> int:
        return PREFIX

    def __str__(self) -> str:
        return f"{self.word} {self.operand.within(PREFIX)}"


@dataclass(frozen=True)
class Not(_Prefix):
    word = "not"


@dataclass(frozen=True)
class Window(_Prefix):
    """An operator over the times `start` to `end` from now, both included."""

    start: int
    end: int

    @property
    def _lookahead(self) -> int:
        return self.end

    def __str__(self) -> str:
        return f"{self.word}[{self.start},{self.end}] {self.operand.within(PREFIX)}"


@dataclass(frozen=True)
class Eventually(Window):
    """`F[start,end]`. The parser reads `X` as `F[1,1]`."""

    word = "F"


@dataclass(frozen=True)
class Always(Window):
    word = "G"


@dataclass(frozen=True)
class Junction(Formula):
    operands: tuple[Formula, ...]
    word: ClassVar[str]

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.operands

    @property
    def binding(self) -> int:
        return AND if isinstance(self, And) else OR

    def __str__(self) -> str:
        return f" {self.word} ".join(part.within(self.binding + 1) for part in self.operands)


@dataclass(frozen=True)
class And(Junction):
    word = "and"


@dataclass(frozen=True)
class Or(Junction):
    word = "or"


@dataclass(frozen=True)
class _Binary(Formula):
    left: Formula
    right: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.left, self.right


@dataclass(frozen=True)
class Implies(_Binary):
    @property
    def binding(self) -> int:
        return IMPLIES

    def __str__(self) -> str:
        return f"{self.left.within(OR)} -> {self.right.within(OR)}"


@dataclass(frozen=True)
class Until(_Binary):
    """`right` holds at some time in the window, and `left` at all times from now until before."""

    start: int
    end: int

    @property
    def _lookahead(self) -> int:
        return self.end

    @property
    def binding(self) -> int:
        return UNTIL

    def __str__(self) -> str:
        window = f"U[{self.start},{self.end}]"
        return f"{self.left.within(PREFIX)} {window} {self.right.within(PREFIX)}"
