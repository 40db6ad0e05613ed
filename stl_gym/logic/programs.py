"""A circuit as compiled functions, for one monitor and for a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic.alphabet import CACHED_ENTRIES, Alphabet
from stl_gym.logic.expressions import Value, as_tuple, function
from stl_gym.logic.wiring import Verdict, Wiring

_CONCLUDED_SINGLY = 32  # Copies. For more, arrays are quicker.


class MonitorState(NamedTuple):
    """The monitor after the sample at `time`. Bit i of a mask speaks of formula i."""

    time: int
    flags: tuple[int, ...]
    failed: int
    held: int


class Programs:
    """Each function is compiled when it is asked for."""

    def __init__(self, circuit: Wiring, verdicts: Sequence[Verdict], past_end: int = 0) -> None:
        self._graph, self._updates = circuit.graph, circuit.updates
        self._end, self._past_end, self._atoms = circuit.end, past_end, tuple(circuit.atoms)
        flags = [f"f{i}" for i in range(len(circuit.sizes))]
        self._flags = as_tuple(flags)
        self._letter = as_tuple(f"a{i}" for i in range(len(circuit.atoms)))
        self._masks = self._masks_of(verdicts, list(map(self._graph.variable, flags)))
        self._next_masks = self._masks_of(verdicts, self._updates)

    def _masks_of(self, verdicts: Sequence[Verdict], flags: Sequence[Value]) -> list[Value]:
        pairs = [verdict(flags) for verdict in verdicts]
        bits = [[pair[side].choose(1 << i, 0) for i, pair in enumerate(pairs)] for side in (0, 1)]
        return [sum(side[1:], side[0]) if side else self._graph.constant(0) for side in bits]

    def listing(self) -> tuple[Any, ...]:
        """Equal for programs that do the same."""
        return self._atoms, self._advancing()

    def _advancing(self, concludes: bool = True) -> list[str]:
        lines, (*flags, failed, held) = self._graph.code([*self._updates, *self._next_masks])
        result = [f"return new(State, (time, {as_tuple(flags)}, {failed}, {held}))"]
        if self._past_end and concludes:
            result.insert(0, f"if time >= {self._end}: return conclude(time, {as_tuple(flags)})")
        return ["time = state[0] + 1", f"{self._flags} = state[1]", *lines, *result]

    @functools.cached_property
    def _names(self) -> dict[str, Any]:
        if not self._past_end:
            return _STATE_NAMES
        body = [f"{self._letter} = letter", *self._advancing(concludes=False)]
        advance = function("advance(state, letter)", body, _STATE_NAMES)

        @functools.lru_cache(CACHED_ENTRIES // (8 + len(self._updates)))
        def conclude(time: int, flags: tuple[int, ...]) -> MonitorState:
            state, letter = MonitorState(time, flags, 0, 0), (False,) * len(self._atoms)
            for _ in range(max(self._end + self._past_end - time, 1)):
                state = advance(state, letter)
            return state._replace(time=time, flags=flags)

        return {**_STATE_NAMES, "conclude": conclude}

    def _concluded(self, time: Any, flags: Any, failed: Any, held: Any) -> tuple[Any, Any]:
        """The masks, with those of the copies that are at the end brought to their verdicts."""
        conclude = self._names["conclude"]
        if not np.ndim(failed):
            over = time >= self._end
            return conclude(int(time), tuple(map(int, flags)))[2:] if over else (failed, held)
        time, failed, held, *flags = np.broadcast_arrays(time, failed, held, *flags)
        over = time >= self._end
        if not over.any():
            return failed, held
        failed, held, time = failed.copy(), held.copy(), time[over]
        flags = [flag[over] for flag in flags]
        if len(time) <= _CONCLUDED_SINGLY:
            rows = zip(time.tolist(), map(tuple, np.transpose(flags).tolist()), strict=True)
            failed[over], held[over] = np.transpose([conclude(*row)[2:] for row in rows])
            return failed, held
        for _ in range(self._past_end):
            time = time + 1
            flags = self.update(time, [False] * len(self._atoms), flags)
        failed[over], held[over] = self.verdicts_so_far(time, flags)
        return failed, held

    def advance(self) -> Callable[..., MonitorState]:
        body = [f"{self._letter} = letter", *self._advancing()]
        return function("advance(state, letter)", body, self._names)

    def step(self, alphabet: Alphabet, careful: Callable[..., Any]) -> Callable[..., MonitorState]:
        reading, known = alphabet.sample_code("careful(state, signals)")
        body = [*reading, *alphabet.letter_code(), *self._advancing()]
        return function("step(state, signals)", body, {**known, **self._names, "careful": careful})

    @functools.cached_property
    def update(self) -> Callable[..., list[Any]]:
        lines, flags = self._graph.code(self._updates, for_arrays=True)
        body = [f"{self._letter} = letter", f"{self._flags} = flags", *lines]
        return function("update(time, letter, flags)", [*body, f"return [{', '.join(flags)}]"])

    def verdicts(self, time: Any, flags: Any) -> tuple[Any, Any]:
        masks = self.verdicts_so_far(time, flags)
        return self._concluded(time, flags, *masks) if self._past_end else masks

    @functools.cached_property
    def verdicts_so_far(self) -> Callable[..., tuple[Any, Any]]:
        lines, (failed, held) = self._graph.code(self._masks, for_arrays=True)
        result = f"return time * 0 + {failed}, time * 0 + {held}"
        return function("verdicts(time, flags)", [f"{self._flags} = flags", *lines, result])

    @functools.cached_property
    def advance_many(self) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
        lines, texts = self._graph.code([*self._updates, *self._next_masks], for_arrays=True)
        body = [f"{self._letter} = letters", f"{self._flags} = flags", *lines]
        body.append(f"rows = empty(({len(texts)}, len(time)), int64)")
        body += [f"rows[{i}] = {text}" for i, text in enumerate(texts)]
        if self._past_end:
            body.append("rows[-2], rows[-1] = concluded(time, rows[:-2], rows[-2], rows[-1])")
        body.append("return rows[:-2], rows[-2], rows[-1]")
        known = {"empty": np.empty, "int64": np.int64, "concluded": self._concluded}
        return function("advance_many(time, flags, letters)", body, known)


_STATE_NAMES = {"new": tuple.__new__, "State": MonitorState}
