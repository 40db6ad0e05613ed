"""The flag monitor: reads one sample a step, and knows each formula's verdict by its horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic import predicates, semantics
from stl_gym.logic import syntax as s
from stl_gym.logic.circuit import Circuit
from stl_gym.logic.compiler import compile_formula
from stl_gym.logic.parser import parse_with_names

_CACHED_ENTRIES = 400_000

Letter = tuple[bool, ...]
"""The truth of each atom (a largest sub-formula without time) at one step."""


class Reading(NamedTuple):
    letter: Letter
    labels: frozenset[str]


class MonitorState(NamedTuple):
    """The monitor after the sample at `time`. Bit i of a mask speaks of formula i."""

    time: int
    flags: tuple[int, ...]
    failed: int
    held: int


class Monitor:
    """A monitor for one or more formulas. It holds no state: its caller passes the state on.

    >>> monitor = Monitor("G[0,5] x < 1")
    >>> state = monitor.step(monitor.start, {"x": 0.0})
    >>> state.failed, monitor.step(state, {"x": 2.0}).failed
    (0, 1)
    """

    def __init__(
        self,
        formulas: str | s.Formula | Sequence[str | s.Formula],
        definitions: Mapping[str, str] | None = None,
    ) -> None:
        given: list[Any] = list(formulas) if isinstance(formulas, list | tuple) else [formulas]
        limits.enforce("CONSTRAINTS", len(given), "the number of formulas")
        self._arguments = given, dict(definitions or {})
        parsed = [
            (one, {}) if isinstance(one, s.Formula) else parse_with_names(one, definitions)
            for one in given
        ]
        self.formulas = tuple(formula for formula, _ in parsed)
        self.horizon = max((formula.horizon for formula in self.formulas), default=0)
        self.signals = tuple(dict.fromkeys(n for one in self.formulas for n in one.signals))

        self._circuit = Circuit()
        self._verdicts = [compile_formula(self._circuit, formula) for formula in self.formulas]
        self.atoms = tuple(self._circuit.atoms)
        self.flag_sizes = tuple(self._circuit.sizes)
        self.flag_names = tuple(self._circuit.names)
        self.start = MonitorState(-1, tuple(self._circuit.initial), 0, 0)

        nodes = (node for atom in self.atoms for node in atom.walk())
        found = dict.fromkeys(n for n in nodes if isinstance(n, s.Proposition | s.Comparison))
        self.named_conditions = {
            name: node
            for _, names in parsed
            for name, node in names.items()
            if isinstance(node, s.Formula)
            and node.horizon == 0
            and all(n in found for n in node.walk() if isinstance(n, s.Proposition | s.Comparison))
        }
        self._bits = {predicate: 1 << i for i, predicate in enumerate(found)}
        self._thresholds: list[tuple[str, Any, float, int]] = []
        self._arithmetic: list[tuple[s.Comparison, int]] = []
        for predicate, bit in self._bits.items():
            match predicate:
                case s.Proposition(name):
                    self._thresholds.append((name, predicates.COMPARISONS["!="], 0.0, bit))
                case s.Comparison(operator, s.Signal(name), s.Number(value)):
                    self._thresholds.append((name, predicates.COMPARISONS[operator], value, bit))
                case s.Comparison():
                    self._arithmetic.append((predicate, bit))
        self._readings: dict[int, Reading] = {}
        self._moves: dict[tuple[MonitorState, Letter], MonitorState] = {}
        self._capacity = _CACHED_ENTRIES // (8 + len(self.flag_sizes) + len(self._bits))

    def __reduce__(self) -> tuple[Any, ...]:
        return Monitor, self._arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def step(self, state: MonitorState, signals: Mapping[str, float]) -> MonitorState:
        """The state after one more sample of the signals."""
        return self.advance(state, self.read(signals).letter)

    def read(self, signals: Mapping[str, float]) -> Reading:
        """The letter of one sample, and the names of the propositions that hold in it."""
        bits = 0
        try:
            for name in self.signals:
                if signals[name] != signals[name]:
                    raise predicates.nan_error(name)
            for name, compare, constant, bit in self._thresholds:
                if compare(signals[name], constant):
                    bits |= bit
        except KeyError:
            predicates.require_signals(self.signals, signals)
            raise
        except TypeError:
            raise InputError(f"Signals must be numbers, got {signals!r}.") from None
        for comparison, bit in self._arithmetic:
            if predicates.truth(comparison, signals):
                bits |= bit
        return self._readings.get(bits) or self._interpret(bits)

    def _interpret(self, bits: int) -> Reading:
        def measure(node: Any) -> bool:
            return node.value if isinstance(node, s.Truth) else bool(bits & self._bits[node])

        def true(formula: s.Formula) -> bool:
            return bool(semantics.series(formula, measure, 1)[0])

        labels = [str(predicate) for predicate, bit in self._bits.items() if bits & bit]
        labels += [name for name, formula in self.named_conditions.items() if true(formula)]
        if len(self._readings) > self._capacity:
            self._readings.clear()
        reading = self._readings[bits] = Reading(tuple(map(true, self.atoms)), frozenset(labels))
        return reading

    def read_many(
        self, signals: Mapping[str, np.ndarray], count: int
    ) -> tuple[list[Reading], np.ndarray]:
        """The distinct readings of `count` samples, and which of them each sample gives."""
        for name in self.signals:
            if np.isnan(signals[name]).any():
                raise predicates.nan_error(name)
        kinds = np.zeros(count, np.int64)
        for i, predicate in enumerate(self._bits):
            if i % 32 == 31:  # Renumber before the bits run out.
                kinds = np.unique(kinds, return_inverse=True)[1]
            kinds = 2 * kinds + predicates.truth(predicate, signals)
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        samples = [{name: float(signals[name][i]) for name in self.signals} for i in firsts]
        return [self.read(sample) for sample in samples], kinds

    def advance(self, state: MonitorState, letter: Letter) -> MonitorState:
        """The state after one more letter."""
        after = self._moves.get((state, letter))
        if after is None:
            if len(self._moves) > self._capacity:
                self._moves.clear()
            time = state.time + 1
            flags = tuple(self.update(time, letter, state.flags))
            after = MonitorState(time, flags, *self.verdicts(time, flags))
            self._moves[state, letter] = after
        return after

    def update(self, time: Any, letter: Sequence[Any], flags: Sequence[Any]) -> list[Any]:
        """The flags after the letter at `time`. Takes ints, or arrays for a batch."""
        return self._circuit.run(time, letter, flags)

    def verdicts(self, time: Any, flags: Sequence[Any]) -> tuple[Any, Any]:
        """The masks of the formulas known to have failed, and to hold."""
        failed = held = time * 0
        for i, verdict in enumerate(self._verdicts):
            has_failed, has_held = verdict(time, flags)
            failed, held = failed + has_failed * (1 << i), held + has_held * (1 << i)
        return failed, held
