"""From the values of one step, which may be vectors and records, to the scalars of a monitor."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic import signal_names as names
from stl_gym.logic import syntax as s

Memory = Any
"""The recent values of the signals that are read at earlier times. Never changed in place."""


class Resolver:
    """Works out scalars such as `pos[0]`, `norm(pos - goal)` and `x[t-1]` from `pos`, `goal`, `x`.

    Before time 0, a signal has its value at time 0.

    Attributes:
        inputs: the names of the values that it needs.
        plain: whether those are the scalars themselves.
        remembers: whether some scalar needs an earlier step.
    """

    def __init__(self, scalars: Mapping[str, s.Node], known: Collection[str] | None) -> None:
        self._scalars = dict(scalars)
        self._shifts = {
            name: names.split_shift(name) for node in scalars.values() for name in node.signals
        }
        self._places = {base: names.locate(base, known) for base, _ in self._shifts.values()}
        self._norms = {n: node.signals for n, node in scalars.items() if isinstance(node, s.Norm)}
        self._depths: dict[str, int] = {}
        for base, shift in self._shifts.values():
            if shift:
                self._depths[base] = max(self._depths.get(base, 0), -shift)
        deepest = max(self._depths.values(), default=0)
        limits.enforce("FLAGS", deepest, "the number of steps for which a value is remembered")
        self.inputs = tuple(dict.fromkeys(root for root, _ in self._places.values()))
        self.plain = self.inputs == tuple(scalars)
        self.remembers = bool(self._depths)

    def scalars(
        self, raw: Mapping[str, Any], memory: Memory = None
    ) -> tuple[dict[str, float], Memory]:
        """The scalars of one step, and the memory for the next. The first step has no memory."""
        values = self._present(raw, batched=False)
        if self.remembers:
            lines = {}
            for base, depth in self._depths.items():
                now = np.array(values[base]) if np.ndim(values[base]) else values[base]
                lines[base] = (now, *(memory[base][:depth] if memory else [now] * depth))
            memory = lines
            values |= self._earlier(memory)
        found = {}
        for name, node in self._scalars.items():
            if isinstance(node, s.Norm):
                vectors = {part: _rows(part, values[part], 1) for part in self._norms[name]}
                found[name] = float(node.lengths(vectors)[0])
            else:
                found[name] = _number(name, values[name])
        return found, memory

    def batch(
        self,
        raw: Mapping[str, Any],
        memory: Memory,
        fresh: np.ndarray,
        moving: np.ndarray | None = None,
    ) -> tuple[dict[str, np.ndarray], Memory]:
        """`scalars` for copies: the `fresh` are at time 0, and only the `moving` have stepped."""
        count = len(fresh)
        present = self._present(raw, batched=True)
        values = {name: _rows(name, value, count) for name, value in present.items()}
        if self.remembers:
            lines = {}
            for base, depth in self._depths.items():
                now = values[base][None]
                old = memory[base] if memory else np.repeat(now, depth + 1, axis=0)
                line = np.where(fresh[:, None], now, np.concatenate([now, old[:-1]]))
                lines[base] = line if moving is None else np.where(moving[:, None], line, old)
            memory = lines
            values |= self._earlier(memory)
        found = {}
        for name, node in self._scalars.items():
            if isinstance(node, s.Norm):
                found[name] = node.lengths(values)
            elif values[name].shape[1] == 1:
                found[name] = values[name][:, 0].copy()
            else:
                raise _not_one_number(name, values[name][0])
        return found, memory

    def held(self, raw: Mapping[str, Any], memory: Memory) -> Iterator[dict[str, float]]:
        """The scalars of the next steps if `raw` stays as it is, for as long as they change."""
        for _ in range(max(self._depths.values(), default=0)):
            values, memory = self.scalars(raw, memory)
            yield values

    def _present(self, raw: Mapping[str, Any], batched: bool) -> dict[str, Any]:
        try:
            return {
                base: names.select(base, raw[root], steps, batched)
                for base, (root, steps) in self._places.items()
            }
        except KeyError:
            names.require_signals(self.inputs, raw)
            raise

    def _earlier(self, memory: Memory) -> dict[str, Any]:
        return {name: memory[base][-shift] for name, (base, shift) in self._shifts.items() if shift}


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        raise _not_one_number(name, value) from None


def _not_one_number(name: str, value: Any) -> InputError:
    return InputError(f"The signal {name!r} must be one number, got {value!r}.")


def _rows(name: str, value: Any, count: int) -> np.ndarray:
    try:
        return np.asarray(value, float).reshape(count, -1)
    except (TypeError, ValueError):
        raise InputError(f"The signal {name!r} must be made of numbers, got {value!r}.") from None
