"""Gives a controller's observations the normalisation that its policy was tested with."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import running_statistics, wrapper_chain
from stl_gym.envs.core.running_statistics import OBSERVATIONS, Normalised, Statistics
from stl_gym.errors import InputError


class Normaliser:
    """Stands in for a `NormalizeObservation` just inside the mission, whose mean and scale are
    `direct`. Any other must still be in the environment, with its statistics restored.
    """

    def __init__(
        self, statistics: Statistics, direct: tuple[np.ndarray, np.ndarray] | None, restored: bool
    ) -> None:
        self._statistics, self._direct, self._restored = statistics, direct, restored
        self._needed = bool(running_statistics.of_observations(statistics))
        self._env: Any = None

    def __call__(self, observation: Any, env: Any) -> Any:
        if isinstance(observation, Normalised) and (
            self._restored or env is None or env is self._env
        ):
            return np.asarray(observation)
        if self._statistics and isinstance(env, gym.Env) and env is not self._env:
            observation = self._restore(env, observation)
        if self._direct is not None:
            mean, scale = self._direct
            return np.float32((observation - mean) / scale)
        if self._needed and not self._restored:
            raise InputError(
                "The policy learned behind NormalizeObservation, and needs that wrapper's saved "
                "statistics. Call agent.restore_statistics(env) before agent.controller()."
            )
        return observation

    def _restore(self, env: Any, observation: Any) -> Any:
        """Freeze the wrappers of an environment that is new to us, and undo their last work."""
        layers = wrapper_chain.every_layer(env)
        found = [one for one in layers if running_statistics.kind_of(one) == OBSERVATIONS]
        if found and self._direct is not None:
            moments = found[0].obs_rms
            observation = np.asarray(observation) * np.sqrt(moments.var + found[0].epsilon)
            observation = (observation + moments.mean).astype(found[0].env.observation_space.dtype)
        if found or not self._needed:
            running_statistics.freeze(env, self._statistics)
        self._env = env
        return observation
