"""Where a formula's signals come from: the observation, `info`, or a function of both."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import pick
from stl_gym.errors import InputError, STLGymError, choices
from stl_gym.logic.predicates import require_signals

Source = int | str | tuple[int | str, ...] | Callable[[Any, Any], Any]


class SignalReader:
    """Reads the signals called `needed`. With no `sources`, each name is its own key."""

    def __init__(self, needed: Sequence[str], sources: Mapping[str, Source] | None) -> None:
        if sources is None:
            sources = {name: name for name in needed}
        if not isinstance(sources, Mapping):
            raise InputError(f"signals must map names to sources, got {sources!r}.")
        require_signals(needed, sources)
        self._sources = {name: sources[name] for name in needed}
        for name, source in self._sources.items():
            if not (callable(source) or isinstance(source, int | np.integer | str | tuple | list)):
                raise InputError(
                    f"The signal {name!r} must be an index, a key, a tuple of those, "
                    f"or a function of (observation, info); got {source!r}."
                )

    def __call__(self, observation: Any, info: Any) -> dict[str, float]:
        values = {}
        for name, source in self._sources.items():
            found = (
                source(observation, info)
                if callable(source)
                else _find(name, source, observation, info)
            )
            try:
                values[name] = float(found.item() if isinstance(found, np.ndarray) else found)
            except (TypeError, ValueError):
                raise InputError(
                    f"The signal {name!r} must be one number, got {found!r}."
                ) from None
        return values


def _find(name: str, source: Any, observation: Any, info: Any) -> Any:
    if type(observation) is int and source == 0:
        return observation
    path = tuple(source) if isinstance(source, tuple | list) else (source,)
    keys = observation if isinstance(observation, dict) else {}
    origin = observation
    if path and isinstance(path[0], str) and path[0] not in keys:
        if path[0] not in info:
            known = choices(path[0], map(str, [*keys, *info]))
            raise InputError(
                f"The signal {name!r} reads {path[0]!r}, which is no key of the observation "
                f"or of info (a signal must be in the info of reset too). {known}"
            )
        origin = info
    elif not isinstance(observation, dict | tuple):
        origin = np.atleast_1d(observation)
    try:
        return pick(origin, path)
    except STLGymError:
        raise
    except (IndexError, KeyError, TypeError) as error:
        raise InputError(f"The signal {name!r} cannot be read at {source!r}: {error}.") from None
