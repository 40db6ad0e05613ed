"""What the wrappers around an environment let us know about it."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym

from stl_gym.errors import InputError

OLD_GYM = (
    "There, reset(seed=...) gives (observation, info), and step gives five values. Shimmy converts "
    "one of the old Gym: shimmy.GymV21CompatibilityV0(env=...)."
)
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


def every_layer(env: Any) -> Iterator[Any]:
    """`layers`, going on into the `STLWrapper` that a task's environment keeps inside."""
    for layer in layers(env):
        yield layer
    if _is_ours(layer) and isinstance(getattr(layer, "wrapped", None), gym.Env):
        yield from every_layer(layer.wrapped)


def is_stock(layer: Any) -> bool:
    """Whether its class is Gymnasium's, Stable-Baselines3's or ours, and no subclass."""
    return type(layer).__module__.startswith((*_LIBRARIES, "stl_gym.envs."))


def is_transparent(layer: Any) -> bool:
    """Whether it is a stock wrapper that leaves observations, actions and rewards alone."""
    return type(layer).__name__ in _TRANSPARENT and is_stock(layer)


def first_opaque(wrappers: Iterable[gym.Env[Any, Any]]) -> str | None:
    """The name of the first wrapper that may change observations, actions or rewards."""
    for wrapper in wrappers:
        kind = type(wrapper)
        inherits = (kind.step, kind.reset) == (gym.Wrapper.step, gym.Wrapper.reset)
        patched = not vars(wrapper).keys().isdisjoint(("step", "reset"))
        if patched or not (is_transparent(wrapper) or inherits):
            return kind.__name__
    return None


def require_gymnasium_api(env: Any) -> None:
    """Refuse an environment of the old Gym, whether or not it inherits from Gymnasium's."""
    if isinstance(env, gym.Env):
        takes = inspect.signature(env.unwrapped.reset).parameters
        if "seed" in takes or any(one.kind is one.VAR_KEYWORD for one in takes.values()):
            return
    elif isinstance(env, gym.vector.VectorEnv | type) or not (
        hasattr(env, "reset") and hasattr(env, "step")
    ):
        return
    name = type(getattr(env, "unwrapped", env)).__name__
    raise InputError(f"{name} does not follow Gymnasium's API. {OLD_GYM}")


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
    return _is_ours(layer) and hasattr(layer, "horizon")


def _is_ours(layer: Any) -> bool:
    return any(kind.__module__.startswith("stl_gym.envs.") for kind in type(layer).__mro__)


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
