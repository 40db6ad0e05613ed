"""Where a formula's signals come from: a step's observation, `info`, action or reward."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.spaces import pick
from stl_gym.errors import InputError, STLGymError, choices
from stl_gym.logic.budgets import Budgets
from stl_gym.logic.monitor import Monitor
from stl_gym.logic.signal_names import require_signals

Key = int | str | slice
Source = Key | Sequence[Key] | Callable[[Any, Any], Any] | Callable[[Any, Any, Any], Any]
ABSENT: Any = object()
"""In place of an action, a reward or an environment that is not at hand."""

_WHOLE_OBSERVATION = ("obs", "observation")


class NoValueError(InputError):
    """A signal's source has no value in this step. At reset, that is no fault."""


class SignalReader:
    """Reads the inputs of a monitor or of budgets. With no `sources`, each name is its own key.

    Args:
        space: of the observations.
        present: read for `x` in the place of `x[t-1]`.

    Attributes:
        resolver: turns the values into the monitor's signals.
        scalars: whether the values are those signals already. If not, they are passed on as found.
    """

    def __init__(
        self,
        monitor: Monitor | Budgets,
        sources: Mapping[str, Source] | None,
        space: spaces.Space[Any],
        present: bool = False,
    ) -> None:
        self.resolver = monitor.resolver(source_names(sources), present)
        needed = self.resolver.inputs
        if sources is None:
            sources = {name: name for name in needed}
        if isinstance(monitor, Budgets):
            monitor.require(sources)
        require_signals(needed, sources)
        self.sources = {name: _checked(name, sources[name]) for name in needed}
        self.scalars = self.resolver.plain
        self.needing_env = [name for name in needed if _takes_env(name, sources[name])]
        length = space.shape[0] if space.shape and len(space.shape) == 1 else 0
        self.entries = [
            (name, source)
            for name, source in self.sources.items()
            if isinstance(source, int) and -length <= source < length
        ]
        """The signals that are one entry of a flat observation, and so need no search."""
        self.others = [name for name in needed if name not in dict(self.entries)]

    def read(
        self, observation: Any, info: Any, action: Any, reward: Any, env: Any
    ) -> dict[str, Any]:
        """The values after a step."""
        values = {}
        for name, index in self.entries:
            values[name] = float(observation[index])
        for name in self.others:
            values[name] = self.value(name, observation, info, action, reward, env)
        return values

    def read_beside(self, known: dict[str, Any], *step: Any) -> dict[str, Any]:
        """`read`, but for what is `known` already: a signal's function is called once a step."""
        return {
            name: known[name] if name in known else self.value(name, *step) for name in self.sources
        }

    def read_first(self, observation: Any, info: Any, env: Any) -> dict[str, Any]:
        """The values after a reset, without those that only a step gives."""
        values = {}
        for name, index in self.entries:
            values[name] = float(observation[index])
        for name in self.others:
            try:
                values[name] = self.value(name, observation, info, ABSENT, ABSENT, env)
            except NoValueError:
                continue
        return values

    def value(
        self, name: str, observation: Any, info: Any, action: Any, reward: Any, env: Any
    ) -> Any:
        source = self.sources[name]
        if callable(source):
            found = self._call(name, source, observation, info, env)
        else:
            found = _find(name, source, observation, info, action, reward)
        if found is None:
            raise NoValueError(f"The signal {name!r} must be one number, got None.")
        if not self.scalars:
            return found
        try:
            return float(found.item() if isinstance(found, np.ndarray) else found)
        except (TypeError, ValueError):
            raise InputError(f"The signal {name!r} must be one number, got {found!r}.") from None

    def _call(self, name: str, source: Any, observation: Any, info: Any, env: Any) -> Any:
        try:
            if name not in self.needing_env:
                return source(observation, info)
            if env is ABSENT:
                raise InputError(f"The signal {name!r} reads the environment: pass env=.")
            return source(observation, info, env)
        except KeyError as error:
            raise _no_key(name, error.args[0] if error.args else "", observation, info) from error


def source_names(sources: Any) -> list[str] | None:
    """The names that `signals=` defines, or None if each name is its own key."""
    if sources is not None and not isinstance(sources, Mapping):
        raise InputError(f"signals must map names to sources, got {sources!r}.")
    return None if sources is None else list(sources)


def as_path(source: Any) -> tuple[Any, ...]:
    return tuple(source) if isinstance(source, tuple | list) else (source,)


def follow(name: str, origin: Any, path: tuple[Any, ...]) -> Any:
    """What `path` leads to. A number counts as a vector with one entry."""
    if path and not isinstance(origin, dict | tuple):
        origin = np.atleast_1d(origin)
    try:
        if len(path) > 1 and isinstance(origin, np.ndarray) and origin.ndim == 1:
            return origin[list(path)]  # A flat array has no depth, so these are its entries.
        return pick(origin, path)
    except STLGymError:
        raise
    except (IndexError, KeyError, TypeError) as error:
        place = path[0] if len(path) == 1 else path
        kind = NoValueError if isinstance(error, KeyError) else InputError
        raise kind(f"The signal {name!r} cannot be read at {place!r}: {error}.") from None


def _checked(name: str, source: Any) -> Any:
    if isinstance(source, np.integer):
        return int(source)
    if not (callable(source) or isinstance(source, Key | tuple | list)):
        raise InputError(
            f"The signal {name!r} must be an index, a key, a tuple of those, or a function of "
            f"(observation, info) or (observation, info, env); got {source!r}."
        )
    return source


def _takes_env(name: str, source: Any) -> bool:
    """Whether a source is a function with three required parameters."""
    try:
        signature = inspect.signature(source)
    except (TypeError, ValueError):
        return False
    for count in (2, 3):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return count == 3
    raise InputError(
        f"The function for the signal {name!r} must take (observation, info) or "
        f"(observation, info, env), but it takes {signature}."
    )


def _find(name: str, source: Any, observation: Any, info: Any, action: Any, reward: Any) -> Any:
    if type(observation) is int and source == 0:
        return observation
    path = as_path(source)
    key = path[0] if path else None
    if not isinstance(key, str) or (isinstance(observation, dict) and key in observation):
        return follow(name, observation, path)
    if key in info:
        origin = info[key]
    elif key in ("action", "reward"):
        origin = action if key == "action" else reward
        if origin is ABSENT:
            raise NoValueError(f"The signal {name!r} reads the last step's {key}: pass {key}=.")
    elif key in _WHOLE_OBSERVATION:
        origin = observation
    else:
        raise _no_key(name, key, observation, info)
    return follow(name, origin, path[1:]) if len(path) > 1 else origin


def _no_key(name: str, key: Any, observation: Any, info: Any) -> NoValueError:
    keys = [*(observation if isinstance(observation, dict) else ()), *info, "action", "reward"]
    return NoValueError(
        f"The signal {name!r} reads {key!r}, which is no key of the observation or of info. "
        f"{choices(str(key), set(map(str, keys)))}"
    )
