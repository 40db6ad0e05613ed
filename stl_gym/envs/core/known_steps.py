"""Whether an environment steps by code that we know: ours, or Gymnasium's own, unchanged."""

from __future__ import annotations

import functools
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

import gymnasium as gym

from stl_gym.envs.core import wrapper_chain
from stl_gym.errors import NoModelError

_KNOWN_MODULES = ("stl_gym.envs.", "gymnasium.envs.toy_text.")
_ENTRY_POINTS = ("step", "reset", "finite_model")


def unknown_step(layer: Any) -> str | None:
    """Why one wrapper, or one bare environment, may not step as its library wrote it."""
    kind = type(layer)
    modules: tuple[str, ...] = _KNOWN_MODULES
    if isinstance(layer, gym.Wrapper) and not _derives_from(kind, modules):
        if wrapper_chain.first_opaque([layer]):
            return f"The wrapper {kind.__name__} may change the dynamics"
        modules = ("gymnasium.", "stable_baselines3.")
    base = _derives_from(kind, modules)
    if base is None:
        return f"{kind.__name__} has a step of its own"
    for name, function in _methods_used(base).items():
        for subclass in kind.__mro__:
            if subclass not in base.__mro__ and hasattr(vars(subclass).get(name), "__get__"):
                return f"{subclass.__name__} overrides {name}"
        if function is not None and (name in vars(layer) or not _is_original(base, name)):
            return f"The method {name} of {kind.__name__} has been replaced"
    return None


def first_unknown_step(env: Any) -> str | None:
    """`unknown_step` for all layers of an environment."""
    return next(filter(None, map(unknown_step, wrapper_chain.layers(env))), None)


def require_known_steps(env: Any) -> None:
    """Refuse a change to the steps by a mission's holder or by a wrapper around it."""
    for layer in wrapper_chain.layers(env):
        if reason := unknown_step(layer):
            raise NoModelError(f"{reason}, so no table of transitions is known to describe it.")
        inside = getattr(layer, "wrapped", None)  # A task's environment may pass on these masks.
        passed_on = isinstance(inside, gym.Env) and inside.has_wrapper_attr("action_masks")
        if hasattr(layer, "action_masks") and not passed_on:
            raise NoModelError(
                f"Exact methods cannot follow the action masks of {type(layer).__name__}. They "
                "follow those of an environment inside STLWrapper."
            )
        if _derives_from(type(layer), _KNOWN_MODULES) and hasattr(layer, "mission"):
            return


def is_patched(layer: Any) -> bool:
    """Whether the object itself holds a function in the place of a method of its class."""
    return any(
        callable(value) and isinstance(getattr(type(layer), name, None), FunctionType)
        for name, value in vars(layer).items()
    )


def _derives_from(kind: type, modules: tuple[str, ...]) -> type | None:
    return next((one for one in kind.__mro__ if one.__module__.startswith(modules)), None)


@functools.cache
def _methods_used(base: type) -> dict[str, Any]:
    """Each name that stepping may look up, with the method of that name if there is one."""
    used: dict[str, Any] = {}
    waiting = list(_ENTRY_POINTS)
    while waiting:
        name = waiting.pop()
        if name not in used and name != "render":
            found = [vars(one)[name] for one in base.__mro__ if name in vars(one)]
            used[name] = found[0] if found and callable(found[0]) else None
            for function in found:
                if isinstance(function, FunctionType):
                    waiting += _names_in(function.__code__)
    return {name: function for name, function in used.items() if not name.startswith("__")}


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_original(base: type, name: str) -> bool:
    """Whether the method was written in the module of the class that holds it."""
    for owner in base.__mro__:
        method = vars(owner).get(name)
        function = getattr(method, "__func__", method)
        home = vars(sys.modules[owner.__module__])
        if method is not None and getattr(function, "__globals__", None) is not home:
            return False
    return True
