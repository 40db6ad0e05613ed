"""What an environment needs of a robot that is simulated as arrays, one row for each copy."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces


class Robot:
    """Each action lies in [-1, 1]. Unless a robot says otherwise, its state is its signals."""

    signals: tuple[str, ...]
    observation_names: tuple[str, ...]
    action_size: int
    time_step: float

    @property
    def state_size(self) -> int:
        return len(self.signals)

    def first_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        raise NotImplementedError

    def step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states, and the costs: the squared length of each action."""
        actions = actions.clip(-1, 1)
        return self._move(states, actions, rng), (actions * actions).sum(axis=1)

    def _move(
        self, states: np.ndarray, controls: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        raise NotImplementedError

    def measure(self, states: np.ndarray) -> np.ndarray:
        """The signals, as [copy, signal]."""
        return states

    def observe(self, states: np.ndarray) -> np.ndarray:
        return self.measure(states)

    def observation_space(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (len(self.observation_names),), np.float32)

    def signal_sources(self) -> dict[str, Any]:
        """Where a controller finds the signals in the robot's own observation."""
        return {name: self.observation_names.index(name) for name in self.signals}
