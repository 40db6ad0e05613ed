"""A trained multi-layer perceptron as plain arrays, so that any library's can be stored alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.errors import InputError, choices
from stl_gym.policies import Policy
from stl_gym.policies.policy import action_count

_ACTIVATIONS: dict[str, Any] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "none": lambda x: x,
}
_UNBOUNDED = 1e30
Layer = tuple[np.ndarray, np.ndarray, str]
"""Weights [output, input], biases, and the name of the activation."""


def features(space: spaces.Space[Any], observations: Any) -> np.ndarray:
    """A batch as a network's inputs: discrete entries one-hot, and bounded ones in [-1, 1]."""
    if isinstance(space, spaces.MultiDiscrete):
        hot = np.zeros((len(observations), space.nvec.sum()), np.float32)
        np.put_along_axis(hot, observations - space.start + space.nvec.cumsum() - space.nvec, 1, 1)
        return hot
    if not isinstance(space, spaces.Box):
        raise InputError(f"A perceptron reads a Box or a MultiDiscrete, not {space}.")
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    bounded = (high > low) & (high - low < _UNBOUNDED)
    low, high = np.where(bounded, low, -1), np.where(bounded, high, 1)
    flat = np.reshape(observations, (-1, low.size))
    return ((2 * flat - low - high) / (high - low)).astype(np.float32)


def feature_space(space: spaces.Space[Any]) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (spaces.flatdim(space),), np.float32)


class Perceptron(Policy):
    """Acts on `features`. A discrete action is the largest output; others are clipped outputs."""

    def __init__(
        self, layout: Layout, action_space: spaces.Space[Any], layers: Sequence[Layer]
    ) -> None:
        super().__init__(layout, action_space)
        self.layers = [(np.array(weights), np.array(bias), name) for weights, bias, name in layers]
        for name in sorted({name for *_, name in layers} - _ACTIVATIONS.keys()):
            raise InputError(f"Unknown activation {name!r}. {choices(name, _ACTIVATIONS)}")

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        values, space = features(self.layout.space, observations), self.action_space
        for weights, bias, name in self.layers:
            values = _ACTIVATIONS[name](values @ weights.T + bias)
        if isinstance(space, spaces.Discrete):
            return space.start + values.argmax(axis=1)
        assert isinstance(space, spaces.Box)
        return values.reshape(-1, *space.shape).clip(space.low, space.high).astype(space.dtype)

    def action_probabilities(self, observations: Any) -> np.ndarray:
        if not isinstance(self.action_space, spaces.Discrete):
            return super().action_probabilities(observations)
        positions = self.act(observations, self.rng) - self.action_space.start
        return np.eye(action_count(self.action_space))[positions]

    def to_stored(self) -> dict[str, Any]:
        return {"layout": self.layout, "action_space": self.action_space, "layers": self.layers}

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> Perceptron:
        return cls(**fields)
