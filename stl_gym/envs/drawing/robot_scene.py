"""Aircraft from above and from the side, and the robot among its zones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from stl_gym.envs.core.regions import Region
from stl_gym.envs.drawing import map_view
from stl_gym.envs.drawing.map_view import WIDTH, MapView
from stl_gym.envs.drawing.plane_scene import EDGE, ROBOT
from stl_gym.envs.drawing.status_frame import INK, font
from stl_gym.envs.worlds import zones
from stl_gym.envs.worlds.aircraft import Aircraft, Quadrotor
from stl_gym.envs.worlds.robot import Robot
from stl_gym.logic.monitor import Monitor

_ZONE_COLOURS = ("#8fb8f5", "#8fd6a0", "#f0a0e0", "#f8dc6c")
_ARM, _ROOM = 0.25, 0.3  # Metres: a quadrotor's arm as drawn, and the room around the start.


def picture(
    robot: Robot, regions: Mapping[str, Region], monitor: Monitor, trail: Sequence[np.ndarray]
) -> Image.Image:
    if isinstance(robot, zones.Zones):
        return _zones(robot, trail).reduce(2)
    assert isinstance(robot, Aircraft)
    shown = map_view.areas(regions, monitor, {axis: axis for axis in "xyz"})
    near_start = np.add(robot.start, [[-robot.spread - _ROOM], [robot.spread + _ROOM]])
    ranges = {axis: map_view.bounds(shown, near_start, axis) for axis in "xyz"}
    image, top = Image.new("RGB", (WIDTH, 800), "white"), 0
    for axes, title, height in ("xy", "from above", 460), ("yz", "from the side", 330):
        view = MapView(axes, [ranges[axis] for axis in axes], height)
        view.show(shown)
        view.title(f"{title} ({axes[0]}, {axes[1]})")
        if trail:
            view.trail(trail)
            for rotor in _rotors(trail[-1]) if isinstance(robot, Quadrotor) else ():
                view.draw.line([view.pixel(trail[-1]), view.pixel(rotor)], ROBOT, 5)
                view.disc(rotor, 8, ROBOT)
            view.disc(trail[-1], 11, ROBOT)
        image.paste(view.image, (0, top))
        top += height + 10
    return image.reduce(2)


def _rotors(state: np.ndarray) -> np.ndarray:
    arms, scalar, vector = _ARM * np.r_[np.eye(3)[:2], -np.eye(3)[:2]], state[6], state[7:10]
    rotors: np.ndarray = arms + 2 * np.cross(vector, np.cross(vector, arms) + scalar * arms)
    return state[:3] + rotors


def _zones(robot: zones.Zones, trail: Sequence[np.ndarray]) -> Image.Image:
    view = MapView("xy", [(-0.82 * zones.WALL, 0.82 * zones.WALL)] * 2)
    corners = view.pixel((-zones.WALL, zones.WALL)), view.pixel((zones.WALL, -zones.WALL))
    view.draw.rectangle(corners, outline=EDGE, width=5)
    if trail:
        state = trail[-1]
        for i, centre in enumerate(np.concatenate(robot.centres(state[None])).T):
            colour = i % len(zones.COLOURS)
            view.disc(centre, view.scale * zones.RADIUS, _ZONE_COLOURS[colour])
            view.draw.text(view.pixel(centre), zones.COLOURS[colour], INK, font(18), anchor="mm")
        view.trail([*trail[::5], state])
        ahead = state[:2] + 0.3 * np.array([np.cos(state[2]), np.sin(state[2])])
        view.draw.line([view.pixel(state), view.pixel(ahead)], ROBOT, 6)
        view.disc(state, 14, ROBOT)
    return view.image
