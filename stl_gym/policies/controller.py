"""A policy at work on the inner environment, or in a robot's own loop, with no wrapper."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.wrappers.signals import ABSENT, SignalReader, Source
from stl_gym.envs.wrappers.tracker import Tracker
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission
from stl_gym.policies.actions import as_masks, mask_holder
from stl_gym.policies.normaliser import Normaliser
from stl_gym.policies.policy import Policy
from stl_gym.policies.table_policy import TablePolicy


@dataclass(frozen=True)
class Wiring:
    """What lay between the inner environment and the policy while it learned."""

    layout: Layout
    mission: Mission | None = None
    """None if observations carry no clock."""
    signals: Mapping[str, Source] | None = None
    action_bounds: tuple[np.ndarray, np.ndarray] | None = None
    """The inner environment's own, if the policy's actions were rescaled to [-1, 1]."""
    normalisation: tuple[np.ndarray, np.ndarray] | None = None
    """The mean and scale of a `NormalizeObservation` just inside the mission. The signals and the
    policy read `float32((observation - mean) / scale)`."""
    late_signals: tuple[str, ...] = ()
    """Those that had no value at reset."""
    shown: Mission | None = None
    """The mission whose flags the policy learned to read, if they are not those of `mission`."""


class Controller:
    """Keeps the time, the flags, the mixture's draw and the policy's memory of one episode.

    Call `reset`, and then call the controller once with each observation, the first included.

    Args:
        restored: whether the environment's normalising wrappers have the policy's statistics.

    Attributes:
        time: that of the latest observation, from 0.
        done: whether the mission's episode is over.
    """

    def __init__(
        self, policy: Policy, wiring: Wiring, seed: int | None = None, restored: bool = False
    ) -> None:
        self.policy, self.wiring = policy, wiring
        self._normaliser = Normaliser(policy.needs.statistics, wiring.normalisation, restored)
        self._tracker: Tracker | None = None
        self._shown: Tracker | None = None
        if wiring.mission is not None:
            space = wiring.layout.inner.space
            self._reader = SignalReader(wiring.mission.monitor, wiring.signals, space)
            self._tracker = Tracker(wiring.mission, self._reader.resolver)
            self._shown = Tracker(wiring.shown, self._reader.resolver) if wiring.shown else None
        self._rng = np.random.default_rng(seed)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Start an episode. The random choices go on from the last one, unless a seed is given."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._act = self.policy.episode_actor(self._rng)
        self.time, self.done = -1, False
        self._action: Any = ABSENT

    @property
    def status(self) -> tuple[str, ...]:
        """For each formula: "held" or "failed" as soon as that is known, and "open" until then."""
        if self._tracker is None or self.wiring.mission is None:
            return ()
        failed, held = self._tracker.verdicts if self.time >= 0 else (0, 0)
        return tuple(
            "failed" if failed >> i & 1 else "held" if held >> i & 1 else "open"
            for i in range(self.wiring.mission.count)
        )

    def __call__(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        reward: Any = None,
        env: Any = None,
        action: Any = None,
        action_masks: Any = None,
    ) -> Any:
        """The next action. At the horizon no decision is left, and the last one is repeated.

        Args:
            reward: of the step that led here, if a signal reads it.
            env: the environment, if a signal reads it, or if it has masks or normalising wrappers.
            action: the one that was really taken, if it was not the controller's own.
            action_masks: the actions that are allowed now, in place of `env.action_masks()`.
        """
        masks = self._masks(action_masks, info or {}, env)
        seen = self._read(observation, info, reward, env, action, ended=False)
        if not self.done:
            policy, space = self.policy, self.policy.action_space
            chosen = self._act(select(seen, None), self.time, None, masks)
            chosen = select(policy.for_environment(chosen.astype(space.dtype), masks), 0)
            self._action = int(chosen) if isinstance(space, spaces.Discrete) else chosen
        return self._inner_action(self._action)

    def _masks(self, given: Any, info: Mapping[str, Any], env: Any) -> np.ndarray | None:
        policy = self.policy
        if given is None and policy.needs.masks:
            holder = mask_holder(env) if isinstance(env, gym.Env) else env
            if hasattr(holder, "action_masks"):
                given = holder.action_masks()
            else:
                given = info.get("action_masks", info.get("action_mask"))
        if given is not None:
            return as_masks(policy.action_space, given, 1)
        if policy.needs.masks:
            message = "The policy learned with action masks. Pass action_masks=, or env=."
            if not all(isinstance(one, TablePolicy) for _, one in policy.components()):
                raise InputError(message)
            warnings.warn(f"{message} Its table knows only those that it has seen.", stacklevel=3)
        return None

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
        layout, tracker = self.wiring.layout, self._tracker
        if layout.inner.is_batch(observation):
            raise InputError("A controller takes one observation. Use one for each environment.")
        observation = self._normaliser(observation, env)
        if tracker is None:
            self.time += 1
            return observation
        info, env = info or {}, ABSENT if env is None else env
        trackers = [tracker, self._shown] if self._shown else [tracker]
        if self.time < 0:
            if ended:
                raise InputError("The episode has not begun: the controller has seen no reset.")
            values = self._reader.read_first(observation, info, env)
            for one in trackers:
                one.begin(values)
        else:
            taken = self._action if action is None else self._policy_action(action)
            reward = ABSENT if reward is None else reward
            values = self._reader.read(observation, info, taken, reward, env)
            for one in trackers:
                one.advance(values, ended, False)
        self.time, self.done = tracker.state.time, not tracker.running
        return layout.observe(observation, trackers[-1].state)

    def _inner_action(self, action: Any) -> Any:
        if self.wiring.action_bounds is None:
            return copy.deepcopy(action)
        low, high = self.wiring.action_bounds
        return np.clip(low + (action + 1) / 2 * (high - low), low, high).astype(low.dtype)

    def _policy_action(self, action: Any) -> Any:
        if self.wiring.action_bounds is None:
            return action
        low, high = self.wiring.action_bounds
        return 2 * (np.asarray(action) - low) / (high - low) - 1
