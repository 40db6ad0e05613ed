"""The flag monitor: reads one sample a step, and knows each formula's verdict by its horizon."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.alphabet import CACHED_ENTRIES, Alphabet, Letter, Reading, predicates_in
from stl_gym.logic.compiler import compile_formula
from stl_gym.logic.parser import Names, in_time, names_in, parse_with_names
from stl_gym.logic.programs import MonitorState, Programs
from stl_gym.logic.resolver import Memory, Resolver
from stl_gym.logic.signal_names import split_shift
from stl_gym.logic.streams import Streams, Values
from stl_gym.logic.text.timing import period
from stl_gym.logic.wiring import NEVER

__all__ = ["Formulas", "Letter", "Monitor", "MonitorState", "Reading"]

Formulas = str | s.Formula | Sequence[str | s.Formula]
_FLAGS_WITHOUT_CACHE = 6  # Up to here, computing a step is about as quick as looking it up.
_LONGEST_CACHED = 200  # Steps. In longer episodes, a time seldom comes again with the same flags.
_RESOLVERS_KEPT = 8  # A caller passes samples of one form, or of a few.


class StateWithValues(MonitorState):
    """What `Monitor.step` returns if it has to remember the values of signals, as for `x[t-1]`."""

    memory: Memory = None


class Monitor:
    """A monitor for one or more formulas. It holds no state: its caller passes the state on.

    Args:
        dt: the seconds in a step. With it, bare bounds are seconds.
        env_dt: the seconds in a step, only for bounds with a unit.
        horizon: the time of the last sample, to which unbounded operators run. Without it they
            run on for ever, so `G p` can fail but is never known to hold.
        time_limit: the `horizon`, if none is given and a formula is unbounded.
        values: all the values of each signal that is read at earlier times. With them, the flags
            hold those earlier values.
        skips_last: an unbounded operator ignores as many last samples as its operand's horizon.
            That can pass a violation. It only serves to show agents that were saved before format
            version 3 the flags that they learned with.

    Attributes:
        steps_past_end: at the end, the verdicts are read from flags that have been updated this
            many more times, on any letter. The flags of the state stay those of the end.

    >>> monitor = Monitor("G[0,5] x < 1")
    >>> state = monitor.step(monitor.start, {"x": 0.0})
    >>> state.failed, monitor.step(state, {"x": 2.0}).failed
    (0, 1)
    """

    def __init__(
        self,
        formulas: Formulas,
        definitions: Mapping[str, str] | None = None,
        *,
        dt: float | None = None,
        env_dt: float | None = None,
        horizon: int | None = None,
        time_limit: int | None = None,
        values: Values | None = None,
        skips_last: bool = False,
    ) -> None:
        given: list[Any] = list(formulas) if isinstance(formulas, list | tuple) else [formulas]
        limits.enforce("CONSTRAINTS", len(given), "the number of formulas")
        parsed = [
            (in_time(one, dt), {})
            if isinstance(one, s.Formula)
            else parse_with_names(one, definitions, dt=dt, env_dt=env_dt)
            for one in given
        ]
        self._arguments = given, dict(definitions or {})
        options = {"dt": dt, "env_dt": env_dt, "horizon": horizon, "time_limit": time_limit}
        self._options: dict[str, Any] = {
            key: one for key, one in (options | {"values": values}).items() if one is not None
        }
        if skips_last:
            self._options["skips_last"] = True
        self._names: Names = {name: node for _, names in parsed for name, node in names.items()}
        self.dt = None if dt is None else period("dt", dt)
        self.formulas = tuple(formula for formula, _ in parsed)
        self.horizon = max((formula.horizon for formula in self.formulas), default=0)
        self.unbounded = any(formula.unbounded for formula in self.formulas)
        self.end = self._end(time_limit if horizon is None and self.unbounded else horizon)

        self._scalars = {n: node for one in self.formulas for n, node in one.scalars.items()}
        if values:
            self._scalars = self._present_scalars()
        self.signals = tuple(self._scalars)
        self.looks_back = any(map(_looks_back, self._scalars.values()))

        for padded in (False, True):  # Few circuits run past the end, and padding costs time.
            circuit = Streams(NEVER if self.end is None else self.end, values, padded, skips_last)
            verdicts = [compile_formula(circuit, formula) for formula in self.formulas]
            self.steps_past_end = 0 if self.end is None else circuit.last - circuit.end
            if not self.steps_past_end:
                break
        self._programs = Programs(circuit, verdicts, self.steps_past_end)
        self._moments = sorted(circuit.moments | ({circuit.end} if self.steps_past_end else set()))
        self.atoms = tuple(circuit.atoms)
        self.flag_sizes, self.flag_names = tuple(circuit.sizes), tuple(circuit.names)
        self.start = MonitorState(-1, tuple(circuit.initial), 0, 0)

        written = predicates_in(self.formulas)
        found = {predicate: None for predicate in predicates_in(self.atoms) if predicate in written}
        self.conditions = tuple(atom for atom in self.atoms if _is_condition(atom, found))
        """The atoms that were written so, and that speak of the present alone."""
        self.named_conditions = {
            name: node
            for name, node in self._names.items()
            if isinstance(node, s.Formula) and _is_condition(node, found)
        }
        self.named_terms = {n: node for n, node in self._names.items() if isinstance(node, s.Term)}
        labelled = [*((str(one), one) for one in found), *self.named_conditions.items()]
        self._alphabet = Alphabet(self.atoms, self.signals, labelled)
        self._capacity = CACHED_ENTRIES // (8 + len(self.flag_sizes) + len(self.atoms))
        last = NEVER if self.unbounded and self.end is None else self.end or self.horizon
        self._caches_steps = len(self.flag_sizes) > _FLAGS_WITHOUT_CACHE and last <= _LONGEST_CACHED
        self._resolver_for = functools.lru_cache(_RESOLVERS_KEPT)(self.resolver)

    def _end(self, horizon: int | None) -> int | None:
        limits.enforce("HORIZON", self.horizon, "the formula's horizon")
        if horizon is None:
            return None
        end = limits.whole_number("horizon", horizon, 0)
        if end < self.horizon:
            raise InputError(f"horizon is {end}, but the formula needs {self.horizon} steps.")
        return end

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Monitor, **self._options), self._arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def names(self) -> Names:
        """What the names in the formulas' texts stand for."""
        return {n: node for one in self.formulas for n, node in names_in(one).items()} | self._names

    def _present_scalars(self) -> dict[str, s.Node]:
        present: dict[str, s.Node] = {}
        for name, node in self._scalars.items():
            base = split_shift(name)[0]
            present[base] = node if base == name else s.Signal(base)
        return present

    @property
    def present_signals(self) -> tuple[str, ...]:
        """`signals`, with `x` in the place of `x[t-1]`."""
        return tuple(self._present_scalars())

    def resolver(self, known: Collection[str] | None = None, present: bool = False) -> Resolver:
        """What works out `signals` (or `present_signals`) from values with the names `known`."""
        return Resolver(self._present_scalars() if present else self._scalars, known)

    def over(self, signals: Mapping[str, Any]) -> Monitor:
        """The monitor for a world in which the signals take only these values."""
        earlier = {name: node for name, node in self._scalars.items() if _looks_back(node)}
        bases = [split_shift(name)[0] for name in earlier]
        in_norm = any(isinstance(node, s.Norm) for node in earlier.values())
        if not earlier or in_norm or any(base not in signals for base in bases):
            return self
        values = {base: np.unique(np.asarray(signals[base], float)).tolist() for base in bases}
        return Monitor(*self._arguments, **(self._options | {"values": values}))

    def skipping_last(self) -> Monitor | None:
        """The monitor with `skips_last`, unless it is the same as this one."""
        nodes = (node for formula in self.formulas for node in formula.walk())
        if not any(isinstance(n, s.Formula) and n.runs_to_the_end and n.horizon for n in nodes):
            return None
        earlier = Monitor(*self._arguments, **(self._options | {"skips_last": True}))
        return None if earlier._programs.listing() == self._programs.listing() else earlier

    @functools.cached_property
    def step(self) -> Callable[[MonitorState, Mapping[str, Any]], MonitorState]:
        """`step(state, signals)` is the state after one more sample, of numbers or vectors."""
        if self.looks_back:
            return self._step_with_values
        if self._caches_steps:
            return self._read_and_advance
        return self._programs.step(self._alphabet, self._read_and_advance)

    def _read_and_advance(self, state: MonitorState, signals: Mapping[str, Any]) -> MonitorState:
        return self.advance(state, self.read(signals).letter)

    def _step_with_values(self, state: MonitorState, signals: Mapping[str, Any]) -> MonitorState:
        memory = getattr(state, "memory", None)
        if all(name in signals for name in self.signals):
            return self._read_and_advance(state, signals)
        if memory is None and state.time >= 0:
            raise InputError("This state has lost the earlier values: pass on what step returned.")
        values, memory = self._resolver_for(tuple(signals)).scalars(signals, memory)
        after = StateWithValues(*self._read_and_advance(state, values))
        after.memory = memory
        return after

    @functools.cached_property
    def read(self) -> Callable[[Mapping[str, Any]], Reading]:
        """`read(signals)` is a sample's letter, and the names of the conditions that hold."""
        return self._alphabet.reader(self._read_carefully)

    def _read_carefully(self, signals: Mapping[str, Any]) -> Reading:
        if not hasattr(signals, "keys"):
            raise InputError(f"Signals must be numbers by name, got {signals!r}.")
        if self.looks_back or all(name in signals for name in self.signals):
            return self._alphabet.read_carefully(signals)
        return self.read(self._resolver_for(tuple(signals)).scalars(signals)[0])

    def read_many(
        self, signals: Mapping[str, np.ndarray], count: int
    ) -> tuple[list[Reading], np.ndarray]:
        """The distinct readings of `count` samples, and which of them each sample gives."""
        return self._alphabet.read_many(signals, count)

    def letters(self, signals: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """The letters of `count` samples, as an array [atom, sample]."""
        return self._alphabet.letters(signals, count)

    @functools.cached_property
    def advance(self) -> Callable[[MonitorState, Letter], MonitorState]:
        """`advance(state, letter)` is the state after one more letter."""
        advance = self._programs.advance()
        if self._caches_steps:
            return functools.lru_cache(self._capacity)(advance)
        return advance

    def advance_many(
        self, times: np.ndarray, flags: np.ndarray, letters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flags [flag, copy] after the letters [atom, copy] at `times`, and the two masks."""
        return self._programs.advance_many(times, flags, letters)

    @functools.cached_property
    def settled(self) -> Callable[[MonitorState, Letter], int]:
        """`settled(state, letter)` is the mask of the formulas that hold if `letter` repeats."""
        return functools.lru_cache(self._capacity)(self._settle)

    def _settle(self, state: MonitorState, letter: Letter) -> int:
        while state.failed | state.held != (1 << len(self.formulas)) - 1:
            before, state = state, self.advance(state, letter)
            if state[1:] == before[1:]:  # So it stays, until the time makes a difference.
                later = bisect.bisect_right(self._moments, state.time)
                if later == len(self._moments):
                    break
                state = state._replace(time=self._moments[later] - 1)
        return state.held

    def update(self, time: Any, letter: Sequence[Any], flags: Sequence[Any]) -> list[Any]:
        """The flags after the letter at `time`. Takes ints, or arrays for a batch."""
        return [_plain(flag) for flag in self._programs.update(time, letter, flags)]

    def verdicts(self, time: Any, flags: Sequence[Any] | np.ndarray) -> tuple[Any, Any]:
        """The masks of the formulas known to have failed, and to hold."""
        failed, held = self._programs.verdicts(time, flags)
        return _plain(failed), _plain(held)

    def verdicts_so_far(self, time: Any, flags: Sequence[Any] | np.ndarray) -> tuple[Any, Any]:
        """The masks as the flags show them, for a caller that takes `steps_past_end` itself."""
        return self._programs.verdicts_so_far(time, flags)


def _plain(value: Any) -> Any:
    return value if getattr(value, "ndim", 0) else int(value)


def _looks_back(node: s.Node) -> bool:
    return any(split_shift(name)[1] for name in node.signals)


def _is_condition(formula: s.Formula, predicates: Collection[s.Formula]) -> bool:
    """Whether the formula is decided now, by some of these predicates."""
    others = s.PastWindow | s.Since | s.Derived
    return (
        formula.horizon == 0
        and not (formula.unbounded or _looks_back(formula))
        and not any(isinstance(node, others) for node in formula.walk())
        and all(predicate in predicates for predicate in predicates_in([formula]))
    )
