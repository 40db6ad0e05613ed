"""Runs a function on each copy of an environment, in the process where that copy lives."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

Result = TypeVar("Result")
VISITOR = "_stl_gym_visitor"


def each_copy(env: Any, function: Callable[[Any, int], Result]) -> list[Result]:
    """The results of `function(copy, number)`. A native vector environment has no such copies."""
    if not isinstance(env, VectorEnv):
        return [function(env, 0)]
    inner = env.unwrapped
    if isinstance(inner, SyncVectorEnv):
        return [function(one, number) for number, one in enumerate(inner.envs)]
    if not isinstance(inner, AsyncVectorEnv):
        return []
    if not all(inner.call("has_wrapper_attr", VISITOR)):
        inner.set_attr(VISITOR, [_Visitor(number) for number in range(inner.num_envs)])
    results = inner.call(VISITOR, function)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return list(results)


class _Visitor:
    """Gymnasium's workers call only attributes of their environment, and do not pass it along."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._env: Any = None

    def __call__(self, function: Callable[[Any, int], Any]) -> Any:
        if self._env is None:
            envs = (one for one in gc.get_objects() if issubclass(type(one), gym.Env))
            self._env = next(env for env in envs if vars(env).get(VISITOR) is self)
        try:
            return function(self._env, self._number)
        except Exception as error:  # Raising it here would end the worker.
            return error
