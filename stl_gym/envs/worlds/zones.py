"""A wheeled robot among coloured discs that are placed anew in each episode.

The layout and the lidar follow the Zones of DeepLTL (Jackermeier and Abate, 2025). The motion is
a first-order model of our own, which needs no MuJoCo.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.worlds.robot import Robot

COLOURS = ("blue", "green", "magenta", "yellow")
RADIUS, EXTENT, WALL = 0.4, 2.5, 3.5
BINS, _FADING = 16, 0.5
_DISCS = 2 * len(COLOURS)
_SPACING = 1.1  # Between any two centres, or a centre and the start, so that there is a way past.
_MOTION = ("forward_speed", "sideways_speed", "turn_rate")


@dataclass(frozen=True)
class Zones(Robot):
    """The actions are the forward thrust and the rate of turn.

    A state is x, y, heading, vx, vy and the rate of turn, then each disc's x, then each disc's y.
    Disc i has the colour i % 4. A signal is the distance to a colour's nearest centre.
    """

    time_step: float = 0.02
    top_speed: float = 1.5
    top_turn_rate: float = 3.0
    lag: float = 0.5
    """The time constant with which the velocity follows the thrust, in seconds."""

    signals = tuple(f"to_{colour}" for colour in COLOURS)
    observation_names = (*_MOTION, *(f"{colour}_{i}" for colour in COLOURS for i in range(BINS)))
    action_size = 2

    @property
    def state_size(self) -> int:
        return 6 + 2 * _DISCS

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        places = np.zeros((count, _DISCS + 1, 2))
        for i in range(_DISCS + 1):  # Eight places leave room for a ninth, so this ends.
            crowded = np.arange(count)
            while len(crowded):
                places[crowded, i] = rng.uniform(-EXTENT, EXTENT, (len(crowded), 2))
                gaps = ((places[crowded, :i] - places[crowded, i : i + 1]) ** 2).sum(axis=2)
                crowded = crowded[(gaps < _SPACING**2).any(axis=1)]
        # Later places lie nearer the edge on average, and no colour should have that bias.
        places = np.take_along_axis(places, rng.random((count, _DISCS + 1, 1)).argsort(1), axis=1)
        headings, at_rest = rng.uniform(-math.pi, math.pi, count), np.zeros((count, 3))
        return np.column_stack(
            [places[:, 0], headings, at_rest, places[:, 1:, 0], places[:, 1:, 1]]
        )

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        after, turn_rates = states.copy(), self.top_turn_rate * controls[:, 1]
        headings = states[:, 2] + self.time_step * turn_rates
        facing = np.column_stack([np.cos(headings), np.sin(headings)])
        aims = self.top_speed * controls[:, :1] * facing
        velocities = aims + (states[:, 3:5] - aims) * math.exp(-self.time_step / self.lag)
        unhindered = states[:, :2] + self.time_step * velocities
        after[:, :2] = unhindered.clip(-WALL, WALL)
        after[:, 3:5] = np.where(after[:, :2] == unhindered, velocities, 0.0)
        after[:, 2], after[:, 5] = headings, turn_rates
        return after

    def centres(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The discs' x and y, each as [copy, disc]."""
        return states[:, 6 : 6 + _DISCS], states[:, 6 + _DISCS :]

    def _offsets(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.centres(states)
        return x - states[:, :1], y - states[:, 1:2]

    def measure(self, states: np.ndarray) -> np.ndarray:
        dx, dy = self._offsets(states)
        squares = dx * dx + dy * dy
        return np.sqrt(np.minimum(squares[:, : len(COLOURS)], squares[:, len(COLOURS) :]))

    def observe(self, states: np.ndarray) -> np.ndarray:
        """Bin 0 begins straight ahead, and the bins run anticlockwise.

        A disc's bin reads exp(-0.5 distance). Its two neighbours share that reading by where in
        the bin the centre lies, so that the lidar changes smoothly as the robot turns.
        """
        dx, dy = self._offsets(states)
        readings = np.exp(-_FADING * np.sqrt(dx * dx + dy * dy))
        bearings = (np.arctan2(dy, dx) - states[:, 2:3]) * (BINS / math.tau)
        whole = np.floor(bearings)
        bins, ahead = whole.astype(np.int64), readings * (bearings - whole)
        seen = np.zeros((len(states), len(self.observation_names)))
        rows = np.arange(len(states))[:, None] * seen.shape[1]
        firsts = rows + len(_MOTION) + np.arange(_DISCS) % len(COLOURS) * BINS
        for shift, values in ((-1, readings - ahead), (0, readings), (1, ahead)):
            np.maximum.at(seen.ravel(), (firsts + (bins + shift) % BINS).ravel(), values.ravel())
        cos, sin, vx, vy = np.cos(states[:, 2]), np.sin(states[:, 2]), states[:, 3], states[:, 4]
        seen[:, 0], seen[:, 1], seen[:, 2] = cos * vx + sin * vy, cos * vy - sin * vx, states[:, 5]
        return seen

    def observation_space(self) -> spaces.Box:
        motion, bins = np.array([self.top_speed, self.top_speed, self.top_turn_rate]), 4 * BINS
        low, high = np.r_[-motion, np.zeros(bins)], np.r_[motion, np.ones(bins)]
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def signal_sources(self) -> dict[str, Any]:
        return {name: functools.partial(_distance, i) for i, name in enumerate(self.signals)}


def _distance(colour: int, observation: np.ndarray, info: Any) -> float:
    first = len(_MOTION) + colour * BINS
    return -math.log(observation[first : first + BINS].max()) / _FADING
