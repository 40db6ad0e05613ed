"""One axis of a robot in the plane, as a Markov chain on a lattice.

An action moves the *aim*: the mean of the next position, or with momentum of the next velocity.
An aim between lattice points is shared among three of them by a quadratic B-spline, which keeps
its mean and always adds a variance of a quarter of the squared spacing. A discrete Gaussian adds
the rest of the noise. So actions stay continuous, and a step has the true mean and variance.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stl_gym.envs.worlds.plane import MomentumRobot, Plane

_SPLINE_VARIANCE = 0.25
_NEGLIGIBLE = 1e-9  # Chances below this are left out of the noise.


def step_scale(plane: Plane) -> float:
    """How far a control of 1 moves the robot in the step in which it acts."""
    return plane.time_step ** (2 if isinstance(plane, MomentumRobot) else 1)


class Axis:
    """States are numbered by position, then velocity. Aims extend the last of these both ways.

    One position beyond each wall stands for a robot that is pressed against it.

    Attributes:
        names, spacings, firsts, shape: the state's coordinates, and each one's lattice.
        reach: how many lattice points an action of 1 moves the aim.
    """

    def __init__(self, plane: Plane, index: int, spacing: float) -> None:
        cells = max(round(plane.size[index] / spacing), 2)
        spacing, name = plane.size[index] / cells, "xy"[index]
        self.names, self.spacings, self.firsts = [name], [spacing], [-spacing]
        self.shape, self.bounds = [cells + 3], [(0.0, plane.size[index])]
        if isinstance(plane, MomentumRobot):
            # Each velocity of the lattice crosses a whole number of cells in a step.
            unit = spacing / plane.time_step
            fastest = math.ceil(plane.top_speed / unit - 1e-9)
            self.names.append(f"v{name}")
            self.spacings.append(unit)
            self.firsts.append(-fastest * unit)
            self.shape.append(2 * fastest + 1)
            self.bounds.append((-plane.top_speed, plane.top_speed))
        self.reach = plane.gains[index] * step_scale(plane) / spacing
        self._deviation = plane.noise * step_scale(plane) / spacing
        self.padding = int(self.reach + 0.5) + 1
        self.aim_shape = [*self.shape[:-1], self.shape[-1] + 2 * self.padding]
        self.states, self.aims = math.prod(self.shape), math.prod(self.aim_shape)

    @cached_property
    def resting_aims(self) -> np.ndarray:
        """Each state's aim under the action 0."""
        aims = np.arange(self.aims).reshape(self.aim_shape)
        return aims[..., self.padding : -self.padding][self._positions()].ravel()

    def _positions(self) -> np.ndarray:
        """Where on the lattice each position really is."""
        return np.arange(self.shape[0]).clip(1, self.shape[0] - 2)

    def locate(self, signals: dict[str, np.ndarray]) -> list[np.ndarray]:
        """The coordinates of true states, counted in lattice points."""
        lattices = zip(self.names, self.firsts, self.spacings, strict=True)
        return [(signals[name] - first) / spacing for name, first, spacing in lattices]

    @cached_property
    def transitions(self) -> Any:
        """The sparse chances [aim, next state]."""
        offsets, noise = _discrete_gaussian(self._deviation**2 - _SPLINE_VARIANCE)
        landings = np.arange(self.aim_shape[-1])[:, None] - self.padding + offsets
        low, high = 0, self.shape[0] - 1
        if len(self.shape) == 2:
            low, high = (np.array(self.bounds[1]) - self.firsts[1]) / self.spacings[1]
        landings = landings.clip(low, high)
        below = np.minimum(landings.astype(int), self.shape[-1] - 2)
        chances = np.zeros((self.aim_shape[-1], self.shape[-1]))
        rows, share = np.arange(len(chances))[:, None], (landings - below).clip(0, 1)
        np.add.at(chances, (rows, below), noise * (1 - share))
        np.add.at(chances, (rows, below + 1), noise * share)
        matrix = sparse.csr_array(np.where(chances < _NEGLIGIBLE, 0, chances))
        if len(self.shape) == 2:
            matrix = sparse.kron(sparse.identity(self.shape[0]), matrix, "csr") @ self._coasting()
        return sparse.csr_array(matrix, dtype=np.float32)

    @cached_property
    def transposed(self) -> Any:
        return self.transitions.T.tocsr()

    def _coasting(self) -> Any:
        """[state, state]: the position moves by the velocity, and a wall stops it."""
        places, speeds = self.shape
        states = np.arange(self.states)
        position, velocity = np.divmod(states, speeds)
        rest = speeds // 2
        arrived = (self._positions()[position] + velocity - rest).clip(0, places - 1)
        # A lattice point on a wall stands for places on both sides of it.
        stopped = np.isin(arrived, (0, places - 1)) + 0.5 * np.isin(arrived, (1, places - 2))
        targets = np.r_[arrived * speeds + velocity, arrived * speeds + rest]
        entries = np.r_[1 - stopped, stopped], (np.r_[states, states], targets)
        return sparse.csr_array(entries, shape=(self.states, self.states))


def _discrete_gaussian(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole offsets, and chances of a Gaussian's form that have exactly this variance."""
    if variance <= _NEGLIGIBLE:
        return np.zeros(1, int), np.ones(1)
    widest = int(6 * math.sqrt(variance)) + 1
    offsets, low, high = np.arange(-widest, widest + 1), 0.0, 2 * variance + 1
    for _ in range(50):
        middle = (low + high) / 2
        chances = np.exp(-(offsets**2) / (2 * middle))
        chances /= chances.sum()
        low, high = (middle, high) if chances @ offsets**2 < variance else (low, middle)
    return offsets, chances
