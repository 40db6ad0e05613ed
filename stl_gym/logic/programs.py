"""A circuit as compiled functions, for one monitor and for a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic.alphabet import Alphabet
from stl_gym.logic.expressions import Value, as_tuple, function
from stl_gym.logic.wiring import Verdict, Wiring


class MonitorState(NamedTuple):
    """The monitor after the sample at `time`. Bit i of a mask speaks of formula i."""

    time: int
    flags: tuple[int, ...]
    failed: int
    held: int


class Programs:
    """Each function is compiled when it is asked for."""

    def __init__(self, circuit: Wiring, verdicts: Sequence[Verdict]) -> None:
        self._graph, self._updates = circuit.graph, circuit.updates
        flags = [f"f{i}" for i in range(len(circuit.sizes))]
        self._flags = as_tuple(flags)
        self._letter = as_tuple(f"a{i}" for i in range(len(circuit.atoms)))
        self._masks = self._masks_of(verdicts, list(map(self._graph.variable, flags)))
        self._next_masks = self._masks_of(verdicts, self._updates)

    def _masks_of(self, verdicts: Sequence[Verdict], flags: Sequence[Value]) -> list[Value]:
        pairs = [verdict(flags) for verdict in verdicts]
        bits = [[pair[side].choose(1 << i, 0) for i, pair in enumerate(pairs)] for side in (0, 1)]
        return [sum(side[1:], side[0]) if side else self._graph.constant(0) for side in bits]

    def _advancing(self) -> list[str]:
        lines, (*flags, failed, held) = self._graph.code([*self._updates, *self._next_masks])
        result = f"return new(State, (time, {as_tuple(flags)}, {failed}, {held}))"
        return ["time = state[0] + 1", f"{self._flags} = state[1]", *lines, result]

    def advance(self) -> Callable[..., MonitorState]:
        body = [f"{self._letter} = letter", *self._advancing()]
        return function("advance(state, letter)", body, _STATE_NAMES)

    def step(self, alphabet: Alphabet, careful: Callable[..., Any]) -> Callable[..., MonitorState]:
        reading, known = alphabet.sample_code("careful(state, signals)")
        body = [*reading, *alphabet.letter_code(), *self._advancing()]
        return function("step(state, signals)", body, {**known, **_STATE_NAMES, "careful": careful})

    @functools.cached_property
    def update(self) -> Callable[..., list[Any]]:
        lines, flags = self._graph.code(self._updates, for_arrays=True)
        body = [f"{self._letter} = letter", f"{self._flags} = flags", *lines]
        return function("update(time, letter, flags)", [*body, f"return [{', '.join(flags)}]"])

    @functools.cached_property
    def verdicts(self) -> Callable[..., tuple[Any, Any]]:
        lines, (failed, held) = self._graph.code(self._masks, for_arrays=True)
        result = f"return time * 0 + {failed}, time * 0 + {held}"
        return function("verdicts(time, flags)", [f"{self._flags} = flags", *lines, result])

    @functools.cached_property
    def advance_many(self) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
        lines, texts = self._graph.code([*self._updates, *self._next_masks], for_arrays=True)
        body = [f"{self._letter} = letters", f"{self._flags} = flags", *lines]
        body.append(f"rows = empty(({len(texts)}, len(time)), int64)")
        body += [f"rows[{i}] = {text}" for i, text in enumerate(texts)]
        body.append("return rows[:-2], rows[-2], rows[-1]")
        known = {"empty": np.empty, "int64": np.int64}
        return function("advance_many(time, flags, letters)", body, known)


_STATE_NAMES = {"new": tuple.__new__, "State": MonitorState}
