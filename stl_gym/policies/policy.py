"""The interface of policies."""

from __future__ import annotations

import copy
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.running_statistics import Statistics
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import Columns, pick, select
from stl_gym.errors import InputError, NoModelError
from stl_gym.policies.actions import NestedActions, allowed, as_masks


class Needs(NamedTuple):
    """What a policy relied on while it learned, beyond its spaces."""

    statistics: Statistics = ()
    """Those of the environment's normalising wrappers."""
    masks: bool = False
    """Whether the environment had `action_masks()`."""
    actions: spaces.Space[Any] | None = None
    """The environment's action space, if the policy acts in a flat form of it."""


class Policy:
    """A possibly random rule from observations to actions. Subclasses work on batches.

    One with a memory sets `memory_size`, and defines `act_with_memory` in place of `act`.
    """

    memory_size = 0
    """How many numbers the policy carries from step to step. They are 0 when an episode starts."""
    needs = Needs()

    def __init__(self, layout: Layout, action_space: spaces.Space[Any]) -> None:
        self.layout, self.action_space = layout, action_space
        self.rng = np.random.default_rng(0)
        """The generator that `predict` draws from."""

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        """Sample an action for each observation."""
        positions = sample_rows(self.action_probabilities(observations), rng)
        return positions + getattr(self.action_space, "start", 0)

    def act_with_memory(
        self, observations: Any, memory: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The actions, and the next memory [observation, memory_size]."""
        return self.act(observations, rng), memory

    def act_within(
        self,
        observations: Any,
        memory: np.ndarray,
        rng: np.random.Generator,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`act_with_memory`, for a policy that can use masks. Callers replace masked actions."""
        return self.act_with_memory(observations, memory, rng)

    def for_environment(self, actions: np.ndarray, masks: np.ndarray | None) -> Any:
        """A batch of the policy's actions, as the environment takes them."""
        if masks is not None:
            actions = allowed(self.action_space, actions, masks)
        return self._nested.nested(actions) if self.needs.actions is not None else actions

    @cached_property
    def _nested(self) -> NestedActions:
        assert self.needs.actions is not None
        return NestedActions(self.needs.actions)

    def blank_memory(self, count: int) -> np.ndarray:
        return np.zeros((count, self.memory_size), np.float32)

    def episode_actor(self, rng: np.random.Generator) -> EpisodeActor:
        """A fresh `act(observations, time, keep=None, masks=None)`, for one wave of episodes."""
        return EpisodeActor(self, rng)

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
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The action for one observation, or the actions for a batch.

        `deterministic` is ignored: the best constrained policy is random, and its greedy
        version would miss the threshold or cost more.

        A memory is cleared when the observation's time is 0 or `episode_start` is set. It is kept
        for each batch size, and returned as `state` too. If observations carry no time, pass
        `episode_start` or `state`: with neither, each call counts as a new episode.
        """
        batch, single = self._as_batch(observation)
        masks = None
        if action_masks is not None:
            masks = as_masks(self.action_space, action_masks, self.batch_size(batch))
        elif self.needs.masks:
            warnings.warn(
                "The policy learned with action masks, and without them it may choose a forbidden "
                "action. Pass action_masks=env.action_masks().",
                stacklevel=2,
            )
        if self.memory_size:
            actions, state = self._remembering(batch, masks, state, episode_start)
        else:
            actions, state = self.episode_actor(self.rng)(batch, 0, None, masks), None
        actions = self.for_environment(actions, masks)
        return select(actions, 0) if single else actions, state

    def _remembering(
        self, batch: Any, masks: Any, state: Any, episode_start: Any
    ) -> tuple[Any, Any]:
        count = self.batch_size(batch)
        memory = self._memories.get(count) if state is None else np.reshape(state[0], (count, -1))
        starting = self._starting(batch, state, episode_start)[:, None]
        blank = self.blank_memory(count)
        memory = blank if memory is None else np.where(starting, blank, memory)
        actions, self._memories[count] = self.act_within(batch, memory, self.rng, masks)
        return actions, (self._memories[count],)

    def _starting(self, batch: Any, state: Any, episode_start: Any) -> np.ndarray:
        if self.layout.clock_sizes:
            return self.layout.times(batch) == 0
        starts = state is None if episode_start is None else episode_start
        return np.broadcast_to(np.asarray(starts, bool), self.batch_size(batch))

    @cached_property
    def _memories(self) -> dict[int, np.ndarray]:
        return {}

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


class EpisodeActor:
    """Acts in a batch of episodes, and carries the policy's memory of each."""

    def __init__(self, policy: Policy, rng: np.random.Generator) -> None:
        self._policy, self._rng = policy, rng
        self._memory: Any = None

    def __call__(
        self,
        observations: Any,
        time: int,
        keep: np.ndarray | None = None,
        masks: np.ndarray | None = None,
    ) -> np.ndarray:
        """`keep` marks the episodes of the previous call that go on, if some have ended."""
        policy = self._policy
        if not policy.memory_size and masks is None:
            return policy.act(observations, self._rng)
        if time == 0 or not policy.memory_size:
            self._memory = policy.blank_memory(policy.batch_size(observations))
        elif keep is not None:
            self._memory = self._memory[keep]
        actions, self._memory = policy.act_within(observations, self._memory, self._rng, masks)
        return actions


class UniformPolicy(Policy):
    """Samples the action space."""

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        space, count = self.action_space, self.batch_size(observations)
        if isinstance(space, spaces.Discrete):
            return space.start + rng.integers(space.n, size=count)
        if isinstance(space, spaces.Box) and space.is_bounded() and space.dtype.kind == "f":
            return rng.uniform(space.low, space.high, (count, *space.shape)).astype(space.dtype)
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
