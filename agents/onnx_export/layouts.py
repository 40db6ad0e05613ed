"""The observation within the graph, in the forms in which policies read it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from stl_gym.envs.observation.layout import PLAIN, FlagsAsState, Layout


class Rows(NamedTuple):
    """A batch of one: the inner observation with discrete entries from 0, and the clock."""

    inner: Any
    clocks: Any


class TracedLayout:
    """Stands in for a layout while a policy's code is traced. Its observations are `Rows`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __getattr__(self, name: str) -> Any:
        return getattr(self._layout, name)

    def decode(self, rows: Rows) -> tuple[Any, Any]:
        inner, clocks = rows
        if isinstance(self._layout, FlagsAsState):
            return np.hstack([inner, clocks[:, 1:]]), clocks[:, :1]
        return inner, clocks

    def clocks(self, rows: Rows) -> Any:
        return self.decode(rows)[1]

    def times(self, rows: Rows) -> Any:
        return rows.clocks[:, 0]

    def encode(self, rows: Any) -> Any:
        """As `Layout.encode`, which fills arrays in place and so cannot be traced in each mode."""
        layout, sizes = self._layout, self._layout.sizes
        if layout.mode in ("multidiscrete", "dict"):
            return layout.encode(rows)
        if layout.mode == "index":
            strides = [math.prod(sizes[column + 1 :].tolist()) for column in range(len(sizes))]
            return (rows * np.array(strides)).sum(axis=1)
        assert layout.mode != PLAIN
        scaled = (np.arange(len(sizes)) >= len(layout.inner.sizes)) & (layout.mode == "box")
        hot = (sizes > 0) & ~scaled
        widths = np.where(hot, sizes, 1)
        columns = np.repeat(np.arange(len(sizes)), widths)
        values = np.arange(len(columns)) - (np.cumsum(widths) - widths)[columns]
        spread, scale = rows[:, columns], np.where(scaled, np.maximum(sizes - 1, 1), 1)[columns]
        return np.where(hot[columns], spread == values, spread / scale).astype(np.float32)

    def observation(self, rows: Rows) -> Any:
        """What the environment with its mission shows."""
        layout = self._layout
        if layout.mode != PLAIN:
            return self.encode(np.hstack(rows).astype(layout.inner.dtype))
        parts = {
            leaf.name: (rows.inner[:, leaf.columns] + leaf.start)
            .reshape(-1, *(leaf.space.shape or ()))
            .astype(leaf.space.dtype)
            for leaf in layout.inner.leaves
        }
        return parts if layout.inner.leaves[0].path else parts.popitem()[1]
