"""Formulas: their base class, predicates, and the Boolean connectives."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import semantics
from stl_gym.logic.nodes import terms
from stl_gym.logic.nodes.terms import Named, Node, Term
from stl_gym.logic.semantics import Outlook, UndefinedError
from stl_gym.logic.signal_names import nan_error

Operands = Iterator[np.ndarray]
"""The value of each operand at each time."""


class Formula(Node):
    """An STL formula, judged at time 0 of a trace."""

    @property
    def parts(self) -> tuple[Formula, ...]:
        """The sub-formulas just below this one."""
        return tuple(child for child in self.children if isinstance(child, Formula))

    @property
    def lookahead(self) -> int:
        """How many steps on this operator itself looks, if it is bounded."""
        return 0

    @property
    def runs_to_the_end(self) -> bool:
        """Whether this operator itself is a future one without a bound."""
        return False

    @cached_property
    def horizon(self) -> int:
        """How many steps ahead the bounded operators look. Unbounded ones add nothing."""
        return self.lookahead + max([part.horizon for part in self.parts], default=0)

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

    def truth(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        """The truth of a timeless formula in one sample, or in each of a batch.

        A NaN that matters is an error, unless `undefined` gives the truth to take for it.
        """
        try:
            return self._now("truth", signals, undefined)
        except UndefinedError:
            worst, best = (self._now("truth", signals, one) for one in (False, True))
            if np.any(worst != best):
                raise
            return worst

    def margin(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        """The robustness of a timeless formula. That of a Boolean signal is infinite."""
        try:
            return self._now("margin", signals, undefined)
        except UndefinedError:
            worst, best = (self._now("margin", signals, one) for one in (False, True))
            return np.where(self.truth(signals), worst, best)

    def _now(self, measure: str, signals: Mapping[str, Any], undefined: bool | None) -> Any:
        if not self.timeless:
            raise InputError(f"'{self}' speaks of several times, so it needs a trace.")
        if not self.parts:
            return getattr(self, measure)(signals, undefined)
        pairs = zip(self.parts, self.outlooks(Outlook(None, undefined)), strict=True)
        return self.combine(
            np.asarray(part._now(measure, signals, outlook.undefined)) for part, outlook in pairs
        )

    def outlooks(self, outlook: Outlook) -> tuple[Outlook, ...]:
        """How each part is to be read, if this formula is read with `outlook`."""
        return (outlook,) * len(self.parts)

    def combine(self, operands: Operands) -> np.ndarray:
        """The value at each time, from those of the parts. Booleans and margins go alike."""
        raise NotImplementedError


class _Boolean(Formula):
    def margin(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        return np.where(self.truth(signals, undefined), np.inf, -np.inf)


@dataclass(frozen=True)
class Truth(_Boolean):
    value: bool

    def truth(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        return self.value

    def __str__(self) -> str:
        return "true" if self.value else "false"


@dataclass(frozen=True)
class Proposition(Named, _Boolean):
    """A Boolean signal: true when it is not zero."""

    def truth(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        values = signals[self.name]
        if not np.any(missing := values != values):
            return values != 0
        if undefined is None:
            raise UndefinedError(str(nan_error(self.name)))
        return np.where(missing, undefined, values != 0)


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

    def _sides(self, signals: Mapping[str, Any], undefined: bool | None) -> tuple[Any, Any, Any]:
        """Both sides, and where either is NaN, or None if nowhere."""
        with np.errstate(all="ignore"):
            left, right = self.left.evaluate(signals), self.right.evaluate(signals)
        if not (np.isnan(left).any() or np.isnan(right).any()):
            return left, right, None
        if undefined is not None:
            return left, right, np.isnan(left) | np.isnan(right)
        for name in self.scalars:
            if np.isnan(signals[name]).any():
                raise UndefinedError(str(nan_error(name)))
        raise UndefinedError(f"The arithmetic in '{self}' gives NaN, so it has no verdict.")

    def truth(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        left, right, missing = self._sides(signals, undefined)
        truth = terms.COMPARISONS[self.operator](left, right)
        return truth if missing is None else np.where(missing, bool(undefined), truth)

    def margin(self, signals: Mapping[str, Any], undefined: bool | None = None) -> Any:
        left, right, missing = self._sides(signals, undefined)
        with np.errstate(all="ignore"):
            margin = np.where(left == right, 0.0, left - right)  # inf - inf would be NaN
        if self.operator in ("==", "!="):
            margin = np.abs(margin)
        if self.operator in ("<", "<=", "=="):
            margin = -margin
        fill = np.inf if undefined else -np.inf
        return margin if missing is None else np.where(missing, fill, margin)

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
    def outlooks(self, outlook: Outlook) -> tuple[Outlook, ...]:
        return (outlook.opposite(),)

    def combine(self, operands: Operands) -> np.ndarray:
        return semantics.opposite(next(operands))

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

    def combine(self, operands: Operands) -> np.ndarray:
        join = semantics.both if isinstance(self, And) else semantics.either
        return functools.reduce(join, operands)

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

    def outlooks(self, outlook: Outlook) -> tuple[Outlook, ...]:
        return outlook.opposite(), outlook

    def combine(self, operands: Operands) -> np.ndarray:
        return semantics.either(semantics.opposite(next(operands)), next(operands))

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
