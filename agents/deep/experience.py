"""The moves that a deep oracle has seen, kept apart from any price and any network."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic.monitor import Monitor
from stl_gym.sampling.simulator import Arrival, Simulator
from stl_gym.support.row_index import grown

_MOST_MOVES, _MOST_BYTES = 500_000, 1_000_000_000


class Situations(NamedTuple):
    """A batch of observations as rows, with the signals [situation, signal] that came with them."""

    inner: np.ndarray
    clocks: np.ndarray
    signals: np.ndarray

    @classmethod
    def of(cls, simulator: Simulator, arrival: Arrival) -> Situations:
        inner, clocks = simulator.layout.decode(arrival.observations)
        names = simulator.mission.monitor.signals if simulator.mission else ()
        signals = np.column_stack([np.zeros((len(inner), 0)), *(arrival.signals[n] for n in names)])
        return cls(inner, clocks, signals)

    def only(self, index: Any) -> Situations:
        return Situations(*(part[index] for part in self))


class Moves(NamedTuple):
    before: Situations
    after: Situations
    actions: np.ndarray
    costs: np.ndarray
    done: np.ndarray
    ended: np.ndarray

    @classmethod
    def of(
        cls, simulator: Simulator, before: Situations, actions: np.ndarray, arrival: Arrival
    ) -> Moves:
        after = Situations.of(simulator, arrival)
        return cls(before, after, actions, arrival.costs, arrival.done, arrival.ended)

    @classmethod
    def from_arrays(cls, arrays: list[np.ndarray]) -> Moves:
        return cls(Situations(*arrays[:3]), Situations(*arrays[3:6]), *arrays[6:])

    def arrays(self) -> list[np.ndarray]:
        return [*self.before, *self.after, *self[2:]]

    def only(self, index: Any) -> Moves:
        return Moves.from_arrays([array[index] for array in self.arrays()])


def read_letters(monitor: Monitor, signals: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The distinct letters of some rows of signals, and which of them each row gives."""
    named = dict(zip(monitor.signals, signals.T, strict=True))
    readings, kinds = monitor.read_many(named, len(signals))
    alphabet = list(dict.fromkeys(reading.letter for reading in readings))
    return alphabet, np.array([alphabet.index(reading.letter) for reading in readings])[kinds]


class Experience:
    """A ring of moves."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        leaves = simulator.layout.inner.leaves
        self._inner_type: Any = np.int64 if simulator.layout.inner.finite else np.float32
        if all(leaf.space.dtype == np.uint8 for leaf in leaves):
            self._inner_type = np.uint8
        row_bytes = 2 * simulator.layout.width * np.dtype(self._inner_type).itemsize
        self._capacity = min(_MOST_MOVES, _MOST_BYTES // row_bytes)
        self._arrays: list[np.ndarray] = []
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self._capacity)

    @property
    def moves(self) -> Moves:
        return Moves.from_arrays([array[: len(self)] for array in self._arrays])

    def record(self, time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        """As an observer of the simulator's episodes."""
        before = Situations.of(self._simulator, seen)
        self.add(Moves.of(self._simulator, before, actions, arrival))

    def add(self, moves: Moves) -> None:
        if not self._arrays:
            empty = moves.only(slice(0))
            before, after = (
                part._replace(inner=part.inner.astype(self._inner_type)) for part in empty[:2]
            )
            self._arrays = empty._replace(before=before, after=after).arrays()
        places = (self._added + np.arange(len(moves.done))) % self._capacity
        self._added += len(places)
        self._arrays = [grown(array, len(self)) for array in self._arrays]
        for array, values in zip(self._arrays, moves.arrays(), strict=True):
            array[places] = values

    def state(self) -> dict[str, Any]:
        return {"arrays": [array[: len(self)] for array in self._arrays], "added": self._added}

    def restore(self, state: dict[str, Any]) -> None:
        self._arrays, self._added = state["arrays"], state["added"]
