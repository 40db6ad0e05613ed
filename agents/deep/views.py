"""What a network is shown of an observation."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import Leaf

_SMALLEST_IMAGE = 36  # The side that SB3's convolutions need.
_MOST_HOT_INNER, _MOST_HOT_CLOCK, _MOST_HOT_FINE = 1024, 4, 128
_CLIP = 10.0  # Standard deviations.
_PEAK, _MOST_WIDENING = 3.0, 2.0  # Standard deviations.
_MOST_STAGES, _MOST_STAGED = 8, 1024  # The second counts the entries of all copies.
_SHARED = 0.5  # The weight of the entries that all stages have in common.
CLOCK = "stl_gym_clock"


class View:
    """Shows observations as the environment gives them. Subclasses show other features.

    A view is its class and its `settings`, which are plain data.
    """

    def __init__(self, layout: Layout, **settings: Any) -> None:
        self.layout, self.settings = layout, settings
        self.space: spaces.Space[Any] = layout.space

    def describe(self) -> list[Any]:
        return [next(name for name, kind in _VIEWS.items() if type(self) is kind), self.settings]

    def __call__(self, observations: Any) -> Any:
        return observations if type(self) is View else self.show(*self.layout.decode(observations))

    def show(self, inner: np.ndarray, clocks: np.ndarray) -> Any:
        layout = self.layout
        if layout.clock_sizes:
            return layout.encode(np.hstack([inner, clocks]).astype(layout.inner.dtype))
        return _restored(layout, inner)


def _restored(layout: Layout, inner: np.ndarray) -> Any:
    """Rows as a batch of the inner space, which is an array or a flat Dict."""
    parts = {leaf.name: _part(leaf, inner) for leaf in layout.inner.leaves}
    return parts if isinstance(layout.inner.space, spaces.Dict) else parts.popitem()[1]


def _part(leaf: Leaf, inner: np.ndarray) -> np.ndarray:
    values = inner[:, leaf.columns] + leaf.start if leaf.start.any() else inner[:, leaf.columns]
    return values.reshape(-1, *(leaf.space.shape or ())).astype(leaf.space.dtype)


def _channels_last(leaf: Leaf) -> bool:
    return int(np.argmin(leaf.space.shape or ())) != 0


def _is_large_image(leaf: Leaf) -> bool:
    shape = leaf.space.shape or ()
    return len(shape) == 3 and leaf.space.dtype == np.uint8 and sorted(shape)[1] >= _SMALLEST_IMAGE


class _Encoder:
    """Whole numbers as one-hot features, or scaled into [-1, 1] if they have many values."""

    def __init__(self, sizes: np.ndarray, most_hot: int) -> None:
        self._hot = sizes <= most_hot
        self._halves = np.maximum(sizes[~self._hot] - 1, 1) / 2
        self._columns = np.repeat(np.flatnonzero(self._hot), sizes[self._hot])
        self._values = np.concatenate([np.arange(0), *map(np.arange, sizes[self._hot])])
        self.width = int(len(self._halves) + sizes[self._hot].sum())

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        parts = rows[:, ~self._hot] / self._halves - 1, rows[:, self._columns] == self._values
        return np.concatenate(parts, axis=1, dtype=np.float32)


class FeatureView(View):
    """One standardised vector. Images that are large enough for convolutions stay beside it.

    With `fine`, times and counts are also one-hot, so that a small network can follow a plan.

    `stages` [stage, mark] are rows of `_marks`, or -1 for a stage that is still free. Each stage
    has a copy of the real entries, which is 0 in all other stages. So what a network learns on the
    way to one subgoal does not undo what it learned for another.
    """

    def __init__(
        self,
        layout: Layout,
        mean: np.ndarray,
        scale: np.ndarray,
        fine: bool,
        stages: np.ndarray | None = None,
    ) -> None:
        super().__init__(layout, mean=mean, scale=scale, fine=fine, stages=stages)
        few = np.array(layout.clock_sizes[1:], int) <= _MOST_HOT_CLOCK
        # One flag alone tells only whether the mission has failed, and one counter has no order.
        self._flags, self._counters = (
            1 + np.flatnonzero(kind & (kind.sum() > 1)) for kind in (few, ~few)
        )
        if stages is not None and stages.shape[1] == len(self._flags):  # Saved with no order.
            self._counters = self._counters[:0]
        sizes = layout.inner.sizes
        self._images = list(filter(_is_large_image, layout.inner.leaves))
        self._real, self._whole = _real_columns(layout), np.flatnonzero(sizes)
        self._inner = _Encoder(sizes[self._whole], _MOST_HOT_INNER)
        clock_sizes = np.array(layout.clock_sizes, np.int64)
        self._clock = _Encoder(clock_sizes, _MOST_HOT_CLOCK)
        self._fine = _Encoder(clock_sizes, _MOST_HOT_FINE)
        width = len(self._real) + self._inner.width + self._clock.width
        self.copied = 0 if stages is None else len(stages) * len(self._real)
        width += self._fine.width * fine + self.copied
        self.space = vector = spaces.Box(-_CLIP, _CLIP, (max(width, 1),), np.float32)
        if self._images:
            blank = np.zeros((1, layout.width))
            parts = {
                key: spaces.Box(0, 255, image.shape[1:], np.uint8)
                for key, image in self._pictures(blank).items()
            }
            self.space = spaces.Dict({**parts, "vector": vector})

    @classmethod
    def fitted(cls, layout: Layout, inner: np.ndarray, fine: bool) -> FeatureView:
        """Standardise by some rows."""
        real = _real_columns(layout)
        if not len(inner):
            return cls(layout, np.zeros(len(real)), np.ones(len(real)), fine)
        scale = np.ones(layout.width)
        for leaf in layout.inner.leaves:
            if not _is_large_image(leaf):
                values = inner[:, leaf.columns].astype(np.float32)
                # The pixels of an image share a scale, or one that is rarely lit would explode.
                scale[leaf.columns] = values.std(
                    axis=0 if len(leaf.space.shape or ()) < 2 else None
                )
        mean, scale = inner[:, real].mean(axis=0, dtype=float), scale[real]
        if not fine:  # The peaks of an entry that is mostly 0, as a lidar's, would be too loud.
            peaks = np.abs(inner[:, real] - mean).max(axis=0)
            scale = np.clip(peaks / _PEAK, scale, _MOST_WIDENING * scale)
        return cls(layout, mean, np.where(scale > 1e-6, scale, 1.0), fine)

    def following(self, inner: np.ndarray, share: float) -> FeatureView:
        """A view whose statistics give these rows this `share` of the weight."""
        own, new = self.settings, self.fitted(self.layout, inner, self.settings["fine"]).settings
        drift = new["mean"] - own["mean"]
        varies = np.ptp(inner[:, self._real], axis=0) > 0
        added = np.where(varies, new["scale"], own["scale"]) ** 2 + (1 - share) * drift**2
        scale = np.sqrt((1 - share) * own["scale"] ** 2 + share * added)
        return FeatureView(
            self.layout, **own | {"mean": own["mean"] + share * drift, "scale": scale}
        )

    def _marks(self, clocks: np.ndarray) -> np.ndarray:
        """The flags that have few values, and which of the counters are lowest and highest."""
        if not len(self._counters):
            return clocks[:, self._flags]
        counts = clocks[:, self._counters]
        order = counts.argmin(axis=1), counts.argmax(axis=1)
        return np.column_stack([clocks[:, self._flags], *order])

    def staged(self) -> FeatureView:
        """A view with free stages, if the mission has several."""
        count = np.prod(np.take(self.layout.clock_sizes, self._flags), dtype=float)
        orders = 1 + len(self._counters) * (len(self._counters) - 1)
        count = int(min(count * orders, _MOST_STAGES))
        if count < 2 or count * len(self._real) > _MOST_STAGED:
            return self
        stages = np.full((count, len(self._flags) + 2 * (orders > 1)), -1)
        return FeatureView(self.layout, **self.settings | {"stages": stages})

    def knowing(self, clocks: np.ndarray) -> FeatureView:
        """A view whose free stages have gone to those among `clocks` that had none."""
        if (stages := self.settings["stages"]) is None:
            return self
        known = [row for row in stages.tolist() if row[0] >= 0]
        seen = np.unique(self._marks(clocks), axis=0).tolist()
        known += [row for row in seen if row not in known]
        stages = np.r_[known, stages[len(known) :]][: len(stages)]
        return FeatureView(self.layout, **self.settings | {"stages": stages})

    def _pictures(self, inner: np.ndarray) -> dict[str, np.ndarray]:
        return {
            f"image_{i}": np.moveaxis(_part(leaf, inner), 3 if _channels_last(leaf) else 1, 1)
            for i, leaf in enumerate(self._images)
        }

    def show(self, inner: np.ndarray, clocks: np.ndarray) -> Any:
        real = (inner[:, self._real] - self.settings["mean"]) / self.settings["scale"]
        parts = [real := real.clip(-_CLIP, _CLIP), self._clock(clocks)]
        if (stages := self.settings["stages"]) is not None:
            current = np.all(self._marks(clocks)[:, None] == stages, axis=2)
            copies = current[:, :, None] * real.astype(np.float32)[:, None]
            parts = [_SHARED * real, parts[1], copies.reshape(len(real), -1)]
        if len(self._whole):
            parts.append(self._inner(inner[:, self._whole]))
        if self.settings["fine"]:
            parts.append(self._fine(clocks))
        vector = np.concatenate(parts, axis=1, dtype=np.float32)
        if not vector.size:
            vector = np.zeros((len(inner), 1), np.float32)
        return {**self._pictures(inner), "vector": vector} if self._images else vector


def _real_columns(layout: Layout) -> np.ndarray:
    real = layout.inner.sizes == 0
    for leaf in filter(_is_large_image, layout.inner.leaves):
        real[leaf.columns] = False
    return np.flatnonzero(real)


class InnerView(View):
    """The observation as a model trained without the mission saw it, and the clock beside it.

    Args:
        normalised: for each part that `VecNormalize` changed, its mean, scale and clip.
        clock: False for a model of the mission itself, whose parts hold the clock already.
    """

    def __init__(
        self,
        layout: Layout,
        normalised: dict[str, list[Any]],
        clock: bool = True,
    ) -> None:
        super().__init__(layout, normalised=normalised, clock=clock)
        self._clock = _Encoder(np.array(layout.clock_sizes, np.int64), _MOST_HOT_CLOCK)
        parts = named_parts(layout.inner.space if clock else layout.space)
        for name, (_, _, clip) in normalised.items():
            parts[name] = spaces.Box(-clip, clip, parts[name].shape, np.float32)
        if clock:
            parts[CLOCK] = spaces.Box(-1, 1, (self._clock.width,), np.float32)
        self._flat = not clock and not isinstance(layout.space, spaces.Dict)
        self.space = parts["observation"] if self._flat else spaces.Dict(list(parts.items()))

    def show(self, inner: np.ndarray, clocks: np.ndarray) -> Any:
        if self.settings["clock"]:
            parts = {**named_parts(_restored(self.layout, inner)), CLOCK: self._clock(clocks)}
        else:
            parts = named_parts(super().show(inner, clocks))
        for name, (mean, scale, clip) in self.settings["normalised"].items():
            parts[name] = ((parts[name] - mean) / scale).clip(-clip, clip).astype(np.float32)
        return parts["observation"] if self._flat else parts


def named_parts(value: Any) -> dict[str, Any]:
    """A Dict space or a dictionary by its keys, and anything else as "observation"."""
    return dict(value.items()) if isinstance(value, dict | spaces.Dict) else {"observation": value}


def view_from(layout: Layout, description: list[Any]) -> View:
    return _VIEWS[description[0]](layout, **description[1])


_VIEWS: dict[str, type[View]] = {"plain": View, "features": FeatureView, "inner": InnerView}
