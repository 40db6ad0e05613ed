"""How an inner observation, the time and the flags are put into one observation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.envs.observation.spaces import Columns, space_from_json, space_to_json
from stl_gym.errors import InputError, choices
from stl_gym.logic.mission import Mission

MODES = ("multidiscrete", "onehot", "index", "dict", "box")
PLAIN = "plain"  # An environment without a mission: the observation is the inner one alone.
_LARGEST = np.finfo(np.float32).max


class Layout:
    """Converts between observations and rows [*inner, time, *flags]. The tail is the *clock*."""

    def __init__(
        self,
        inner: spaces.Space[Any],
        clock_sizes: Sequence[int] = (),
        mode: str = PLAIN,
        column_names: Sequence[str] | None = None,
    ) -> None:
        self.inner, self.mode = Columns(inner), mode
        self.clock_sizes = [int(size) for size in clock_sizes]
        self.width = len(self.inner.sizes)
        self.sizes = np.array([*self.inner.sizes, *clock_sizes], np.int64)
        self.column_names = list(column_names or self.inner.names)
        self.names = tuple(self.column_names)
        if mode in ("multidiscrete", "index") and not self.inner.finite:
            raise InputError(f"observation={mode!r} needs a finite inner space, got {inner}.")
        self.space: spaces.Space[Any] = inner
        if mode == "multidiscrete":
            self.space = spaces.MultiDiscrete(self.sizes)
        elif mode == "index":
            count = math.prod(self.sizes.tolist())
            if count >= 2**63:
                raise InputError("There are too many observations to number: use another mode.")
            self.space, self.names = spaces.Discrete(count), ("index",)
        elif mode == "dict":
            self.space = self._dict_space()
        elif mode != PLAIN:
            self.space = self._box_space()

    @classmethod
    def for_mission(
        cls,
        inner: spaces.Space[Any],
        mission: Mission,
        mode: str | None = None,
        inner_names: Sequence[str] | None = None,
    ) -> Layout:
        columns = Columns(inner)
        if mode is None:
            keeps_parts = isinstance(inner, spaces.Dict) or any(
                len(leaf.space.shape or ()) == 3
                for leaf in columns.leaves  # Images stay images.
            )
            mode = "dict" if keeps_parts else "multidiscrete" if columns.finite else "box"
        if mode not in MODES:
            raise InputError(f"Unknown observation mode {mode!r}. {choices(str(mode), MODES)}")
        names = [*(inner_names or columns.names), "time", *mission.monitor.flag_names]
        return cls(inner, [mission.horizon + 1, *mission.monitor.flag_sizes], mode, names)

    def to_json(self) -> dict[str, Any]:
        inner = space_to_json(self.inner.space)
        return {
            "inner": inner,
            "clock": self.clock_sizes,
            "mode": self.mode,
            "names": self.column_names,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Layout:
        return cls(space_from_json(data["inner"]), data["clock"], data["mode"], data["names"])

    def _dict_space(self) -> spaces.Dict:
        parts: dict[str, spaces.Space[Any]] = {}
        for leaf in self.inner.leaves:
            sizes = self.sizes[leaf.columns]
            if isinstance(leaf.space, spaces.Box):
                part: spaces.Space[Any] = leaf.space
            else:
                part = (
                    spaces.MultiDiscrete(sizes) if leaf.space.shape else spaces.Discrete(sizes[0])
                )
            name = f"inner_{leaf.name}" if leaf.name in ("time", "flags") else leaf.name
            parts[name + "_" * (name in parts)] = part
        parts["time"] = spaces.Discrete(self.clock_sizes[0])
        parts["flags"] = spaces.MultiDiscrete(self.clock_sizes[1:])
        clock = [slice(self.width, self.width + 1), slice(self.width + 1, None)]
        columns = [leaf.columns for leaf in self.inner.leaves] + clock
        self._parts = list(zip(parts, parts.values(), columns, strict=True))
        return spaces.Dict(parts)

    def _box_space(self) -> spaces.Box:
        """Discrete columns are one-hot, but in "box" mode the clock is scaled into [0, 1]."""
        self._hot, self._scale = self.sizes > 0, np.ones(len(self.sizes))
        if self.mode == "box":
            self._hot[self.width :] = False
            self._scale[self.width :] = np.maximum(self.sizes[self.width :] - 1, 1)
        widths = np.where(self._hot, self.sizes, 1)
        limits.enforce("OBSERVATION_ENTRIES", int(widths.sum()), "the observation's length")
        self._starts = np.cumsum(widths) - widths
        low, high = np.zeros(widths.sum()), np.ones(widths.sum())
        for leaf in self.inner.leaves:
            if isinstance(leaf.space, spaces.Box):
                places = self._starts[leaf.columns]
                low[places], high[places] = leaf.space.low.ravel(), leaf.space.high.ravel()
        self.names = tuple(
            f"{name}={value}" if hot else name
            for name, hot, width in zip(self.column_names, self._hot, widths, strict=True)
            for value in range(width)
        )
        low, high = (bound.clip(-_LARGEST, _LARGEST).astype(np.float32) for bound in (low, high))
        return spaces.Box(low, high, dtype=np.float32)

    def encode_one(self, row: Sequence[float] | np.ndarray) -> Any:
        if self.mode == "multidiscrete":
            return np.array(row, np.int64)
        batch = self.encode(np.array([row], self.inner.dtype))
        return {key: part[0] for key, part in batch.items()} if self.mode == "dict" else batch[0]

    def encode(self, rows: np.ndarray) -> Any:
        """A batch of observations."""
        if self.mode == "multidiscrete":
            return rows
        if self.mode == "index":
            return np.ravel_multi_index(tuple(rows.T), tuple(self.sizes))
        if self.mode == "dict":
            return {
                key: rows[:, columns].reshape(-1, *(part.shape or ())).astype(part.dtype)
                for key, part, columns in self._parts
            }
        hot = self._hot
        if not hot.any():
            return (rows / self._scale).astype(np.float32)
        batch = np.zeros((len(rows), len(self.names)), np.float32)
        batch[:, self._starts[~hot]] = rows[:, ~hot] / self._scale[~hot]
        np.put_along_axis(batch, self._starts[hot] + rows[:, hot].astype(np.int64), 1, axis=1)
        return batch

    def times(self, batch: Any) -> np.ndarray:
        """The time of each of a batch of observations."""
        return np.ravel(batch["time"]) if self.mode == "dict" else self.decode(batch)[1][:, 0]

    def decode(self, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        """The inner rows and the clock rows of a batch of observations."""
        if self.mode == PLAIN:
            rows = self.inner.rows(batch)
        elif self.mode == "multidiscrete":
            rows = np.asarray(batch, np.int64)
        elif self.mode == "index":
            rows = np.column_stack(np.unravel_index(batch, tuple(self.sizes)))
        elif self.mode == "dict":
            count = len(batch["time"])
            rows = np.hstack([np.reshape(batch[key], (count, -1)) for key, _, _ in self._parts])
        else:
            rows = batch[:, self._starts] * self._scale
            for column in np.flatnonzero(self._hot):
                start = self._starts[column]
                rows[:, column] = batch[:, start : start + self.sizes[column]].argmax(axis=1)
        clocks = rows[:, self.width :]
        if clocks.dtype != np.int64:
            clocks = np.rint(clocks).astype(np.int64)
        return rows[:, : self.width].astype(self.inner.dtype, copy=False), clocks
