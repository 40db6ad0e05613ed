"""A policy at work on the inner environment, or in a robot's own loop, with no wrapper."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.wrappers.signals import ABSENT, SignalReader, Source
from stl_gym.envs.wrappers.tracker import Tracker
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission
from stl_gym.policies.policy import Policy


@dataclass(frozen=True)
class Wiring:
    """What lay between the inner environment and the policy while it learned."""

    layout: Layout
    mission: Mission | None = None
    """None if observations carry no clock."""
    signals: Mapping[str, Source] | None = None
    action_bounds: tuple[np.ndarray, np.ndarray] | None = None
    """The inner environment's own, if the policy's actions were rescaled to [-1, 1]."""


class Controller:
    """Keeps the time, the flags, the mixture's draw and the policy's memory of one episode.

    Call `reset`, and then call the controller once with each observation, the first included.

    Attributes:
        time: that of the latest observation, from 0.
        done: whether the mission's episode is over.
    """

    def __init__(self, policy: Policy, wiring: Wiring, seed: int | None = None) -> None:
        self._policy, self._wiring = policy, wiring
        self._tracker: Tracker | None = None
        if wiring.mission is not None:
            space = wiring.layout.inner.space
            self._reader = SignalReader(wiring.mission.monitor, wiring.signals, space)
            self._tracker = Tracker(wiring.mission, self._reader.resolver)
        self._rng = np.random.default_rng(seed)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Start an episode. The random choices go on from the last one, unless a seed is given."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._act = self._policy.episode_actor(self._rng)
        self.time, self.done = -1, False
        self._action: Any = ABSENT

    @property
    def status(self) -> tuple[str, ...]:
        """For each formula: "held" or "failed" as soon as that is known, and "open" until then."""
        if self._tracker is None or self._wiring.mission is None:
            return ()
        failed, held = self._tracker.verdicts if self.time >= 0 else (0, 0)
        return tuple(
            "failed" if failed >> i & 1 else "held" if held >> i & 1 else "open"
            for i in range(self._wiring.mission.count)
        )

    def __call__(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        reward: Any = None,
        env: Any = None,
        action: Any = None,
    ) -> Any:
        """The next action. At the horizon no decision is left, and the last one is repeated.

        Args:
            reward: of the step that led here, if a signal reads it.
            env: the environment, if a signal reads it.
            action: the one that was really taken, if it was not the controller's own.
        """
        seen = self._read(observation, info, reward, env, action, ended=False)
        if not self.done:
            chosen = self._act(select(seen, None), self.time)[0]
            discrete = isinstance(self._policy.action_space, spaces.Discrete)
            self._action = (
                int(chosen) if discrete else chosen.astype(self._policy.action_space.dtype)
            )
        return self._inner_action(self._action)

    def finish(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        reward: Any = None,
        env: Any = None,
        action: Any = None,
    ) -> tuple[str, ...]:
        """Read an episode's last observation and return the verdicts, by `early_end` if early."""
        self._read(observation, info, reward, env, action, ended=True)
        self.done = True
        return self.status

    def _read(
        self, observation: Any, info: Any, reward: Any, env: Any, action: Any, ended: bool
    ) -> Any:
        """The observation as the policy knows it. After an error, the call can be made again."""
        if self.done:
            raise ResetNeeded(f"The episode ended at time {self.time}. Call reset() for another.")
        layout, tracker = self._wiring.layout, self._tracker
        if layout.inner.is_batch(observation):
            raise InputError("A controller takes one observation. Use one for each environment.")
        if tracker is None:
            self.time += 1
            return observation
        info, env = info or {}, ABSENT if env is None else env
        if self.time < 0:
            if ended:
                raise InputError("The episode has not begun: the controller has seen no reset.")
            tracker.begin(self._reader.read_first(observation, info, env))
        else:
            taken = self._action if action is None else self._policy_action(action)
            reward = ABSENT if reward is None else reward
            tracker.advance(self._reader.read(observation, info, taken, reward, env), ended, False)
        self.time, self.done = tracker.state.time, not tracker.running
        return layout.observe(observation, tracker.state)

    def _inner_action(self, action: Any) -> Any:
        if self._wiring.action_bounds is None:
            return action if isinstance(action, int) else action.copy()
        low, high = self._wiring.action_bounds
        return np.clip(low + (action + 1) / 2 * (high - low), low, high).astype(low.dtype)

    def _policy_action(self, action: Any) -> Any:
        if self._wiring.action_bounds is None:
            return action
        low, high = self._wiring.action_bounds
        return 2 * (np.asarray(action) - low) / (high - low) - 1
