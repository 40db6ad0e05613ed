"""Robots in the plane: how they start, move and pay. All methods work on batches of states."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.envs.core.shapes import (
    Box,
    Range,
    positive,
    read_pair,
    read_range,
    read_shape,
    require_keys,
)
from stl_gym.envs.worlds.robot import Robot
from stl_gym.errors import InputError, choices


@dataclass(frozen=True)
class Plane(Robot):
    """A robot in [0, width] x [0, height]. A state is a row with a column for each of `signals`.

    Each of the two actions lies in [-1, 1], and is scaled by `gains` into a *control*. A step
    costs the action's squared length.
    """

    size: tuple[float, float]
    start: tuple[Range, ...]
    """The range of each signal at reset, in which it is uniform."""
    noise: float = 0.15
    time_step: float = 1.0
    top_speed: float = 1.0
    fence: Box | None = None
    """In place of walls: a step also costs the farthest that x or y lies outside this box."""

    signals = observation_names = tuple("xy")
    action_size = 2
    settings: ClassVar[tuple[str, ...]] = ("time_step", "top_speed")

    @property
    def gains(self) -> tuple[float, float]:
        return self.top_speed, self.top_speed

    def observation_space(self) -> spaces.Box:
        low, high = [0.0, 0.0], list(self.size)
        if self.fence:
            low, high = [-math.inf] * 2, [math.inf] * 2
        others = self._other_bounds()
        bounds = np.array([low + [-one for one in others], high + others], np.float32)
        return spaces.Box(bounds[0], bounds[1])

    def _other_bounds(self) -> list[float]:
        """The largest size of each observed value after the position."""
        return []

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        low, high = np.transpose(self.start)
        return low + (high - low) * rng.random((count, len(low)))

    def step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states, and the costs."""
        actions = actions.clip(-1, 1)
        costs = self._effort(actions)
        if self.fence:
            low, high = np.transpose([side or (-math.inf, math.inf) for side in self.fence])
            outside = np.maximum(low - states[:, :2], states[:, :2] - high)
            costs += outside.max(axis=1, initial=0)
        return self._move(states, actions * self.gains, rng), costs

    def _effort(self, actions: np.ndarray) -> np.ndarray:
        return (actions * actions).sum(axis=1)

    def _change(self, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.time_step * (rates + self.noise * rng.standard_normal(rates.shape))

    def _confined(self, positions: np.ndarray) -> np.ndarray:
        return positions if self.fence else np.minimum(np.maximum(positions, 0), self.size)


@dataclass(frozen=True)
class PointRobot(Plane):
    """The controls are the velocity."""

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self._confined(states + self._change(controls, rng))


@dataclass(frozen=True)
class MomentumRobot(Plane):
    """The controls are the acceleration. A wall stops the motion toward it."""

    acceleration: float = 1.0

    signals = observation_names = ("x", "y", "vx", "vy")
    settings = (*Plane.settings, "acceleration")

    @property
    def gains(self) -> tuple[float, float]:
        return self.acceleration, self.acceleration

    def _other_bounds(self) -> list[float]:
        return [self.top_speed] * 2

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        velocities = states[:, 2:] + self._change(controls, rng)
        velocities = velocities.clip(-self.top_speed, self.top_speed)
        unhindered = states[:, :2] + self.time_step * velocities
        positions = self._confined(unhindered)
        return np.hstack([positions, np.where(positions == unhindered, velocities, 0.0)])


@dataclass(frozen=True)
class Unicycle(Plane):
    """The controls are the speed and the rate of turn, and a step costs the squares of these."""

    top_turn_rate: float = math.pi / 2

    signals = ("x", "y", "heading")
    observation_names = ("x", "y", "cos_heading", "sin_heading")
    settings = (*Plane.settings, "top_turn_rate")

    @property
    def gains(self) -> tuple[float, float]:
        return self.top_speed, self.top_turn_rate

    def _other_bounds(self) -> list[float]:
        return [1.0, 1.0]

    def observe(self, states: np.ndarray) -> np.ndarray:
        return np.column_stack([states[:, :2], np.cos(states[:, 2]), np.sin(states[:, 2])])

    def signal_sources(self) -> dict[str, Any]:
        return {"x": 0, "y": 1, "heading": _heading}

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return _wrapped(super().first_states(rng, count))

    def _effort(self, actions: np.ndarray) -> np.ndarray:
        return super()._effort(actions * self.gains)

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        (speed, turn), heading = controls.T, states[:, 2]
        rates = np.column_stack([speed * np.cos(heading), speed * np.sin(heading), turn])
        after = states + self._change(rates, rng)
        after[:, :2] = self._confined(after[:, :2])
        return _wrapped(after)


def _heading(observation: np.ndarray, info: Any) -> float:
    return math.atan2(observation[3], observation[2])


def _wrapped(states: np.ndarray) -> np.ndarray:
    states[:, 2] = (states[:, 2] + math.pi) % math.tau - math.pi
    return states


ROBOTS: dict[str, type[Plane]] = {
    "point": PointRobot,
    "momentum": MomentumRobot,
    "unicycle": Unicycle,
}


def read_plane(table: Mapping[str, Any], dt: float | None = None) -> Plane:
    """The world of a task file's `[plane]`. `dt` is the task's, and the default time step."""
    name = table.get("robot", "point")
    if not isinstance(name, str) or name not in ROBOTS:
        raise InputError(f"Unknown robot {name!r}. {choices(str(name), ROBOTS)}")
    robot = ROBOTS[name]
    keys = ("robot", "size", "start", "noise", "fence", "beacons", "noise_sensors", *robot.settings)
    require_keys(f"[plane] of a {name} robot", table, keys)
    given: dict[str, Any] = {
        key: positive(f"plane.{key}", table[key]) for key in robot.settings if key in table
    }
    if dt is not None and given.setdefault("time_step", dt) != dt:
        raise InputError(f"dt is {dt}, but plane.time_step is {given['time_step']}.")
    if "noise" in table:
        given["noise"] = limits.finite_number("plane.noise", table["noise"])
        if given["noise"] < 0:
            raise InputError(f"plane.noise must not be negative, got {table['noise']!r}.")
    if "fence" in table:
        given["fence"] = read_shape("plane.fence", table["fence"])
        if not isinstance(given["fence"], Box):
            raise InputError("plane.fence must be a box.")
    size = table.get("size", 10)
    sides = read_pair("plane.size", size) if isinstance(size, list | tuple) else (size, size)
    width, height = (positive("plane.size", side) for side in sides)
    plane = robot((width, height), _read_start(table.get("start"), robot.signals), **given)
    _require_possible_start(plane)
    return plane


def _read_start(start: Any, signals: tuple[str, ...]) -> tuple[Range, ...]:
    if isinstance(start, list | tuple) and 2 <= len(start) <= len(signals):
        start = dict(zip(signals, start, strict=False))
    if not isinstance(start, Mapping) or not {"x", "y"} <= start.keys():
        raise InputError(
            "plane.start must give x and y, as in [1, 1] or { x = [0, 2], y = 1 }; "
            f"got {'nothing' if start is None else repr(start)}."
        )
    require_keys("plane.start", start, signals)

    def read(what: str, value: Any) -> Range:
        if isinstance(value, list | tuple):
            return read_range(what, value)
        return limits.finite_number(what, value), float(value)

    return tuple(read(f"plane.start.{name}", start.get(name, 0)) for name in signals)


def _require_possible_start(plane: Plane) -> None:
    bounds = dict.fromkeys(("vx", "vy"), (-plane.top_speed, plane.top_speed))
    if not plane.fence:
        bounds |= {"x": (0, plane.size[0]), "y": (0, plane.size[1])}
    for name, (low, high) in zip(plane.signals, plane.start, strict=True):
        least, most = bounds.get(name, (low, high))
        if low < least or high > most:
            raise InputError(f"plane.start.{name} must lie within [{least:g}, {most:g}].")
