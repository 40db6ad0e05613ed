"""What the wrappers around an environment let us know about it."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym

_TRANSPARENT = {
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}
_LIBRARIES = ("gymnasium.", "stable_baselines3.")


def layers(env: gym.Env[Any, Any]) -> Iterator[gym.Env[Any, Any]]:
    """The environment's wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def first_opaque(wrappers: Iterable[gym.Env[Any, Any]]) -> str | None:
    """The name of the first wrapper that may change observations, actions or rewards."""
    for wrapper in wrappers:
        kind = type(wrapper)
        known = kind.__name__ in _TRANSPARENT and kind.__module__.startswith(_LIBRARIES)
        if not known and (kind.step, kind.reset) != (gym.Wrapper.step, gym.Wrapper.reset):
            return kind.__name__
    return None


def time_limit(env: gym.Env[Any, Any]) -> int | None:
    """The shortest time limit that the environment is known to have."""
    found = [
        layer._max_episode_steps
        for layer in layers(env)
        if isinstance(layer, gym.wrappers.TimeLimit)
    ]
    return min(found, default=None)


def duplicate(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """A deep copy that shares the large, constant `P` table of Gymnasium's toy-text tasks."""
    inner: Any = env.unwrapped
    return copy.deepcopy(env, {id(inner.P): inner.P} if is_toy_text(inner) else {})


def is_toy_text(env: Any) -> bool:
    return type(env).__module__.startswith("gymnasium.envs.toy_text") and hasattr(env, "P")
