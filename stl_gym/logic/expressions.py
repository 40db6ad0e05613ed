"""Expressions over whole numbers and truths, and straight-line Python for them.

The same expression gives code for one monitor on ints, and for a batch on arrays. That code is
made of the templates here, of variables and of numbers: no text of a user ever enters it.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import CodeType
from typing import Any

import numpy as np

_TEMPLATES = {  # For ints, and for arrays.
    "and": ("{0} and {1}", "{0} & {1}"),
    "or": ("{0} or {1}", "{0} | {1}"),
    "not": ("not {0}", "{0} ^ True"),
    "choose": ("{1} if {0} else {2}", "where({0}, {1}, {2})"),
    "only_if": ("{1} if {0} else 0", "{0} * {1}"),
    "down": ("{0} and {0} - 1", "maximum({0} - 1, 0)"),
    "up": ("{0} + 1 if {0} < {1} else {1}", "minimum({0} + 1, {1})"),
    **{sign: (f"{{0}} {sign} {{1}}",) * 2 for sign in ("+", "==", "!=", "<", ">=")},
}
_DEEPEST_INLINING = 8  # Inlined operands are skipped by `and` and `if`; Python limits their depth.
_COMPILED_SOURCES = 64  # Copies of an environment build the same monitor again.


class Value:
    """A node of a `Graph`. `&`, `|` and `~` are for truths."""

    __slots__ = ("arguments", "graph", "operator")

    def __init__(self, graph: Graph, operator: str, arguments: tuple[Any, ...]) -> None:
        self.graph, self.operator, self.arguments = graph, operator, arguments

    def _is(self, constant: Any) -> bool:
        return self.operator == "constant" and self.arguments[0] is constant

    def __and__(self, other: Value) -> Value:
        if self._is(False) or other._is(True) or self is other:
            return self
        return other if self._is(True) or other._is(False) else self._with("and", other)

    def __or__(self, other: Value) -> Value:
        if self._is(True) or other._is(False) or self is other:
            return self
        return other if self._is(False) or other._is(True) else self._with("or", other)

    def __invert__(self) -> Value:
        if self.operator == "constant":
            return self.graph.constant(not self.arguments[0])
        if self.operator in _OPPOSITES:
            return self.graph.node(_OPPOSITES[self.operator], *self.arguments)
        return self.arguments[0] if self.operator == "not" else self._with("not")

    def __add__(self, other: Value) -> Value:
        return self._with("+", other)

    def equals(self, number: int) -> Value:
        return self._with("==", number)

    def reaches(self, number: int) -> Value:
        return self._with(">=", number)

    def down(self) -> Value:
        """One less, but not below 0."""
        return self._with("down")

    def up(self, most: int) -> Value:
        """One more, but not above `most`."""
        return self._with("up", most)

    def choose(self, yes: Value | int, no: Value | int) -> Value:
        first, second = self.graph.lifted(yes), self.graph.lifted(no)
        if self.operator == "constant" or first is second:
            return second if self._is(False) else first
        if self.operator == "not":
            return self.arguments[0].choose(second, first)
        if second is self.graph.constant(0):
            return self._with("only_if", first)
        return self._with("choose", first, second)

    def _with(self, operator: str, *others: Value | int) -> Value:
        return self.graph.node(operator, self, *map(self.graph.lifted, others))


_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", ">=": "<"}


class Graph:
    """Values in the order of their making, so operands come first. Equal values are one object."""

    def __init__(self) -> None:
        self._values: dict[tuple[Any, ...], Value] = {}

    def node(self, operator: str, *arguments: Any) -> Value:
        key = operator, *arguments
        if key not in self._values:
            self._values[key] = Value(self, operator, arguments)
        return self._values[key]

    def variable(self, name: str) -> Value:
        return self.node("variable", name)

    def constant(self, value: int) -> Value:
        return self.node("constant", value, type(value))  # True is not 1 here.

    def lifted(self, value: Value | int) -> Value:
        return value if isinstance(value, Value) else self.constant(value)

    def code(
        self, outputs: Sequence[Value], for_arrays: bool = False, prefix: str = "v"
    ) -> tuple[list[str], list[str]]:
        """Assignments, and then an expression for each output."""
        uses = Counter(outputs)
        for value in reversed(self._values.values()):
            if uses[value] and value.operator in _TEMPLATES:
                uses.update(value.arguments * (2 if value.operator in ("down", "up") else 1))
        lines: list[str] = []
        texts: dict[Value, str] = {}
        depths: Counter[Value] = Counter()
        for value in filter(uses.get, self._values.values()):
            if value.operator not in _TEMPLATES:
                texts[value] = str(value.arguments[0])
                continue
            text = _TEMPLATES[value.operator][for_arrays].format(*map(texts.get, value.arguments))
            depth = 1 + max(depths[argument] for argument in value.arguments)
            if uses[value] == 1 and depth < _DEEPEST_INLINING:
                texts[value], depths[value] = f"({text})", depth
            else:
                texts[value] = f"{prefix}{len(lines)}"
                lines.append(f"{texts[value]} = {text}")
        return lines, [texts[output] for output in outputs]


def as_tuple(texts: Iterable[str]) -> str:
    return f"({''.join(f'{text}, ' for text in texts)})"


def function(
    signature: str, body: Iterable[str], known: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """Compile a function. Its body may use the names in `known`."""
    names = {"where": np.where, "maximum": np.maximum, "minimum": np.minimum, **(known or {})}
    exec(_compiled("\n    ".join([f"def {signature}:", *body])), names)
    return names[signature.partition("(")[0]]


@functools.lru_cache(_COMPILED_SOURCES)
def _compiled(source: str) -> CodeType:
    return compile(source, "<monitor>", "exec")
