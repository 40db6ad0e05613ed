"""How an inner observation, the time and the flags are put into one observation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.envs.observation.spaces import Columns, space_from_json, space_to_json
from stl_gym.envs.observation.texts import without_text
from stl_gym.errors import InputError, choices
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import MonitorState

MODES = ("multidiscrete", "onehot", "index", "dict", "box")
PLAIN = "plain"  # An environment without a mission: the observation is the inner one alone.
_LARGEST = np.finfo(np.float32).max
_CACHED_ENTRIES, _UPKEEP = 4_000_000, 100  # 16 MB of float32, and what a cached array adds.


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
        inner = without_text(inner)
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
        usual = self.column_names[: len(self.inner.names)] == self.inner.names
        return {
            "inner": space_to_json(self.inner.space),
            "clock": self.clock_sizes,
            "mode": self.mode,
            "usual_names": usual,  # An image has thousands.
            "names": self.column_names[len(self.inner.names) * usual :],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Layout:
        inner = space_from_json(data["inner"])
        names = [*(Columns(inner).names if data.get("usual_names") else ()), *data["names"]]
        layout = Layout(inner, data["clock"], data["mode"], names)
        return FlagsAsState(layout) if data.get("flags_as_state") else layout

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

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

    def observe(self, inner: Any, state: MonitorState) -> Any:
        """The observation that shows an inner one and the monitor's state."""
        if self._appends_clock:
            try:
                observation = self._blanks[state].copy()
            except KeyError:
                observation = self._blank(state).copy()
            observation[: self.width] = inner
            return observation
        if self.mode == "dict":
            parts = self._inner_parts(inner)
            parts["time"], parts["flags"] = np.int64(state.time), np.array(state.flags, np.int64)
            return parts
        if self.inner.finite:
            return self.encode_one([*self.inner.row(inner), state.time, *state.flags])
        return self.encode_one(np.append(self.inner.rows(inner), (state.time, *state.flags)))

    def observe_many(self, inner: Any, clocks: np.ndarray) -> Any:
        """`observe` for a batch, with the time and the flags as [entry, copy]."""
        if self._appends_clock:
            # Filled by rows and then turned, because writing short rows is slow.
            batch = np.empty((len(self.names), clocks.shape[1]), np.float32)
            batch[: self.width], batch[self.width :] = inner.T, clocks
            batch[self.width :] /= self._clock_scale
            return batch.T
        if self.mode == "dict":
            return self._inner_parts(inner) | {
                "time": clocks[0].copy(),
                "flags": clocks[1:].T.copy(),
            }
        return self.encode(np.column_stack([self.inner.rows(inner), clocks.T]))

    @cached_property
    def _clock_scale(self) -> np.ndarray:
        return self._scale[self.width :, None].astype(np.float32)

    @cached_property
    def _appends_clock(self) -> bool:
        inner = self.inner.space
        return self.mode == "box" and isinstance(inner, spaces.Box) and len(inner.shape) == 1

    @cached_property
    def _blanks(self) -> dict[MonitorState, np.ndarray]:
        return {}

    def _blank(self, state: MonitorState) -> np.ndarray:
        """A Box observation with only its clock filled in."""
        if len(self._blanks) * (_UPKEEP + len(self.names)) > _CACHED_ENTRIES:
            self._blanks.clear()
        blank = self._blanks[state] = np.zeros(len(self.names), np.float32)
        blank[self.width :] = np.divide((state.time, *state.flags), self._scale[self.width :])
        return blank

    def _inner_parts(self, inner: Any) -> dict[str, Any]:
        parts = {}
        for (key, part, _), leaf in zip(self._parts, self.inner.leaves, strict=False):
            array, shape = leaf.read(inner, part.dtype), leaf.space.shape or ()
            if shape != part.shape:  # A discrete table is shown flat.
                array = array.reshape(*array.shape[: -len(shape)], -1)
            parts[key] = array[()]
        return parts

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
        return self.clocks(batch)[:, 0]

    def clocks(self, batch: Any) -> np.ndarray:
        """The clock rows of a batch of observations, without the work of decoding the rest."""
        if self.mode == "dict":
            return np.column_stack([batch["time"], batch["flags"]]).astype(np.int64, copy=False)
        if self.mode == "box":
            count = len(self.sizes) - len(self.inner.sizes)
            return np.rint(batch[:, -count:] * self._scale[-count:]).astype(np.int64)
        return self.decode(batch)[1]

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


class FlagsAsState(Layout):
    """The same observations, for a learner that must take the flags as part of the inner state.

    It only decodes, and its clock is the time alone.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.inner.space, layout.clock_sizes, layout.mode, layout.column_names)
        self._whole = layout
        self.width, self.clock_sizes = len(self.sizes) - 1, self.clock_sizes[:1]

    def to_json(self) -> dict[str, Any]:
        return self._whole.to_json() | {"flags_as_state": True}

    def clocks(self, batch: Any) -> np.ndarray:
        return self._whole.clocks(batch)[:, :1]

    def decode(self, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        inner, clocks = self._whole.decode(batch)
        return np.hstack([inner, clocks[:, 1:]]), clocks[:, :1]
