"""A flat view of two of the world's axes, with regions and a trail on it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from stl_gym.envs.core.regions import Region
from stl_gym.envs.drawing.plane_scene import EDGE, FLOOR, GOALS, HAZARD, TRAIL, is_sought
from stl_gym.envs.drawing.status_frame import INK, font
from stl_gym.logic.monitor import Monitor

WIDTH = 768  # Pictures are drawn at twice their size, for smooth lines.


class Area(NamedTuple):
    """A region whose signals are renamed to the world's axes."""

    name: str
    region: Region
    colour: str


def areas(regions: Mapping[str, Region], monitor: Monitor, axes: Mapping[str, str]) -> list[Area]:
    """The regions that the formulas use and that are places. `axes` gives each signal's axis."""
    found, colours = [], itertools.cycle(GOALS)
    for name, region in regions.items():
        if name in monitor.names and region.ranges.keys() <= axes.keys():
            condition: Any = monitor.names[name]
            sought = any(is_sought(condition, formula) for formula in monitor.formulas)
            ranges = {axes[signal]: ends for signal, ends in region.ranges.items()}
            colour = next(colours) if sought else HAZARD
            found.append(Area(name, region._replace(ranges=ranges), colour))
    return found


def bounds(shown: Iterable[Area], points: np.ndarray, axis: str) -> tuple[float, float]:
    """The range along an axis that holds the areas and the points [point, xyz]."""
    ends = [end for area in shown for end in area.region.ranges.get(axis, ())]
    ends += points[:, "xyz".index(axis)].tolist()
    return min(ends), max(ends)


class MapView:
    """`axes`, such as "xy", run to the right and up. The view shows at least `ranges`."""

    def __init__(self, axes: str, ranges: Any, height: int = WIDTH) -> None:
        self._axes, self._columns = axes, ["xyz".index(axis) for axis in axes]
        self._middle, self._size = np.mean(ranges, axis=1), np.array([WIDTH, height])
        self.scale = float(0.8 / np.max(np.maximum(np.ptp(ranges, axis=1), 1e-6) / self._size))
        self.image = Image.new("RGB", (WIDTH, height), FLOOR)
        self.draw = ImageDraw.Draw(self.image)
        self.draw.rectangle((0, 0, WIDTH - 1, height - 1), outline=EDGE, width=2)

    def pixel(self, point: Any) -> tuple[float, float]:
        """Of a point [x, y, z]. One far outside stays near enough for Pillow to draw."""
        return self._pixel(np.take(point, self._columns))

    def _pixel(self, flat: Any) -> tuple[float, float]:
        offset = np.clip(self.scale * (flat - self._middle), -4 * WIDTH, 4 * WIDTH)
        x, y = self._size / 2 + offset * (1, -1)
        return float(x), float(y)

    def disc(self, point: Any, pixels: float, colour: str) -> None:
        x, y = self.pixel(point)
        self.draw.ellipse((x - pixels, y - pixels, x + pixels, y + pixels), colour)

    def show(self, shown: Iterable[Area]) -> None:
        for name, region, colour in shown:
            known = [axis in region.ranges for axis in self._axes]
            if any(known):
                sides = (region.ranges.get(axis, (-np.inf, np.inf)) for axis in self._axes)
                (left, right), (low, high) = sides
                box = *self._pixel(np.array([left, high])), *self._pixel(np.array([right, low]))
                is_round = region.radius and all(known)
                (self.draw.ellipse if is_round else self.draw.rectangle)(box, colour, EDGE)
                centre = np.clip(np.reshape(box, (2, 2)), 0, self._size).mean(axis=0)
                self.draw.text(tuple(centre), name[:12], INK, font(28), anchor="mm")

    def trail(self, points: Iterable[Any]) -> None:
        self.draw.line([self.pixel(point) for point in points], TRAIL, 4, joint="curve")

    def title(self, text: str) -> None:
        self.draw.text((12, 8), text, EDGE, font(24))
