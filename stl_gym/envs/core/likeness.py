"""Whether two environments are the same: by their attributes, and by what they return."""

from __future__ import annotations

import pickle
from collections.abc import Collection, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

_PLAIN = (bool, int, float, str, bytes, np.generic, np.ndarray)
_DEEPEST = 6
INCIDENTAL = {
    *("_np_random", "_np_random_seed", "_cached_spec", "spec", "_saved_kwargs", "metadata"),
    *("_ezpickle_args", "_ezpickle_kwargs", "render_mode", "mujoco_renderer"),
}


def same_values(first: Any, second: Any) -> bool:
    """Exact equality of nested observations, rewards and the like. NaN equals NaN."""
    if isinstance(first, dict):
        alike = isinstance(second, dict) and first.keys() == second.keys()
        return alike and all(same_values(value, second[key]) for key, value in first.items())
    if isinstance(first, tuple | list):
        alike = isinstance(second, tuple | list) and len(first) == len(second)
        return alike and all(map(same_values, first, second))
    first, second = np.asarray(first), np.asarray(second)
    floats = first.dtype.kind == second.dtype.kind == "f"
    return bool(np.array_equal(first, second, equal_nan=floats))


def is_drawing_aid(value: Any) -> bool:
    """Gymnasium's environments make these when they first render, and again if they are None."""
    kind = type(value)
    return kind.__name__ in ("Clock", "Surface") and kind.__module__.startswith("pygame")


def changed_attribute(
    env: gym.Env[Any, Any], other: gym.Env[Any, Any], ignored: Collection[str], strict: bool
) -> str | None:
    """The name of an attribute in which the innermost environments differ, if one is found.

    If `strict`, one that only `env` has counts too, and so does another function.
    """
    first, second = env.unwrapped, other.unwrapped
    seen = {id(value): value for name, value in vars(first).items() if name in ignored}
    return next(_differences(first, second, type(first).__name__, strict, seen), None)


def _differences(
    first: Any, second: Any, name: str, strict: bool, seen: dict[int, Any]
) -> Iterator[str]:
    if first is second or id(first) in seen or name.count(".") > _DEEPEST:
        return
    if isinstance(first, _PLAIN) or isinstance(second, _PLAIN):
        comparable = strict or not (first is None or second is None)
        if comparable and not (_is_objects(first) or same_values(first, second)):
            yield name
        return
    seen[id(first)] = first
    if type(first) is not type(second):
        yield from [name] * (strict and second is not None)  # Such as a window, once opened.
    elif type(first).__name__ == "MjModel":
        yield from [name] * (pickle.dumps(first) != pickle.dumps(second))
    elif callable(first) and hasattr(first, "__code__"):
        yield from [name] * (strict and first.__code__ is not second.__code__)
    elif isinstance(first, set | frozenset):
        yield from [name] * (all(isinstance(item, _PLAIN) for item in first) and first != second)
    else:
        ours, theirs = _members(first), _members(second)
        if len(ours) != len(theirs) and isinstance(first, dict | list | tuple):
            yield name
        for key, value in ours.items():
            if is_drawing_aid(value) or id(value) in seen:
                continue
            if key in theirs:
                yield from _differences(value, theirs[key], f"{name}.{key}", strict, seen)
            elif strict or (isinstance(value, _PLAIN) and hasattr(second, str(key))):
                yield f"{name}.{key}"


def _is_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _members(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    attributes = getattr(value, "__dict__", {})
    ignored = INCIDENTAL.union(getattr(type(value), "_stl_gym_caches", ()))
    return {key: one for key, one in attributes.items() if key not in ignored}
