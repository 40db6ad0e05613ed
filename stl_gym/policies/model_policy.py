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
from stl_gym.policies import vec_normalize
from stl_gym.policies.actions import require_within
from stl_gym.policies.policy import Policy, action_count


def is_sb3(model: Any) -> bool:
    """Whether a class or an object descends from Stable-Baselines3, without importing that."""
    kind = model if isinstance(model, type) else type(model)
    return any(base.__module__.startswith("stable_baselines3.") for base in kind.__mro__)


def takes_masks(model: Any) -> bool:
    return (
        hasattr(model, "predict") and "action_masks" in inspect.signature(model.predict).parameters
    )


def predictor(model: Any) -> Callable[..., tuple[Any, Any]]:
    """A model's `predict`, or a function, as (observation, state, first, masks) -> (action, state).

    It is given those of SB3's optional arguments that it takes, and asked to be deterministic. An
    SB3 model sees the observation through its `VecNormalize`, as that is now.
    """
    if not hasattr(model, "predict"):
        if not callable(model):
            raise InputError(
                f"A policy needs a predict method, or must be a function; got {model!r}."
            )
        return lambda observation, *_: (model(observation), None)
    parameters = inspect.signature(model.predict).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    normalisation = vec_normalize.frozen(model) if is_sb3(model) else {}

    def predict(observation: Any, state: Any, first: bool, masks: Any = None) -> tuple[Any, Any]:
        options = {"state": state, "episode_start": np.array([first]), "deterministic": True}
        taken = {key: value for key, value in options.items() if takes_all or key in parameters}
        if masks is not None and "action_masks" in parameters:
            taken["action_masks"] = masks
        result = model.predict(vec_normalize.applied(normalisation, observation), **taken)
        return result if isinstance(result, tuple) else (result, None)

    return predict


class ModelPolicy(Policy):
    """The deterministic actions of a model that keeps no memory between steps.

    `shift` is added to the model's actions, for models that count them from 0.
    """

    def __init__(
        self, layout: Layout, action_space: spaces.Space[Any], model: Any, shift: Any = 0
    ) -> None:
        super().__init__(layout, action_space)
        self.model, self.shift = model, shift
        self._predict = predictor(model)

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        return self._chosen(observations, None)

    def act_within(
        self,
        observations: Any,
        memory: np.ndarray,
        rng: np.random.Generator,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._chosen(observations, masks), memory

    def _chosen(self, observations: Any, masks: np.ndarray | None) -> np.ndarray:
        if is_sb3(self.model):
            chosen = self._predict(observations, None, False, masks)[0]
        else:
            chosen = [
                self._predict(
                    select(observations, i), None, False, None if masks is None else masks[i]
                )[0]
                for i in range(self.batch_size(observations))
            ]
        actions: np.ndarray = (
            np.reshape(chosen, (-1, *(self.action_space.shape or ()))) + self.shift
        )
        require_within(self.action_space, actions)
        return actions

    def action_probabilities(self, observations: Any) -> np.ndarray:
        positions = self.act(observations, self.rng) - getattr(self.action_space, "start", 0)
        return 1.0 * (positions[:, None] == np.arange(action_count(self.action_space)))

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelPolicy, (self.layout, self.action_space, self.model, self.shift)
