"""Random missions on several robots, with other regions, formulas and units.

A number gives the same mission every time. The defaults were tuned on numbers from 100 up.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import RescaleAction, TransformObservation

import stl_gym

Place = Callable[[np.random.Generator], list[float]]


class Car(gym.Env[Any, Any]):
    """A bicycle model with throttle and steering. It sees its place, heading and speed."""

    observation_space = spaces.Box(-np.inf, np.inf, (5,), np.float64)
    action_space = spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self.np_random.uniform(-0.1, 0.1, 4)
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        _, _, heading, speed = self._state
        turn = speed * np.tan(0.7 * action[1]) / 0.5
        rates = speed * np.cos(heading), speed * np.sin(heading), turn, 2 * action[0] - 0.3 * speed
        self._state = self._state + 0.2 * (rates + self.np_random.normal(0, 0.03, 4))
        return self._observation(), 0.0, False, False, {}

    def _observation(self) -> np.ndarray:
        x, y, heading, speed = self._state
        return np.array([x, y, np.cos(heading), np.sin(heading), speed])


class Effort(gym.Wrapper[Any, Any, Any, Any]):
    """A step costs the squared length of its action."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, -float(np.square(action).sum()), terminated, truncated, info


class Robot(NamedTuple):
    make: Callable[[], gym.Env[Any, Any]]
    position: Callable[[np.ndarray], np.ndarray]
    """From the observation."""
    place: Place
    radius: float
    horizon: int
    steps: int
    """The budget."""


def _around(rng: np.random.Generator, low: float, high: float, turn: float) -> list[float]:
    radius, angle = rng.uniform(low, high), rng.uniform(-turn, turn)
    return [radius * np.cos(angle), radius * np.sin(angle)]


def _arm_place(rng: np.random.Generator) -> list[float]:
    x, y = _around(rng, 0.55, 0.72, 0.9)
    return [x, y - 0.6, rng.uniform(-0.1, 0.3)]


def _along(low: float, high: float) -> Place:
    return lambda rng: [rng.choice([-1, 1]) * rng.uniform(low, high)]


def _located(name: str) -> Callable[[], gym.Env[Any, Any]]:
    return lambda: gym.make(name, exclude_current_positions_from_observation=False)


ROBOTS = {
    "two-joint arm": Robot(
        lambda: gym.make("Reacher-v5"),
        lambda seen: seen[4:6] + seen[8:10],
        lambda rng: _around(rng, 0.09, 0.19, 2.5),
        0.03,
        50,
        100_000,
    ),
    "seven-joint arm": Robot(
        lambda: gym.make("Pusher-v5"), lambda seen: seen[14:17], _arm_place, 0.08, 80, 150_000
    ),
    "car": Robot(Car, lambda seen: seen[:2], lambda rng: _around(rng, 2, 5, 2), 0.5, 60, 100_000),
    "cart-pole": Robot(
        lambda: gym.make("InvertedPendulum-v5"),
        lambda seen: seen[:1],
        _along(0.25, 0.7),
        0.1,
        120,
        300_000,
    ),
    "swimmer": Robot(
        _located("Swimmer-v5"), lambda seen: seen[:1], _along(0.4, 0.8), 0.15, 250, 500_000
    ),
    "cheetah": Robot(
        _located("HalfCheetah-v5"), lambda seen: seen[:1], _along(1, 2), 0.5, 200, 500_000
    ),
}
# Bounds are in tenths of the horizon. Robots on a line get no formula with a hazard between.
FORMULAS = (
    "F[0,{5}] a and F[{7},{9}] G[0,{1}] b",
    "F[0,{4}] (a and F[0,{6}] b)",
    "F[{3},{5}] (a or b) and G[{9},{10}] a",
    "(not b U[0,{5}] a) and F[{6},{10}] b",
    "F[0,{4}] a and G[0,{4}] (a -> F[0,{6}] b)",
    "F[0,{5}] a and F[{8},{10}] b and G[0,{10}] not h",
)
_UNITS = (0.01, 1.0, 39.37, 1000.0)
_ACTION_RANGES = ((-1.0, 1.0), (0.0, 1.0), (-100.0, 100.0))


class Described(NamedTuple):
    env: gym.Env[Any, Any]
    robot: str
    steps: int


def robot_mission(number: int) -> Described:
    rng = np.random.default_rng(number)
    name = list(ROBOTS)[number % len(ROBOTS)]
    robot, unit = ROBOTS[name], float(rng.choice(_UNITS))
    inner: gym.Env[Any, Any] = Effort(robot.make())
    start = robot.position(inner.reset(seed=0)[0])
    while True:
        a, b = np.array(robot.place(rng)), np.array(robot.place(rng))
        if min(np.linalg.norm(gap) for gap in (a - b, a - start, b - start)) > 2.5 * robot.radius:
            break
    names, squared = "xyz"[: len(a)], rng.random() < 0.5

    def ball(centre: np.ndarray, radius: float) -> str:
        terms = (f"({axis} - {unit * at:.5g})^2" for axis, at in zip(names, centre, strict=True))
        if squared:
            return f"({' + '.join(terms)} < {(unit * radius) ** 2:.5g})"
        return f"(sqrt({' + '.join(terms)}) < {unit * radius:.5g})"

    regions = {"a": ball(a, robot.radius), "b": ball(b, robot.radius)}
    regions["h"] = ball((a + b) / 2, robot.radius / 2)
    template = FORMULAS[rng.integers(len(FORMULAS) - (len(a) == 1))]
    words = template.format(*(robot.horizon * tenth // 10 for tenth in range(11)))
    formula = re.sub(r"\b[abh]\b", lambda found: regions[found[0]], words)

    space = spaces.Box(-np.inf, np.inf, inner.observation_space.shape, np.float64)
    inner = TransformObservation(inner, lambda seen: unit * seen, space)
    low, high = np.array(_ACTION_RANGES[rng.integers(len(_ACTION_RANGES))], np.float32)
    inner = RescaleAction(inner, low, high)
    signals = {axis: _coordinate(robot, i) for i, axis in enumerate(names)}
    env = stl_gym.STLWrapper(inner, formula, 0.9, signals, robot.horizon, early_end="fail")
    return Described(env, f"{name}: `{words}`", robot.steps)


def _coordinate(robot: Robot, axis: int) -> Callable[[Any, Any], float]:
    return lambda seen, info: float(robot.position(seen)[axis])
