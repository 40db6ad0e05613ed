"""A Stable-Baselines3 network as a policy that is stored as plain data."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.views import View, view_from
from stl_gym.policies import Policy, vec_normalize
from stl_gym.policies.model_policy import takes_masks
from stl_gym.policies.policy import action_count


class NetworkPolicy(Policy):
    """The deterministic actions of a network, which is built when it is first needed.

    Args:
        blueprint: the network's class and arguments, from `sb3.blueprints.describe`.
        memory_size: the numbers that a recurrent network carries from step to step.
        normalisation: the frozen statistics of a `VecNormalize` between the view and the network.
        rescaled: whether the network's actions lie in [-1, 1], and stand for those of the Box.
    """

    def __init__(
        self,
        view: View,
        action_space: spaces.Space[Any],
        blueprint: dict[str, Any],
        weights: dict[str, np.ndarray],
        memory_size: int = 0,
        normalisation: vec_normalize.Normalisation | None = None,
        rescaled: bool = False,
    ) -> None:
        super().__init__(view.layout, action_space)
        self.view, self.blueprint, self.weights = view, blueprint, weights
        self.memory_size, self.normalisation = memory_size, normalisation or {}
        self.rescaled = rescaled
        self._shift = getattr(action_space, "start", 0)

    @functools.cached_property
    def model(self) -> Any:
        """SB3's policy object. It reads what `view` makes of an observation."""
        from stl_gym.agents.deep.sb3 import blueprints

        return blueprints.build(self.blueprint, self.weights)

    def _shown(self, observations: Any) -> Any:
        return vec_normalize.applied(self.normalisation, self.view(observations))

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        return self._actions(self.model.predict(self._shown(observations), deterministic=True)[0])

    def act_within(
        self,
        observations: Any,
        memory: np.ndarray,
        rng: np.random.Generator,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        if masks is None or not self._takes_masks:
            return self.act_with_memory(observations, memory, rng)
        shown = self._shown(observations)
        return self._actions(
            self.model.predict(shown, deterministic=True, action_masks=masks)[0]
        ), memory

    @functools.cached_property
    def _takes_masks(self) -> bool:
        return takes_masks(self.model)

    def act_with_memory(
        self, observations: Any, memory: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.memory_size:
            return self.act(observations, rng), memory
        layers, _, width = self.model.lstm_hidden_state_shape
        state = tuple(memory.reshape(-1, 2, layers, width).transpose(1, 2, 0, 3))
        actions, state = self.model.predict(self._shown(observations), state, deterministic=True)
        return self._actions(actions), np.transpose(state, (2, 0, 1, 3)).reshape(memory.shape)

    def _actions(self, predicted: np.ndarray) -> np.ndarray:
        space: Any = self.action_space
        actions = np.reshape(predicted, (-1, *(space.shape or ())))
        if not self.rescaled:
            return actions + self._shift
        stretched = space.low + (actions + 1) / 2 * (space.high - space.low)
        return stretched.astype(space.dtype).clip(space.low, space.high)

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
            "normalisation": self.normalisation,
            "rescaled": self.rescaled,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> NetworkPolicy:
        return cls(**{**stored, "view": view_from(*stored["view"])})

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkPolicy.from_stored, (self.to_stored(),)
