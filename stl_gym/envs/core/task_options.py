"""Which of a task's options for `gym.make` are known to run and import nothing."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import PathFinder
from typing import Any

import gymnasium as gym

_PLAIN_WORDS = re.compile(r"[A-Za-z0-9_ -]*")


def unsafe_option(environment: str, options: Mapping[str, Any]) -> str | None:
    """Why an option might make the environment run or import something, if one might.

    Gymnasium's own environments treat their options as data. What others do is not known: some
    import the module that a text names, or unpickle the file.
    """
    spec = gym.registry.get(environment)
    if (
        spec
        and isinstance(spec.entry_point, str)
        and spec.entry_point.startswith("gymnasium.envs.")
    ):
        return None
    registered = spec.kwargs if spec else {}
    for key, value in options.items():
        if key in registered and repr(registered[key]) == repr(value):
            continue
        for leaf in _leaves(value):
            if not _is_harmless(leaf):
                return (
                    f"options.{key} holds {leaf!r:.80}, which {environment} might take for a "
                    "module, a file or code"
                )
    return None


def _leaves(value: Any) -> Iterator[Any]:
    waiting = [value]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Mapping):
            waiting += [*part, *part.values()]
        elif isinstance(part, list | tuple):
            waiting += part
        else:
            yield part


def _is_harmless(leaf: Any) -> bool:
    if not isinstance(leaf, str):
        return leaf is None or isinstance(leaf, int | float)
    if not _PLAIN_WORDS.fullmatch(leaf) or os.path.isfile(leaf):
        return False
    if not leaf or leaf in sys.modules:
        return True
    module = PathFinder.find_spec(leaf)  # This only looks. A bare folder has no code of its own.
    return module is None or module.origin is None
