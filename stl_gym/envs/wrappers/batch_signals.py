"""The signals of all copies of a vector environment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.envs.observation.spaces import select, stack
from stl_gym.envs.wrappers.signals import ABSENT, NoValueError, SignalReader, as_path


class Steps(NamedTuple):
    """What each copy has returned. The `fresh` ones were reset, and have no action or reward."""

    observations: Any
    info: dict[str, Any]
    fresh: np.ndarray
    actions: Any = ABSENT
    rewards: Any = ABSENT


class BatchReader:
    """Indices and keys are read for all copies at once, and functions for one at a time."""

    def __init__(self, reader: SignalReader, envs: Sequence[Any] | None) -> None:
        self._reader, self._envs = reader, envs

    def read(
        self, steps: Steps, moving: np.ndarray | None, known: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Each signal's values, and for those that some fresh copy lacks, which copies have one.

        With `moving`, only those copies count. What is `known` already is not read again.
        """
        reader, values, present = self._reader, {}, {}
        for name, index in reader.entries:
            values[name] = steps.observations[:, index].astype(float)
        for name in reader.others:
            if known and name in known:
                values[name] = known[name]
                continue
            found = self._at_once(name, steps)
            if found is not None:
                lacking = ~found[1] if moving is None else ~found[1] & moving
            if found is None or (lacking & ~steps.fresh).any():  # The reader will say why.
                found = self._in_turn(name, steps, moving)
            values[name] = found[0]
            if not (found[1] if moving is None else found[1][moving]).all():
                present[name] = found[1]
        return values, present

    def _at_once(self, name: str, steps: Steps) -> tuple[np.ndarray, np.ndarray] | None:
        """None unless the source leads straight to an array of numbers of the right shape."""
        source, everyone = self._reader.sources[name], np.ones(len(steps.fresh), bool)
        if callable(source):
            return None
        path, origin, present = as_path(source), steps.observations, everyone
        key = path[0] if path else None
        if isinstance(key, str) and not (isinstance(origin, dict) and key in origin):
            if key in steps.info:
                origin, present = steps.info[key], steps.info.get(f"_{key}", everyone)
            elif key in ("action", "reward") and steps.actions is not ABSENT:
                origin = np.asarray(steps.actions if key == "action" else steps.rewards)
                present = ~steps.fresh
            else:
                return None
            if not isinstance(origin, np.ndarray):
                return None
            path = path[1:]
        try:
            array = _follow_many(origin, path).astype(float)
        except (IndexError, KeyError, TypeError, ValueError):
            return None
        if not self._reader.scalars:
            return array, present
        return (array.ravel(), present) if array.size == len(everyone) else None

    def _in_turn(
        self, name: str, steps: Steps, moving: np.ndarray | None
    ) -> tuple[Any, np.ndarray]:
        count, found = len(steps.fresh), {}
        for copy in range(count) if moving is None else np.flatnonzero(moving).tolist():
            stepped = not steps.fresh[copy]
            try:
                found[copy] = self._reader.value(
                    name,
                    select(steps.observations, copy),
                    info_of(steps.info, copy),
                    select(steps.actions, copy) if stepped else ABSENT,
                    steps.rewards[copy] if stepped else ABSENT,
                    self._envs[copy] if self._envs else ABSENT,
                )
            except NoValueError:
                if stepped:
                    raise
        filler = next(iter(found.values()), 0.0)
        values = stack([found.get(copy, filler) for copy in range(count)])
        return values, np.array([copy in found for copy in range(count)])


def _follow_many(origin: Any, path: tuple[Any, ...]) -> np.ndarray:
    while path and isinstance(origin, dict | tuple):
        origin, path = origin[path[0]], path[1:]
    if not isinstance(origin, np.ndarray) or origin.dtype == object:
        raise TypeError
    if not path:
        return origin
    array = origin[:, None] if origin.ndim == 1 else origin
    return array[:, list(path)] if array.ndim == 2 and len(path) > 1 else array[:, *path]


def info_of(info: dict[str, Any], copy: int) -> dict[str, Any]:
    """One copy's part of a vector info. A native environment may give no masks."""
    part = {}
    for key, value in info.items():
        is_mask = key[:1] == "_" and key[1:] in info
        if not is_mask and (f"_{key}" not in info or info[f"_{key}"][copy]):
            if isinstance(value, dict):
                part[key] = info_of(value, copy)
            else:
                part[key] = value[copy] if np.ndim(value) else value
    return part
