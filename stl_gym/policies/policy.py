"""The interface of policies."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import Columns, pick, select
from stl_gym.errors import InputError, NoModelError


class Policy:
    """A possibly random rule from observations to actions. Subclasses work on batches."""

    def __init__(self, layout: Layout, action_space: spaces.Space[Any]) -> None:
        self.layout, self.action_space = layout, action_space
        self.rng = np.random.default_rng(0)
        """The generator that `predict` draws from."""

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        """Sample an action for each observation."""
        positions = sample_rows(self.action_probabilities(observations), rng)
        return positions + getattr(self.action_space, "start", 0)

    def action_probabilities(self, observations: Any) -> np.ndarray:
        """[observation, action], for a Discrete action space."""
        raise NoModelError(f"{type(self).__name__} does not give its action probabilities.")

    def components(self) -> list[tuple[float, Policy]]:
        """The policies of which one is drawn for each episode, with their chances."""
        return [(1.0, self)]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """The action for one observation, or the actions for a batch.

        `deterministic` is ignored: the best constrained policy is random, and its greedy
        version would miss the threshold or cost more.
        """
        batch, single = self._as_batch(observation)
        actions = self.act(batch, self.rng)
        return actions[0] if single else actions, None

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.layout.space)

    def _as_batch(self, observation: Any) -> tuple[Any, bool]:
        if not isinstance(self.layout.space, spaces.Dict | spaces.Tuple):
            observation = np.asarray(observation)
        single = not self._columns.is_batch(observation)
        return select(observation, None if single else slice(None)), single

    def batch_size(self, observations: Any) -> int:
        return len(pick(observations, self._columns.leaves[0].path))


class UniformPolicy(Policy):
    """Samples the action space."""

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        space, count = self.action_space, self.batch_size(observations)
        if isinstance(space, spaces.Discrete):
            return space.start + rng.integers(space.n, size=count)
        space = copy.deepcopy(space)
        space.seed(int(rng.integers(2**32)))
        return np.array([space.sample() for _ in range(count)])

    def action_probabilities(self, observations: Any) -> np.ndarray:
        count = action_count(self.action_space)
        return np.full((self.batch_size(observations), count), 1 / count)


def action_count(space: spaces.Space[Any]) -> int:
    if not isinstance(space, spaces.Discrete):
        raise InputError(
            f"Tables need a Discrete action space, got {space}. Use an oracle such as 'ppo' "
            "or 'sac'."
        )
    return int(space.n)


def sample_rows(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One column for each row of (possibly unnormalised) chances."""
    bounds = chances.cumsum(axis=1)
    luck = rng.random((len(chances), 1)) * bounds[:, -1:]
    return (bounds[:, :-1] <= luck).sum(axis=1)
