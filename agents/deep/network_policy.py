"""A Stable-Baselines3 network as a policy that is stored as plain data."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.views import View, view_from
from stl_gym.policies import Policy
from stl_gym.policies.policy import action_count


class NetworkPolicy(Policy):
    """The deterministic actions of a network, which is built when it is first needed.

    Args:
        blueprint: the network's class and arguments, from `sb3.blueprints.describe`.
        memory_size: the numbers that a recurrent network carries from step to step.
    """

    def __init__(
        self,
        view: View,
        action_space: spaces.Space[Any],
        blueprint: dict[str, Any],
        weights: dict[str, np.ndarray],
        memory_size: int = 0,
    ) -> None:
        super().__init__(view.layout, action_space)
        self.view, self.blueprint, self.weights = view, blueprint, weights
        self.memory_size = memory_size
        self._shift = int(action_space.start) if isinstance(action_space, spaces.Discrete) else 0

    @functools.cached_property
    def model(self) -> Any:
        """SB3's policy object. It reads what `view` makes of an observation."""
        from stl_gym.agents.deep.sb3 import blueprints

        return blueprints.build(self.blueprint, self.weights)

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        return self._actions(self.model.predict(self.view(observations), deterministic=True)[0])

    def act_with_memory(
        self, observations: Any, memory: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.memory_size:
            return self.act(observations, rng), memory
        layers, _, width = self.model.lstm_hidden_state_shape
        state = tuple(memory.reshape(-1, 2, layers, width).transpose(1, 2, 0, 3))
        actions, state = self.model.predict(self.view(observations), state, deterministic=True)
        return self._actions(actions), np.transpose(state, (2, 0, 1, 3)).reshape(memory.shape)

    def _actions(self, predicted: np.ndarray) -> np.ndarray:
        return np.reshape(predicted, (-1, *(self.action_space.shape or ()))) + self._shift

    def action_probabilities(self, observations: Any) -> np.ndarray:
        if self.memory_size:
            return super().action_probabilities(observations)
        positions = self.act(observations, self.rng) - self._shift
        return 1.0 * (positions[:, None] == np.arange(action_count(self.action_space)))

    def to_stored(self) -> dict[str, Any]:
        return {
            "view": [self.layout, self.view.describe()],
            "action_space": self.action_space,
            "blueprint": self.blueprint,
            "weights": self.weights,
            "memory_size": self.memory_size,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> NetworkPolicy:
        return cls(**{**stored, "view": view_from(*stored["view"])})

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkPolicy.from_stored, (self.to_stored(),)
