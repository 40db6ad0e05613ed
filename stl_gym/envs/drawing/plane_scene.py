"""A plane, its regions and the robot's trail, as text and as a picture."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from stl_gym.envs.drawing.status_frame import INK, font
from stl_gym.envs.worlds.plane import MomentumRobot, Plane, Unicycle
from stl_gym.logic import predicates, semantics
from stl_gym.logic import syntax as s
from stl_gym.logic.monitor import Monitor

FLOOR, EDGE, ROBOT, TRAIL = "#fafaf7", "#8b9098", "#1456b8", "#6b9be3"
GOALS = ("#a8ddb5", "#fbd88a", "#cbb8ec", "#9fdbe3", "#d5e08c", "#f2bfe0")
HAZARD = "#f3a9a0"
_PIXELS, _CHARACTERS = 768, 20  # Pictures are drawn at twice their size, for smooth lines.


def _conditions(monitor: Monitor) -> dict[str, s.Formula]:
    """What the formulas ask about the position: by name, and numbered where it has no name."""
    named = monitor.named_conditions
    inside = {node for condition in named.values() for node in condition.walk()}
    others = [atom for atom in monitor.conditions if inside.isdisjoint(_comparisons(atom))]
    found = named | {str(number): atom for number, atom in enumerate(others, 1)}
    return {
        name: condition
        for name, condition in found.items()
        if condition.signals and set(condition.signals) <= {"x", "y"}
    }


def _comparisons(formula: s.Formula) -> list[s.Formula]:
    return [node for node in formula.walk() if isinstance(node, s.Comparison)]


def is_sought(condition: s.Formula, formula: s.Formula, wanted: bool = True) -> bool:
    """Whether the condition occurs in the formula without a negation."""
    if formula == condition or formula in _comparisons(condition):
        return wanted
    parts = [child for child in formula.children if isinstance(child, s.Formula)]
    negates_first = isinstance(formula, s.Not | s.Implies)
    return any(
        is_sought(condition, part, wanted != (negates_first and not i))
        for i, part in enumerate(parts)
    )


def _areas(plane: Plane, monitor: Monitor, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Where each condition holds, on a raster [row, column] whose top row comes first."""
    rows, columns = shape
    x = (np.arange(columns) + 0.5) * plane.size[0] / columns
    y = (np.arange(rows)[::-1] + 0.5) * plane.size[1] / rows
    signals = {"x": np.tile(x, rows), "y": np.repeat(y, columns)}
    return {
        name: semantics.series(
            condition, lambda p: predicates.truth(p, signals), rows * columns
        ).reshape(shape)
        for name, condition in _conditions(monitor).items()
    }


def _raster_shape(plane: Plane, longest: int) -> tuple[int, int]:
    columns, rows = (max(round(longest * side / max(plane.size)), 2) for side in plane.size)
    return rows, columns


def text(plane: Plane, monitor: Monitor, trail: Sequence[np.ndarray]) -> str:
    """The robot is @, and its trail is *. A region shows its first letter."""
    rows, columns = shape = _raster_shape(plane, _CHARACTERS)
    marks = np.full(shape, ".")
    for name, area in _areas(plane, monitor, shape).items():
        marks[area & (marks == ".")] = name[0]
    for step, state in enumerate(trail, 1):
        column, row = np.clip(state[:2] / plane.size * (columns, rows), 0, (columns - 1, rows - 1))
        place = rows - 1 - int(row), int(column)
        if step == len(trail) or marks[place] == ".":
            marks[place] = "@" if step == len(trail) else "*"
    values = zip(plane.signals, trail[-1] if trail else (), strict=False)
    lines = [*map(" ".join, marks), ", ".join(f"{name} = {value:.4g}" for name, value in values)]
    return "\n".join(lines).rstrip()


def background(plane: Plane, monitor: Monitor, beacons: Any = ()) -> Image.Image:
    """The floor, the regions and the start. Regions that the formulas only negate are red."""
    rows, columns = shape = _raster_shape(plane, _PIXELS)
    image = Image.new("RGB", (columns, rows), FLOOR)
    conditions, colours = _conditions(monitor), itertools.cycle(GOALS)
    areas = {name: area for name, area in _areas(plane, monitor, shape).items() if area.any()}
    for name in sorted(areas, key=lambda name: -areas[name].sum()):  # Small ones lie on top.
        sought = any(is_sought(conditions[name], formula) for formula in monitor.formulas)
        image.paste(next(colours) if sought else HAZARD, mask=Image.fromarray(areas[name]))
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0, columns - 1, rows - 1), outline=EDGE, width=1 if plane.fence else 5)
    if plane.fence:
        sides = [side or (0, size) for side, size in zip(plane.fence, plane.size, strict=True)]
        draw.rectangle(_corners(plane, image, sides), outline=EDGE, width=3)
    left, top, right, bottom = _corners(plane, image, plane.start[:2])
    draw.rounded_rectangle((left - 7, top - 7, right + 7, bottom + 7), 7, outline=ROBOT, width=2)
    draw.text((left - 12, bottom + 6), "S", INK, font(26), anchor="rt")
    for beacon in beacons:
        draw.regular_polygon((*_pixel(plane, image, beacon), 18), 4, 45, INK)
    for name, area in areas.items():
        places = np.argwhere(area)
        row, column = places[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()]
        draw.text((column, row), name[:12], INK, font(30), anchor="mm")
    return image


def _pixel(plane: Plane, image: Image.Image, place: Any) -> tuple[float, float]:
    x, y = np.clip(np.divide(place[:2], plane.size), -1, 2)
    return x * image.width, (1 - y) * image.height


def _corners(
    plane: Plane, image: Image.Image, sides: Sequence[Sequence[float]]
) -> tuple[float, float, float, float]:
    (left, right), (bottom, top) = sides
    return *_pixel(plane, image, (left, top)), *_pixel(plane, image, (right, bottom))


def picture(plane: Plane, floor: Image.Image, trail: Sequence[np.ndarray] = ()) -> Image.Image:
    """The robot on its `background`. A pointer shows the heading, or the next step's coasting."""
    image = floor.copy()
    draw, points = ImageDraw.Draw(image), [_pixel(plane, image, state) for state in trail]

    def dot(point: tuple[float, float], radius: float) -> tuple[float, ...]:
        return point[0] - radius, point[1] - radius, point[0] + radius, point[1] + radius

    if trail:
        draw.line(points, TRAIL, 4, joint="curve")
        for point in points if len(points) <= 100 else ():
            draw.ellipse(dot(point, 6), TRAIL)
        state, ahead = trail[-1], np.zeros(2)
        if isinstance(plane, Unicycle):
            ahead = plane.observe(state[None])[0, 2:] * max(plane.size) / 20
        elif isinstance(plane, MomentumRobot):
            ahead = state[2:4] * plane.time_step
        draw.line([points[-1], _pixel(plane, image, state[:2] + ahead)], ROBOT, 6)
        draw.ellipse(dot(points[-1], 15), ROBOT, "white", 3)
    return image.reduce(2)
