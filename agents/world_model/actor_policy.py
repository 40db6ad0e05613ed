"""The world model's policy: a small network, stored as arrays and run without torch."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.clock_features import hats
from stl_gym.envs.observation.layout import Layout
from stl_gym.policies import Policy


class ActorPolicy(Policy):
    """Every layer ends in tanh. The first reads the inner observation and `hats` of the clock.

    Args:
        mean, scale: standardise the inner observation.
        knots: how many hats each entry of the clock has.
        layers: the weights [input, output] and the bias of each.
    """

    def __init__(
        self,
        layout: Layout,
        action_space: spaces.Box,
        mean: np.ndarray,
        scale: np.ndarray,
        knots: list[int],
        layers: list[list[np.ndarray]],
    ) -> None:
        super().__init__(layout, action_space)
        self.mean, self.scale, self.knots, self.layers = mean, scale, knots, layers
        self._low, self._high = action_space.low, action_space.high
        self.axes = self._low.size

    def features(self, inner: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        parts = (inner - self.mean) / self.scale, hats(clocks, self.layout.clock_sizes, self.knots)
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def scaled_actions(self, inner: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        values = self.features(inner, clocks)
        for weights, bias in self.layers:
            values = np.tanh(values @ weights + bias)
        return values

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        low, high = self._low, self._high
        actions: np.ndarray = low + (scaled.reshape(-1, *low.shape) + 1) / 2 * (high - low)
        return actions.astype(low.dtype).clip(low, high)

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        return self.unscaled(self.scaled_actions(*self.layout.decode(observations)))

    def to_stored(self) -> dict[str, Any]:
        names = "layout", "action_space", "mean", "scale", "knots", "layers"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> ActorPolicy:
        return cls(**stored)
