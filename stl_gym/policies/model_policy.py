"""Other libraries' models as policies."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.errors import InputError
from stl_gym.policies.policy import Policy, action_count


def is_sb3(model: Any) -> bool:
    """Whether a class or an object descends from Stable-Baselines3, without importing that."""
    kind = model if isinstance(model, type) else type(model)
    return any(base.__module__.startswith("stable_baselines3.") for base in kind.__mro__)


def predictor(model: Any) -> Callable[[Any, Any, bool], tuple[Any, Any]]:
    """A model's `predict`, or a plain function, as (observation, state, first) -> (action, state).

    It is given those of SB3's optional arguments that it takes, and asked to be deterministic.
    """
    if not hasattr(model, "predict"):
        if not callable(model):
            raise InputError(
                f"A policy needs a predict method, or must be a function; got {model!r}."
            )
        return lambda observation, state, first: (model(observation), None)
    parameters = inspect.signature(model.predict).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())

    def predict(observation: Any, state: Any, first: bool) -> tuple[Any, Any]:
        options = {"state": state, "episode_start": np.array([first]), "deterministic": True}
        taken = {key: value for key, value in options.items() if takes_all or key in parameters}
        result = model.predict(observation, **taken)
        return result if isinstance(result, tuple) else (result, None)

    return predict


class ModelPolicy(Policy):
    """The deterministic actions of a model that keeps no memory between steps.

    `shift` is added to the model's actions, for models that count them from 0.
    """

    def __init__(
        self, layout: Layout, action_space: spaces.Space[Any], model: Any, shift: int = 0
    ) -> None:
        super().__init__(layout, action_space)
        self.model, self.shift = model, shift
        self._predict = predictor(model)

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        if is_sb3(self.model):
            actions = self.model.predict(observations, deterministic=True)[0]
        else:
            singles = (select(observations, i) for i in range(self.batch_size(observations)))
            actions = [self._predict(single, None, False)[0] for single in singles]
        return np.reshape(actions, (-1, *(self.action_space.shape or ()))) + self.shift

    def action_probabilities(self, observations: Any) -> np.ndarray:
        positions = self.act(observations, self.rng) - getattr(self.action_space, "start", 0)
        return 1.0 * (positions[:, None] == np.arange(action_count(self.action_space)))

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelPolicy, (self.layout, self.action_space, self.model, self.shift)
