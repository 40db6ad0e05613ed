"""Which objects an environment is made of, and which functions reach back into them."""

from __future__ import annotations

import collections
import contextlib
import enum
import gc
import logging
import numbers
import random
import re
import sysconfig
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.observation.layout import Layout
from stl_gym.logic.monitor import Monitor

_MOST_OUTSIDERS = 200_000  # A search that long has left the user's code.
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_CONSTANTS = (
    *(str, bytes, numbers.Number, type(None), range, slice, enum.Enum, re.Pattern, weakref.ref),
    *(type, types.ModuleType, types.CodeType, types.FrameType, logging.Logger),
    *(np.generic, np.dtype, np.ufunc, Layout, Monitor, StepMeter),
)
_CONTAINERS = (tuple, frozenset, types.MethodType)  # They hold state, but have none.
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType)
GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]


class ObjectGraph:
    """A deep copy stops at functions, so one that captures a part would go on reading the old.

    Attributes:
        parts: by id, the objects that a deep copy would copy.
        functions: those that the parts hold.
        tables: large constants, which copies can share.
    """

    def __init__(self, env: Any) -> None:
        self.parts: dict[int, Any] = {}
        self.functions: list[Any] = []
        self.tables: list[Any] = []
        seen, waiting = {id(one) for one in GLOBAL_GENERATORS}, [env]
        while waiting:
            found = waiting.pop()
            if id(found) in seen or isinstance(found, _CONSTANTS):
                continue
            seen.add(id(found))
            if isinstance(found, _FUNCTIONS):
                self.functions.append(found)
                continue
            if not isinstance(found, _CONTAINERS):
                self.parts[id(found)] = found
            if wrapper_chain.is_toy_text(found):
                self.tables.append(found.P)
                seen.add(id(found.P))
            waiting += [found.__self__] if type(found) is types.MethodType else _held(found)

    @property
    def environments(self) -> list[Any]:
        return [part for part in self.parts.values() if isinstance(part, gym.Env)]

    def outsiders(self, functions: Iterable[Any]) -> tuple[dict[int, Any], dict[int, list[int]]]:
        """By id, the objects other than parts that `functions` reach, and the holders of each."""
        outside: dict[int, Any] = {}
        holders: dict[int, list[int]] = collections.defaultdict(list)
        waiting = list(functions)
        while waiting and len(outside) < _MOST_OUTSIDERS:
            found = waiting.pop()
            if id(found) in outside or id(found) in self.parts:
                continue
            outside[id(found)] = found
            for held in _held(found):
                if not isinstance(held, _CONSTANTS):
                    holders[id(held)].append(id(found))
                    waiting.append(held)
        return outside, holders

    def links(
        self, functions: Iterable[Any], targets: Iterable[Any] | None = None
    ) -> tuple[list[Any], list[Any]]:
        """The outside objects by which `functions` reach a part, and the others that those hold.

        With `targets`, only those parts count.
        """
        wanted = self.parts.keys() if targets is None else set(map(id, targets))
        outside, holders = self.outsiders(functions)
        linked: set[int] = set()
        reached = [key for key in holders if key in wanted]
        while reached:
            fresh = set(holders[reached.pop()]) - linked
            linked |= fresh
            reached += fresh
        beside = (key for key in outside.keys() - linked if not linked.isdisjoint(holders[key]))
        return [outside[key] for key in linked], [outside[key] for key in beside]


def captured(function: types.FunctionType) -> Iterator[Any]:
    """The values of a function's free variables, defaults and globals."""
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The cell is empty.
            yield cell.cell_contents
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    yield from used_globals(function).values()


def used_globals(function: types.FunctionType) -> dict[str, Any]:
    """A library's globals are left out: they hold no environment, and lead everywhere."""
    if function.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
        return {}
    known = function.__globals__
    return {name: known[name] for name in _names(function.__code__) if name in known}


def through_namespaces(function: types.FunctionType) -> Iterator[Any]:
    """What a function may read as `module.name` or `Class.name`."""
    names = _names(function.__code__)
    for value in captured(function):
        if isinstance(value, type | types.ModuleType):
            yield from (vars(value)[name] for name in names & vars(value).keys())


def _names(code: types.CodeType) -> set[str]:
    nested = (one for one in code.co_consts if isinstance(one, types.CodeType))
    return set(code.co_names).union(*map(_names, nested))


def _held(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return list(captured(value))
    if isinstance(value, types.BuiltinFunctionType):
        return [value.__self__]
    if isinstance(value, np.ndarray):
        return list(value.flat) if value.dtype == object else []
    return gc.get_referents(value)
