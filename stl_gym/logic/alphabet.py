"""From samples to letters: the truth of each atom of a monitor."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.expressions import Graph, Value, as_tuple, function
from stl_gym.logic.nodes.terms import COMPARISONS, FUNCTIONS
from stl_gym.logic.semantics import UndefinedError
from stl_gym.logic.signal_names import nan_error, require_signals

Letter = tuple[bool, ...]
"""The truth of each atom (a largest sub-formula without time) at one step."""

CACHED_ENTRIES = 400_000  # Numbers in one cache of a monitor: a few tens of megabytes.
_BITS_AT_ONCE = 31  # Leaves room in an int64 for numbering as many samples as fit in memory.

# On floats these agree with NumPy, or raise. Then the careful way is taken.
_ON_FLOATS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "abs": abs,
    "neg": operator.neg,
    "^": math.pow,
    "floor": lambda x: float(math.floor(x)),
    "ceil": lambda x: float(math.ceil(x)),
    "sign": lambda x: math.copysign(1, x) if x > 0 or x < 0 else abs(x),
    "min": lambda x, y: x if x <= y else y if y < x else math.nan,
    "max": lambda x, y: x if x >= y else y if y > x else math.nan,
    "hypot": lambda x, y: abs(complex(x, y)),  # C's hypot: Python's own rounds differently.
}


class Reading(NamedTuple):
    letter: Letter
    labels: frozenset[str]


def predicates_in(formulas: Sequence[s.Formula]) -> dict[s.Formula, None]:
    nodes = (node for formula in formulas for node in formula.walk())
    return dict.fromkeys(n for n in nodes if isinstance(n, s.Proposition | s.Comparison))


class Alphabet:
    """Reads the `signals`. The `labelled` conditions that hold give a reading its labels."""

    def __init__(
        self,
        atoms: Sequence[s.Formula],
        signals: Sequence[str],
        labelled: Sequence[tuple[str, s.Formula]],
    ) -> None:
        self._signals, self._labels = signals, [label for label, _ in labelled]
        self._positions = {predicate: i for i, predicate in enumerate(predicates_in(atoms))}
        self._formulas, self._graph = tuple(atoms), Graph()
        self._atoms = [self._value(atom) for atom in atoms]
        self._labelled = [self._value(condition) for _, condition in labelled]
        self._readings: dict[int, Reading] = {}
        self._capacity = CACHED_ENTRIES // (8 + len(atoms) + len(labelled))

    def _value(self, formula: s.Formula) -> Value:
        match formula:
            case s.Truth(value):
                return self._graph.constant(bool(value))
            case s.Not(operand):
                return ~self._value(operand)
            case s.Implies(left, right):
                return ~self._value(left) | self._value(right)
            case s.Junction(operands):
                join = operator.and_ if isinstance(formula, s.And) else operator.or_
                return functools.reduce(join, [self._value(part) for part in operands])
            case s.Window(operand) | s.Until(_, operand):  # Over [0,0].
                return self._value(operand)
        return self._graph.variable(f"p{self._positions[formula]}")

    def sample_code(self, careful: str) -> tuple[list[str], dict[str, Any]]:
        """Lines that set `p0`, ... to the predicates' truths in `signals`, and the names they use.

        On any surprise they return the expression `careful`, which finds the cause.
        """
        known: dict[str, Any] = {"inf": math.inf}
        lines, variables = [], {}
        for i, name in enumerate(self._signals):
            known[f"n{i}"], variables[name] = name, f"s{i}"
            lines += [f"s{i} = signals[n{i}]", f"if not s{i} >= -1e999: raise ValueError"]

        def text(term: s.Term) -> str:
            if isinstance(term, s.Number):
                return f"({float(term.value)!r})"
            if isinstance(term, s.Signal | s.Norm):
                return f"float({variables[term.name]})"
            assert isinstance(term, s.Operation)
            first, *others = [text(part) for part in term.operands]
            result = f"x{len(lines)}"
            if term.operator in _ON_FLOATS:
                call = f"call{len(lines)}"
                known[call] = _ON_FLOATS[term.operator]
                for arguments in [f", {other}" for other in others] or [""]:
                    lines.append(f"{result} = {call}({first}{arguments})")
                    first = result
            else:
                lines.append(f"{result} = {first} {_sign(term.operator, '+-*/%')} {others[0]}")
            return result

        for predicate, i in self._positions.items():
            if threshold := _threshold(predicate):
                name, sign, constant = threshold
                left, right = variables[name], repr(constant)
            else:
                assert isinstance(predicate, s.Comparison)
                left, sign, right = text(predicate.left), predicate.operator, text(predicate.right)
                lines.append(f"if {left} != {left} or {right} != {right}: raise ValueError")
            lines.append(f"p{i} = {left} {_sign(sign, COMPARISONS)} {right}")
        body = [f"    {line}" for line in lines or ["pass"]]
        return ["try:", *body, "except Exception:", f"    return {careful}"], known

    def letter_code(self) -> list[str]:
        """Lines that set `a0`, ... to the atoms' truths, from those of the predicates."""
        lines, atoms = self._graph.code(self._atoms, prefix="c")
        return lines + [f"a{i} = {text}" for i, text in enumerate(atoms)]

    def reader(self, careful: Callable[[Any], Reading]) -> Callable[[Any], Reading]:
        lines, known = self.sample_code("careful(signals)")
        lines += ["bits = 0", *(f"if p{i}: bits += 1 << {i}" for i in self._positions.values())]
        known |= {"careful": careful, "cached": self._readings.get, "interpret": self._interpret}
        return function("read(signals)", [*lines, "return cached(bits) or interpret(bits)"], known)

    def read_carefully(self, signals: Mapping[str, Any]) -> Reading:
        require_signals(self._signals, signals)
        for name in self._signals:
            value = np.asarray(signals[name])
            if value.size != 1 or value.dtype.kind not in "biuf":
                raise InputError(f"Signals must be numbers, and {name!r} is {signals[name]!r}.")
        columns = {name: np.reshape(signals[name], 1) for name in self._signals}
        return self.read_many(columns, 1)[0][0]

    def _interpret(self, bits: int) -> Reading:
        letter, labelled = self._from_truths([bits >> i & 1 == 1 for i in self._positions.values()])
        if len(self._readings) > self._capacity:
            self._readings.clear()
        labels = frozenset(
            label for label, true in zip(self._labels, labelled, strict=True) if true
        )
        reading = self._readings[bits] = Reading(letter, labels)
        return reading

    @functools.cached_property
    def _from_truths(self) -> Callable[..., Any]:
        lines, texts = self._graph.code(self._atoms + self._labelled)
        count = len(self._atoms)
        result = f"return {as_tuple(texts[:count])}, {as_tuple(texts[count:])}"
        return function("conditions(truths)", [self._unpacking, *lines, result])

    @functools.cached_property
    def _fill_letters(self) -> Callable[..., Any]:
        lines, texts = self._graph.code(self._atoms, for_arrays=True)
        rows = [f"letters[{i}] = {text}" for i, text in enumerate(texts)]
        return function("fill(truths, letters)", [self._unpacking, *lines, *rows, "return letters"])

    @property
    def _unpacking(self) -> str:
        return f"{as_tuple(f'p{i}' for i in self._positions.values())} = truths"

    @functools.cached_property
    def _tests(self) -> list[tuple[s.Formula, tuple[str, str, float] | None]]:
        return [(predicate, _threshold(predicate)) for predicate in self._positions]

    def _truths(self, signals: Mapping[str, Any]) -> list[Any]:
        columns, complete = {}, True
        for name in self._signals:
            if name not in signals:
                require_signals(self._signals, signals)
            column = columns[name] = np.asarray(signals[name], float)
            complete = complete and not np.count_nonzero(np.isnan(column))
        if complete:
            try:
                return [
                    COMPARISONS[test[1]](columns[test[0]], test[2]) if test else one.truth(columns)
                    for one, test in self._tests
                ]
            except UndefinedError:
                pass
        if columns and all(np.isnan(column).all() for column in columns.values()):
            raise nan_error(self._signals[0])
        for atom in self._formulas:
            atom.truth(columns)  # Raises unless a guard makes the NaN harmless.
        return [predicate.truth(columns, False) for predicate in self._positions]

    def letters(self, signals: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        return self._fill_letters(self._truths(signals), np.empty((len(self._atoms), count), bool))

    def read_many(
        self, signals: Mapping[str, np.ndarray], count: int
    ) -> tuple[list[Reading], np.ndarray]:
        truths = [np.broadcast_to(truth, count) for truth in self._truths(signals)]
        kinds = np.zeros(count, np.int64)
        for i, truth in enumerate(truths, 1):
            if i % _BITS_AT_ONCE == 0:  # Renumber before the bits run out.
                kinds = np.unique(kinds, return_inverse=True)[1]
            kinds = 2 * kinds + truth
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        rows = np.array([truth[firsts] for truth in truths], bool).reshape(len(truths), len(firsts))
        packed = np.packbits(rows.T, axis=1, bitorder="little")
        bits = [int.from_bytes(row.tobytes(), "little") for row in packed]
        return [self._readings.get(one) or self._interpret(one) for one in bits], kinds


def _threshold(predicate: s.Formula) -> tuple[str, str, float] | None:
    match predicate:
        case s.Proposition(name):
            return name, "!=", 0.0
        case s.Comparison(sign, s.Signal(name), s.Number(value)):
            return name, sign, float(value)
    return None


def _sign(text: str, allowed: Any) -> str:
    """Nodes can be built by hand, so their operators are checked before they become code."""
    if text not in tuple(allowed):
        raise InputError(f"Unknown operator {text!r}.")
    return text
