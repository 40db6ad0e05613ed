"""A stream as one Gymnasium environment, for the models that users build."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.agents.deep.stream import Stream
from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.observation.spaces import select
from stl_gym.errors import InputError


def learner_actions(space: gym.Space[Any]) -> tuple[gym.Space[Any], Any]:
    """The action space as learners want it, counted from 0, and what to add to its actions."""
    if isinstance(space, gym.spaces.Discrete):
        return gym.spaces.Discrete(space.n), int(space.start)
    if isinstance(space, gym.spaces.MultiDiscrete):
        return gym.spaces.MultiDiscrete(space.nvec), space.start
    return copy.deepcopy(space), 0


class TrainingEnv(gym.Env[Any, Any]):
    """What a factory's model learns on: one copy of the environment, with the priced reward."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.observation_space = stream.simulator.observation_space
        self.action_space, self._shift = learner_actions(stream.simulator.action_space)
        self.interrupted = False
        self._last: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.interrupted, self._last = False, select(self.stream.reset(), 0)
        return self._last, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._last is None:
            raise ResetNeeded
        if self.interrupted:  # The copy has run other episodes since: end this one, unchanged.
            return self._last, 0.0, False, True, {"cost": 0.0}
        actions = np.reshape(action, (1, *(self.action_space.shape or ()))) + self._shift
        seen, rewards, moves, unviolated = self.stream.step(actions)
        observation, over = select(seen, 0), bool(moves.done[0])
        info = {"cost": float(moves.costs[0, 1:].sum()), "costs": moves.costs[0, 1:]}
        if over:
            info["is_success"] = bool(unviolated[0])
        self._last = None if over else observation
        return observation, float(rewards[0]), over, False, info

    def action_masks(self) -> np.ndarray:
        return np.asarray(self.stream.simulator.masks[0])

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise InputError(
            "The training environment cannot be copied: a copy would keep old multipliers and "
            "escape the step count. Give oracle= an SB3 class to train on many copies."
        )


def policy_name(space: gym.Space[Any]) -> str:
    return "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"
