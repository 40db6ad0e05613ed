"""Formulas: their base class, predicates, and the Boolean connectives."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import semantics
from stl_gym.logic.nodes import terms
from stl_gym.logic.nodes.terms import Named, Node, Term

Series = Callable[["Formula"], np.ndarray]
"""Gives an operand's value at each time."""


class Formula(Node):
    """An STL formula, judged at time 0 of a trace."""

    @property
    def parts(self) -> tuple[Formula, ...]:
        """The sub-formulas just below this one."""
        return tuple(child for child in self.children if isinstance(child, Formula))

    @property
    def _lookahead(self) -> int:
        return 0

    @cached_property
    def horizon(self) -> int:
        """How many steps on the bounded operators look. Unbounded ones add nothing."""
        return self._lookahead + max([part.horizon for part in self.parts], default=0)

    @cached_property
    def unbounded(self) -> bool:
        """Whether some operator in it runs to the end of the trace."""
        return any(part.unbounded for part in self.parts)

    @cached_property
    def timeless(self) -> bool:
        """Whether one sample decides it."""
        return all(part.timeless for part in self.parts)

    def holds(self, trace: Mapping[str, Any]) -> bool:
        """The Boolean verdict on `trace`, which maps each signal to its samples."""
        return semantics.holds(self, trace)

    def robustness(self, trace: Mapping[str, Any]) -> float:
        """By how much `trace` satisfies (positive) or violates (negative) the formula."""
        return semantics.robustness(self, trace)

    def truth(self, signals: Mapping[str, Any]) -> Any:
        """The truth of a timeless formula in one sample, or in each of a batch."""
        return self._now(lambda predicate: predicate.truth(signals))

    def margin(self, signals: Mapping[str, Any]) -> Any:
        """The robustness of a timeless formula. That of a Boolean signal is infinite."""
        return self._now(lambda predicate: predicate.margin(signals))

    def _now(self, measure: Callable[[Any], Any]) -> Any:
        if not self.timeless:
            raise InputError(f"'{self}' speaks of several times, so it needs a trace.")
        if not self.parts:
            return measure(self)
        return self.combine(lambda part: np.asarray(part._now(measure)))

    def combine(self, series: Series) -> np.ndarray:
        """The value at each time, from those of the parts. Booleans and margins go alike."""
        raise NotImplementedError


class _Boolean(Formula):
    def margin(self, signals: Mapping[str, Any]) -> Any:
        return np.where(self.truth(signals), np.inf, -np.inf)


@dataclass(frozen=True)
class Truth(_Boolean):
    value: bool

    def truth(self, signals: Mapping[str, Any]) -> Any:
        return self.value

    def __str__(self) -> str:
        return "true" if self.value else "false"


@dataclass(frozen=True)
class Proposition(Named, _Boolean):
    """A Boolean signal: true when it is not zero."""

    def truth(self, signals: Mapping[str, Any]) -> Any:
        return signals[self.name] != 0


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
        return terms.COMPARISON

    def _sides(self, signals: Mapping[str, Any]) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            left, right = self.left.evaluate(signals), self.right.evaluate(signals)
        if np.isnan(left).any() or np.isnan(right).any():
            raise InputError(f"The arithmetic in '{self}' gives NaN, so it has no verdict.")
        return left, right

    def truth(self, signals: Mapping[str, Any]) -> Any:
        return terms.COMPARISONS[self.operator](*self._sides(signals))

    def margin(self, signals: Mapping[str, Any]) -> Any:
        left, right = self._sides(signals)
        with np.errstate(all="ignore"):
            difference = np.where(left == right, 0.0, left - right)  # inf - inf would be NaN
        if self.operator in ("==", "!="):
            return np.abs(difference) * (-1 if self.operator == "==" else 1)
        return difference if self.operator in (">", ">=") else -difference

    def __str__(self) -> str:
        return f"{self.left} {self.operator} {self.right}"


@dataclass(frozen=True)
class Unary(Formula):
    operand: Formula
    word: ClassVar[str]

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.operand,)

    @property
    def binding(self) -> int:
        return terms.PREFIX


@dataclass(frozen=True)
class Not(Unary):
    def combine(self, series: Series) -> np.ndarray:
        return semantics.opposite(series(self.operand))

    def __str__(self) -> str:
        return f"not {self.operand.within(terms.PREFIX)}"


@dataclass(frozen=True)
class Junction(Formula):
    operands: tuple[Formula, ...]
    word: ClassVar[str]

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.operands

    @property
    def binding(self) -> int:
        return terms.AND if isinstance(self, And) else terms.OR

    def combine(self, series: Series) -> np.ndarray:
        join = semantics.both if isinstance(self, And) else semantics.either
        return functools.reduce(join, map(series, self.operands))

    def __str__(self) -> str:
        return f" {self.word} ".join(part.within(self.binding + 1) for part in self.operands)


@dataclass(frozen=True)
class And(Junction):
    word = "and"


@dataclass(frozen=True)
class Or(Junction):
    word = "or"


@dataclass(frozen=True)
class Binary(Formula):
    left: Formula
    right: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.left, self.right


@dataclass(frozen=True)
class Implies(Binary):
    @property
    def binding(self) -> int:
        return terms.IMPLIES

    def combine(self, series: Series) -> np.ndarray:
        return semantics.either(semantics.opposite(series(self.left)), series(self.right))

    def __str__(self) -> str:
        return f"{self.left.within(terms.OR)} -> {self.right.within(terms.OR)}"


def with_leaves(node: Any, change: Callable[[Named], Node]) -> Any:
    """A copy of a node, with `change` applied to each leaf that reads a signal."""
    if isinstance(node, Named):
        return change(node)
    if isinstance(node, tuple):
        return tuple([with_leaves(part, change) for part in node])
    if not isinstance(node, Node):
        return node
    fields = dataclasses.fields(node)  # type: ignore[arg-type]
    return type(node)(*[with_leaves(getattr(node, field.name), change) for field in fields])
