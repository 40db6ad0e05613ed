"""Terms: real-valued expressions over the signals. Signals may be numbers or arrays."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic.signal_names import written

# How tightly each form binds, loosest first.
IMPLIES, OR, AND, UNTIL, PREFIX, COMPARISON, SUM, PRODUCT, MINUS, POWER, ATOM = range(11)
_INFIX = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "%": PRODUCT}

FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "tanh": np.tanh,
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "hypot": np.hypot,
    "pow": np.float_power,
}
VARIADIC = ("min", "max", "hypot")
_OPERATIONS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": np.float_power,
    "neg": np.negative,
    **FUNCTIONS,
}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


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
        return tuple(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Named)))

    @property
    def scalars(self) -> dict[str, Node]:
        """The numbers that this needs at each time, by name: signals, and norms of vectors."""
        found: dict[str, Node] = {}
        stack = [self]
        while stack:
            node = stack.pop()
            if isinstance(node, Named | Norm):
                found.setdefault(node.name, node)
            else:
                stack.extend(reversed(node.children))
        return found

    def within(self, binding: int) -> str:
        """The text, in parentheses unless it binds at least as tightly as `binding`."""
        return str(self) if self.binding >= binding else f"({self})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass(frozen=True)
class Named(Node):
    """A leaf that reads a signal."""

    name: str

    def __str__(self) -> str:
        return written(self.name)


class Term(Node):
    """A real-valued expression over the signals at one time."""

    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Number(Term):
    value: float

    @property
    def binding(self) -> int:
        return MINUS if math.copysign(1, self.value) < 0 else ATOM

    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        return self.value

    def __str__(self) -> str:
        return repr(float(self.value)).removesuffix(".0")


@dataclass(frozen=True)
class Signal(Named, Term):
    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        return np.asarray(signals[self.name], float)[()]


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

    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        function = _OPERATIONS[self.operator]
        values = (part.evaluate(signals) for part in self.operands)
        return function(*values) if function.nin == 1 else functools.reduce(function, values)

    def __str__(self) -> str:
        first, last = self.operands[0], self.operands[-1]
        if self.operator in _INFIX:
            return f"{first.within(self.binding)} {self.operator} {last.within(self.binding + 1)}"
        if self.operator == "^":
            return f"{first.within(ATOM)}^{last.within(MINUS)}"
        if self.operator == "neg":
            return f"-{first.within(POWER)}"
        return f"{self.operator}({', '.join(map(str, self.operands))})"


@dataclass(frozen=True)
class Vector(Term):
    """A list of terms, inside a `Norm`."""

    operands: tuple[Term, ...]

    @property
    def children(self) -> tuple[Term, ...]:
        return self.operands

    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        entries = np.broadcast_arrays(*(part.evaluate(signals) for part in self.operands))
        if entries[0].shape[1:] not in ((), (1,)):
            raise ValueError("an entry is a vector")
        return np.column_stack(entries)

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.operands))}]"


@dataclass(frozen=True)
class Norm(Term):
    """The length of a vector whose size only the data tell. It is read as a signal of its own."""

    operand: Term

    @property
    def children(self) -> tuple[Term, ...]:
        return (self.operand,)

    @functools.cached_property
    def name(self) -> str:
        return f"norm({self.operand})"

    def evaluate(self, signals: Mapping[str, Any]) -> Any:
        return np.asarray(signals[self.name], float)[()]

    def lengths(self, vectors: Mapping[str, np.ndarray]) -> np.ndarray:
        """The length in each sample, from every signal as an array [sample, entry]."""
        inner = {
            name: node.lengths(vectors)[:, None] if isinstance(node, Norm) else vectors[name]
            for name, node in self.operand.scalars.items()
        }
        try:
            with np.errstate(all="ignore"):
                return np.hypot.reduce(self.operand.evaluate(inner), axis=1, initial=0.0)
        except ValueError:
            sizes = ", ".join(f"{name} has {array.shape[1]}" for name, array in inner.items())
            raise InputError(f"The vectors in '{self}' differ in size: {sizes}.") from None

    def __str__(self) -> str:
        return self.name
