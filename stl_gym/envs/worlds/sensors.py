"""More observations for a robot in the plane, which tell it nothing new."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.envs.core.shapes import read_pair
from stl_gym.envs.worlds.plane import Plane
from stl_gym.envs.worlds.robot import Robot
from stl_gym.errors import InputError


class WithSensors(Robot):
    """Observes the distance to each beacon, and then fresh standard normal noise.

    The motion and the cost stay as they are, and so does the optimum.
    """

    def __init__(self, plane: Plane, beacons: list[tuple[float, float]], noise_sensors: int):
        self._plane, self._noise_sensors = plane, noise_sensors
        self.beacons = np.reshape(beacons, (-1, 2))
        self.signals, self.action_size = plane.signals, plane.action_size
        self.time_step = plane.time_step
        self.observation_names = (
            *plane.observation_names,
            *(f"beacon_{i + 1}" for i in range(len(beacons))),
            *(f"noise_{i + 1}" for i in range(noise_sensors)),
        )

    @property
    def state_size(self) -> int:
        return self._plane.state_size + self._noise_sensors

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._with_noise(self._plane.first_states(rng, count), rng)

    def step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        after, costs = self._plane.step(self.measure(states), actions, rng)
        return self._with_noise(after, rng), costs

    def _with_noise(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([states, rng.standard_normal((len(states), self._noise_sensors))])

    def measure(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self._plane.state_size]

    def observe(self, states: np.ndarray) -> np.ndarray:
        x, y = self.beacons.T
        distances = np.sqrt((states[:, :1] - x) ** 2 + (states[:, 1:2] - y) ** 2)
        noise = states[:, self._plane.state_size :]
        return np.hstack([self._plane.observe(self.measure(states)), distances, noise])

    def observation_space(self) -> spaces.Box:
        own, beacons = self._plane.observation_space(), len(self.beacons)
        low = np.r_[own.low, [0] * beacons, [-np.inf] * self._noise_sensors]
        high = np.r_[own.high, [np.inf] * (beacons + self._noise_sensors)]
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def signal_sources(self) -> dict[str, Any]:
        return self._plane.signal_sources()


def with_sensors(plane: Plane, table: Mapping[str, Any]) -> Robot:
    """The robot with the sensors that a task file's `[plane]` gives it."""
    count = limits.whole_number("plane.noise_sensors", table.get("noise_sensors", 0), 0)
    limits.enforce("OBSERVATION_ENTRIES", count, "plane.noise_sensors")
    places = table.get("beacons", [])
    if not isinstance(places, list | tuple):
        raise InputError(f"plane.beacons must be a list of places [x, y], got {places!r}.")
    beacons = [read_pair("Each of plane.beacons", place) for place in places]
    return WithSensors(plane, beacons, count) if beacons or count else plane
