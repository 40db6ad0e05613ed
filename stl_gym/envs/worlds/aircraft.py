"""Robots that fly: a point mass, and a quadrotor as a rigid body. z points up."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from stl_gym.envs.worlds.robot import Robot

GRAVITY = 9.81
_LONGEST_SUBSTEP = 0.05  # Seconds. Runge-Kutta steps of this length are good to a millimetre.


@dataclass(frozen=True)
class Aircraft(Robot):
    """Starts at rest, uniformly within `spread` of `start` on each axis."""

    start: tuple[float, ...] = (0.0, 0.0, 0.0)
    spread: float = 0.2

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = np.zeros((count, self.state_size))
        states[:, :3] = self.start + rng.uniform(-self.spread, self.spread, (count, 3))
        return states


@dataclass(frozen=True)
class Drone(Aircraft):
    """The action is the acceleration. `noise` is the deviation that a step adds to the velocity."""

    time_step: float = 0.5
    acceleration: float = 0.5
    noise: float = 0.02

    signals = observation_names = ("x", "y", "z", "vx", "vy", "vz")
    action_size = 3

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        gusts = self.noise * rng.standard_normal(controls.shape)
        velocities = states[:, 3:] + self.time_step * self.acceleration * controls + gusts
        return np.hstack([states[:, :3] + self.time_step * velocities, velocities])


@dataclass(frozen=True)
class Quadrotor(Aircraft):
    """The Newton-Euler equations, in SI units. The action 0 hovers.

    The actions are the thrust beyond the weight, and the torques about the body's three axes.
    The state holds the attitude as a quaternion, which unlike the observed angles has no
    singularity: position, velocity, quaternion (w first), body rates.
    """

    time_step: float = 0.1
    mass: float = 1.0
    inertia: tuple[float, ...] = (0.01, 0.01, 0.02)
    top_thrust: float = 4.0
    top_torque: float = 0.04
    drag: float = 0.3
    spin_drag: float = 0.02
    noise: float = 0.01

    signals = observation_names = (
        *("x", "y", "z", "vx", "vy", "vz"),
        *("roll", "pitch", "yaw", "roll_rate", "pitch_rate", "yaw_rate"),
    )
    action_size = 4

    @property
    def state_size(self) -> int:
        return 13

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = super().first_states(rng, count)
        states[:, 6] = 1
        return states

    def measure(self, states: np.ndarray) -> np.ndarray:
        w, i, j, k = states[:, 6:10].T
        roll = np.arctan2(2 * (w * i + j * k), 1 - 2 * (i * i + j * j))
        pitch = np.arcsin((2 * (w * j - i * k)).clip(-1, 1))
        yaw = np.arctan2(2 * (w * k + i * j), 1 - 2 * (j * j + k * k))
        return np.column_stack([states[:, :6], roll, pitch, yaw, states[:, 10:]])

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        lift = np.maximum(GRAVITY + self.top_thrust / self.mass * controls[:, 0], 0)
        torques = self.top_torque * controls[:, 1:].T
        substeps = math.ceil(self.time_step / _LONGEST_SUBSTEP)
        state, h = states.T.copy(), self.time_step / substeps
        for _ in range(substeps):
            k1 = self._rates(state, lift, torques)
            k2 = self._rates(state + h / 2 * k1, lift, torques)
            k3 = self._rates(state + h / 2 * k2, lift, torques)
            k4 = self._rates(state + h * k3, lift, torques)
            state += h / 6 * (k1 + 2 * (k2 + k3) + k4)
        state[6:10] /= np.sqrt((state[6:10] ** 2).sum(axis=0))
        state[3:6] += self.noise * rng.standard_normal((len(states), 3)).T
        return state.T

    def _rates(self, state: np.ndarray, lift: np.ndarray, torques: np.ndarray) -> np.ndarray:
        """The derivative of a state given as [entry, copy]."""
        vx, vy, vz, w, i, j, k, p, q, r = state[3:]
        (ix, iy, iz), slowing = self.inertia, self.drag / self.mass
        tx, ty, tz = torques - self.spin_drag * state[10:]
        return np.array(
            [
                *(vx, vy, vz),
                lift * 2 * (i * k + w * j) - slowing * vx,
                lift * 2 * (j * k - w * i) - slowing * vy,
                lift * (1 - 2 * (i * i + j * j)) - slowing * vz - GRAVITY,
                -0.5 * (i * p + j * q + k * r),
                0.5 * (w * p + j * r - k * q),
                0.5 * (w * q + k * p - i * r),
                0.5 * (w * r + i * q - j * p),
                (tx + (iy - iz) * q * r) / ix,
                (ty + (iz - ix) * r * p) / iy,
                (tz + (ix - iy) * p * q) / iz,
            ]
        )
