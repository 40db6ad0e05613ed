"""What an environment is just after a reset, as a digest for each of its attributes.

Two fingerprints of one object differ in the state that outlives a reset. The entries in which they
agree are its settings, by which a saved agent knows its environment again.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import pickle
import types
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import generators, object_graph, running_statistics, wrapper_chain
from stl_gym.envs.core.each_copy import VISITOR, each_copy
from stl_gym.envs.core.likeness import INCIDENTAL, is_drawing_aid
from stl_gym.envs.core.mission_env import HasMission

Fingerprint = dict[str, str]
"""By "Class.attribute". Those of Gymnasium's classes and ours, which we trust, end in "*"."""

_LEFTOVERS = ("env", "meter", "window", "discounted_reward", "_obs_buffer")
_SKIPPED = {*INCIDENTAL, *running_statistics.ATTRIBUTES, VISITOR, *_LEFTOVERS}
_MOST_PARTS = 100_000  # Of one attribute.
_PLAIN = (bool, int, float, complex, str, bytes, type(None), range, slice)
_unreadable = itertools.count()


def fingerprints(env: Any, only_first: bool = False) -> list[Fingerprint]:
    """One for each copy. This resets them, but takes no step and moves no generator."""
    if not isinstance(env, gym.vector.VectorEnv):
        return [_after_reset(env, 0)]
    copies = each_copy(env, _of_first if only_first else _after_reset)[: 1 if only_first else None]
    layers = list(wrapper_chain.layers(env))
    shared = _described(layers[:-1] if copies else layers)
    order = shared.pop("wrappers*")
    return [
        own | shared | {"wrappers*": f"{order} {own.get('wrappers*', '')}".strip()}
        for own in copies or [{}]
    ]


def differences(first: Fingerprint, second: Fingerprint) -> list[str]:
    return [key for key in first if second.get(key, first[key]) != first[key]]


def agreement(first: Fingerprint, second: Fingerprint) -> Fingerprint:
    return {key: digest for key, digest in first.items() if second.get(key) == digest}


def carried_state(earlier: Fingerprint, later: Fingerprint) -> list[str]:
    """The attributes of a user's own classes that a reset did not bring back."""
    return [key for key in differences(earlier, later) if not key.endswith("*")]


def _of_first(env: Any, number: int) -> Fingerprint:
    return {} if number else _after_reset(env, number)


def _after_reset(env: Any, number: int) -> Fingerprint:
    layers, outside = list(wrapper_chain.every_layer(env)), list(wrapper_chain.layers(env))
    ours = getattr(layers[-1], "task", None) is not None and isinstance(layers[-1], HasMission)
    if ours and len(outside) == 1 and wrapper_chain.is_stock(layers[-1]):
        return _described(layers)
    bare = {id(layer.unwrapped): vars(layer.unwrapped) for layer in layers}.values()
    seeds = [{key: own.get(key) for key in ("_np_random", "_np_random_seed")} for own in bare]
    with generators.seeded_meanwhile(env), running_statistics.frozen_meanwhile(env):
        try:
            env.reset(seed=0)
            return _described(layers)
        finally:
            for own, seed in zip(bare, seeds, strict=True):
                own.update(seed)


def _described(layers: list[Any]) -> Fingerprint:
    found: Fingerprint = {}
    names = []
    for layer in layers:
        stock, name = wrapper_chain.is_stock(layer), type(layer).__name__
        if isinstance(layer, HasMission):
            found = _mission(layer) | found
        if stock and (isinstance(layer, HasMission) or wrapper_chain.is_transparent(layer)):
            continue
        names.append(name)
        skipped = _SKIPPED.union(getattr(layer, "_stl_gym_caches", ()))
        if isinstance(layer, HasMission):
            skipped |= {"mission", "layout", "tracker", "task", "_reader"}
        for key, value in vars(layer).items():
            if key not in skipped and not is_drawing_aid(value):
                found[f"{name}.{key}" + "*" * (stock and not callable(value))] = _digest(value)
    return found | {"wrappers*": " ".join(names)}


def of_formulas(formulas: Iterable[Any], horizon: int, early_end: str) -> Fingerprint:
    return {
        "formulas*": _digest(list(map(str, formulas))),
        "horizon*": str(horizon),
        "early_end*": early_end,
    }


def _mission(holder: Any) -> Fingerprint:
    mission, task = holder.mission, holder.task
    found: dict[str, Any] = {"budgets*": list(holder.budgets)}
    if hasattr(holder, "signal_sources"):
        found["signals*"] = holder.signal_sources
    elif hasattr(holder, "_model") and task is None:
        found["arrays*"] = holder._model
    if task is not None and task.environment is None:
        words = "version", "description", "grade", "constraints", "budgets"
        found["task*"] = {key: one for key, one in task.to_dict().items() if key not in words}
    digests = {key: _digest(value) for key, value in found.items()}
    return digests | of_formulas(holder.formulas, mission.horizon, mission.early_end)


def _digest(value: Any) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for part in itertools.islice(_parts(value), _MOST_PARTS):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    """Plain values that say what `value` is, and are the same in any process."""
    waiting, seen, kinds = [value], {}, generators.generator_kinds()
    while waiting:
        one = waiting.pop()
        kind = type(one)
        if isinstance(one, _PLAIN):
            yield one
        elif isinstance(one, np.ndarray | np.generic) and not one.dtype.hasobject:
            yield from (one.shape, one.tobytes())
        elif isinstance(one, type | types.ModuleType):
            yield one.__name__
        elif isinstance(one, gym.Space):
            yield repr(one) if kind.__module__.startswith("gymnasium.") else kind.__name__
        elif isinstance(one, gym.Env | gym.vector.VectorEnv) or id(one) in seen:
            continue
        elif isinstance(one, kinds):  # Its state shows a reset that seeds it by a counter.
            with contextlib.suppress(NotImplementedError):
                yield str(generators.state_of(one))
        else:
            if not isinstance(one, tuple):  # Equal tuples are one object or two, by chance.
                seen[id(one)] = one
            yield "list" if kind is tuple else kind.__name__  # JSON keeps no tuples.
            waiting += _members(one)


def _members(value: Any) -> list[Any]:
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, dict):
        return [
            part for pair in sorted(value.items(), key=lambda pair: str(pair[0])) for part in pair
        ]
    if isinstance(value, set | frozenset):
        return sorted(repr(one) for one in value if isinstance(one, (*_PLAIN, tuple)))
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, types.FunctionType):
        return [value.__code__, *object_graph.captured(value)]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType | types.BuiltinFunctionType):
        return [value.__name__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.GeneratorType):  # Nothing can be known of it, so it never agrees.
        return [next(_unreadable)]
    if type(value).__name__ == "MjModel":
        return [pickle.dumps(value)]
    if library in ("mujoco", "Box2D", "pygame", "logging", "threading", "multiprocessing"):
        return []
    if hasattr(value, "__dict__") and vars(value):
        return [vars(value)]
    try:
        return [pickle.dumps(value)]
    except Exception:  # A lock, a socket or a native handle.
        return []
