"""Gymnasium's stock wrappers with small settings, and two of the kind that users write."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers


class Impatient(gym.Wrapper[Any, Any, Any, Any]):
    """Truncates after a step that cost nothing."""

    def step(self, action: Any) -> Any:
        seen, reward, terminated, truncated, info = self.env.step(action)
        return seen, reward, terminated, truncated or not reward, info


class Hasty(gym.Wrapper[Any, Any, Any, Any]):
    """Takes each action twice, and keeps the last info."""

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        return result if result[2] or result[3] else self.env.step(action)


def _same(value: Any) -> Any:
    return value


REPEATING = ("Hasty", "MaxAndSkipObservation", "RepeatAction", "StickyAction")
"""These take actions of their own, whatever the masks say."""

WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "Autoreset": wrappers.Autoreset,
    "ClipAction": wrappers.ClipAction,
    "ClipReward": lambda env: wrappers.ClipReward(env, -0.5, 0.5),
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 1),
    "DiscretizeAction": lambda env: wrappers.DiscretizeAction(env, 3),
    "DiscretizeObservation": lambda env: wrappers.DiscretizeObservation(env, 4),
    "DtypeObservation": lambda env: wrappers.DtypeObservation(env, np.float64),
    "FlattenObservation": wrappers.FlattenObservation,
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 2),
    "Hasty": Hasty,
    "Impatient": Impatient,
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 2),
    "NormalizeObservation": wrappers.NormalizeObservation,
    "NormalizeReward": wrappers.NormalizeReward,
    "OrderEnforcing": wrappers.OrderEnforcing,
    "RecordEpisodeStatistics": wrappers.RecordEpisodeStatistics,
    "RepeatAction": lambda env: wrappers.RepeatAction(env, 2),
    "RescaleAction": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "RescaleObservation": lambda env: wrappers.RescaleObservation(
        env, np.float32(-1), np.float32(1)
    ),
    "ReshapeObservation": lambda env: wrappers.ReshapeObservation(
        env, (1, *env.observation_space.shape)
    ),
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.25),
    "TimeAwareObservation": lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 12)),
    "TimeLimit": lambda env: wrappers.TimeLimit(env, 3),
    "TransformAction": lambda env: wrappers.TransformAction(env, _same, env.action_space),
    "TransformObservation": lambda env: wrappers.TransformObservation(
        env, _same, env.observation_space
    ),
    "TransformReward": lambda env: wrappers.TransformReward(env, lambda reward: 2 * float(reward)),
}
