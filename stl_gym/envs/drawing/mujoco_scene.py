"""A sketch of a MuJoCo model's bodies, which needs no OpenGL."""

from __future__ import annotations

import math
from typing import Any

import mujoco
import numpy as np
from PIL import Image, ImageDraw

from stl_gym.envs.drawing.map_view import Area, MapView, bounds
from stl_gym.envs.drawing.status_frame import INK, font

_SKY, _GROUND, _BODY, _EDGE = "#fafaf7", "#d9d9d4", "#6b9be3", "#1456b8"
_WIDTH, _HEIGHT = 768, 512  # Drawn at twice the size and then reduced, for smooth lines.
_LOOSE = "#e8a25c"
_THINNEST = 0.002  # Metres.
_KIND = mujoco.mjtGeom


def picture(model: Any, data: Any) -> Image.Image:
    """From the side, or from above if the model lies flat. The view follows the bodies."""
    rods = [_rod(model, data, i) for i in range(model.ngeom) if model.geom_bodyid[i] > 0]
    rest = mujoco.MjData(model)  # The pose at rest fixes the view, so that frames match.
    mujoco.mj_kinematics(model, rest)
    moving = model.geom_bodyid > 0
    places, radii = rest.geom_xpos[moving], model.geom_rbound[moving]
    flat = np.ptp(places[:, 2]) < 1e-6
    up = 1 if flat else 2
    span = max(np.ptp(places[:, 0]) + 2 * radii.max(), (places[:, 2] + radii).max())
    scale, middle = 0.7 * _HEIGHT / span, data.geom_xpos[moving].mean(axis=0)
    level = _HEIGHT / 2 + scale * middle[1] if flat else 0.88 * _HEIGHT

    def pixel(point: np.ndarray) -> tuple[float, float]:
        return _WIDTH / 2 + scale * (point[0] - middle[0]), level - scale * point[up]

    image = Image.new("RGB", (_WIDTH, _HEIGHT), _SKY)
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0.88 * _HEIGHT, _WIDTH, _HEIGHT), _GROUND)
    seen = _WIDTH / 2 / scale
    for metre in range(math.ceil(middle[0] - seen), math.floor(middle[0] + seen) + 1):
        x = pixel(np.array([metre, 0, 0]))[0]
        draw.line((x, 0.88 * _HEIGHT, x, 0.9 * _HEIGHT), INK, 2)
        draw.text((x, 0.91 * _HEIGHT), f"{metre} m", INK, font(22), anchor="ma")
    _draw_rods(draw, rods, pixel, scale)
    return image.reduce(2)


def from_above(model: Any, data: Any, shown: list[Area]) -> Image.Image:
    """A fixed view that holds the mission's regions, and the model at rest."""
    rest, moving = mujoco.MjData(model), _moving_geoms(model)
    mujoco.mj_kinematics(model, rest)
    at_rest = [_rod(model, rest, geom) for geom in moving]
    ends = np.array([end + side * r for *pair, r in at_rest for end in pair for side in (-1, 1)])
    view = MapView("xy", [bounds(shown, ends, axis) for axis in "xy"])
    view.show(shown)
    view.title("from above")
    # Loose things go on top, or an arm would hide them. The robot is the model's first tree.
    for loose, colour in (False, _BODY), (True, _LOOSE):
        geoms = [i for i in moving if (model.body_rootid[model.geom_bodyid[i]] > 1) == loose]
        rods = sorted((_rod(model, data, geom) for geom in geoms), key=lambda rod: rod[0][2])
        _draw_rods(view.draw, rods, view.pixel, view.scale, colour)
    return view.image.reduce(2)


def _moving_geoms(model: Any) -> list[int]:
    """Without flat markers on the floor, which would hide the regions."""
    flat = (model.geom_type == _KIND.mjGEOM_CYLINDER) & (model.geom_size[:, 1] < _THINNEST)
    return np.flatnonzero((model.geom_bodyid > 0) & ~flat).tolist()


def _draw_rods(
    draw: ImageDraw.ImageDraw, rods: list[Any], pixel: Any, scale: float, fill: str = _BODY
) -> None:
    for first, second, radius in rods:
        ends = pixel(first), pixel(second)
        for colour, half in ((_EDGE, scale * radius + 2), (fill, max(scale * radius - 1, 1))):
            draw.line(ends, colour, round(2 * half))
            for x, y in ends:
                draw.ellipse((x - half, y - half, x + half, y + half), colour)


def _rod(model: Any, data: Any, geom: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A shape as a capsule: its two ends and its radius."""
    size, axes = model.geom_size[geom], data.geom_xmat[geom].reshape(3, 3).T
    kind = _KIND(int(model.geom_type[geom]))
    if kind in (_KIND.mjGEOM_CAPSULE, _KIND.mjGEOM_CYLINDER):
        half, radius = size[1] * axes[2], size[0]
    elif kind == _KIND.mjGEOM_SPHERE:
        half, radius = np.zeros(3), size[0]
    else:
        radius = np.median(size)
        half = (size.max() - radius) * axes[size.argmax()]
    return data.geom_xpos[geom] - half, data.geom_xpos[geom] + half, float(radius)
