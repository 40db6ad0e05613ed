"""What the wrappers around an environment let us know about it."""

from __future__ import annotations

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


def layers(env: Any) -> Iterator[Any]:
    """The environment's wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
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


def longest_episode(env: Any) -> int | None:
    """`time_limit`, or the horizon of a layer of ours. Also for a vector environment."""
    inner = env.unwrapped
    found = [time_limit(env), *(layer.horizon for layer in layers(env) if _has_horizon(layer))]
    if isinstance(inner, gym.vector.SyncVectorEnv):
        found += [longest_episode(one) for one in inner.envs]
    elif isinstance(inner, gym.vector.AsyncVectorEnv):
        found += of_each(inner, "_max_episode_steps")
    elif isinstance(inner, gym.vector.VectorEnv):
        found.append(getattr(inner, "max_episode_steps", None))
    return min((int(limit) for limit in found if limit and limit > 0), default=None)


def _has_horizon(layer: Any) -> bool:
    """In other environments, an attribute of this name can mean anything."""
    ours = any(kind.__module__.startswith("stl_gym.envs.") for kind in type(layer).__mro__)
    return ours and hasattr(layer, "horizon")


def step_seconds(env: Any) -> Any:
    """What the environment gives as the length of a step: `dt`, or CartPole's `tau`."""
    inner = env.unwrapped
    found = (value for name in ("dt", "tau") for value in of_each(inner, name))
    return next((value for value in found if value is not None), None)


def of_each(env: Any, name: str) -> list[Any]:
    """An attribute of each copy in an unwrapped environment, or nothing if one lacks it."""
    if isinstance(env, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
        # Asking a worker for what it lacks would end it.
        return list(env.get_attr(name)) if all(env.call("has_wrapper_attr", name)) else []
    return [getattr(env, name)] if hasattr(env, name) else []


def is_toy_text(env: Any) -> bool:
    built_in = isinstance(env, gym.Env) and type(env).__module__.startswith("gymnasium.envs.toy_")
    return built_in and hasattr(env, "P")
