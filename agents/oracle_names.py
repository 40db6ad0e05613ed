"""From what a user passes as `oracle=` to an oracle."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from stl_gym.agents.oracle import Oracle
from stl_gym.errors import InputError, choices

ENTRY_POINT_GROUP = "stl_gym.oracles"
PRESETS = {
    "q": "stl_gym.agents.tabular.qlearning:QLearning",
    "model": "stl_gym.agents.tabular.planning:CountAndPlan",
    "ppo": "stable_baselines3:PPO",
    "dqn": "stable_baselines3:DQN",
    "a2c": "stable_baselines3:A2C",
    "sac": "stable_baselines3:SAC",
}


def look_in_current_folder() -> None:
    """Let a user's module be found there, as `python -m` would and a console script does not."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_attribute(path: str) -> Any:
    """The object called `module:attr`. The module may be in the current folder."""
    module, _, attribute = path.partition(":")
    look_in_current_folder()
    try:
        found: Any = importlib.import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        hint = ""
        if getattr(error, "name", None) in ("stable_baselines3", "torch"):
            hint = " Install the sb3 extra: pip install '.[sb3]' in the STL-Gym folder."
        raise InputError(f"Cannot import {path!r}: {error}.{hint}") from error
    return found


def registered(group: str) -> dict[str, str]:
    """The `module:attr` of each entry point that installed packages have in `group`."""
    return {point.name: point.value for point in entry_points(group=group)}


def make_oracle(source: Any, options: Mapping[str, Any]) -> Oracle:
    """The oracle for a name, a `module:attr`, a class, a factory, or an oracle itself."""
    from stl_gym.agents.deep.learner_oracle import LearnerOracle

    if isinstance(source, str):
        known = PRESETS if source in PRESETS else {**registered(ENTRY_POINT_GROUP), **PRESETS}
        if source not in known and ":" not in source:
            raise InputError(
                f"Unknown oracle {source!r}. {choices(source, [*known, 'module:attr'])}"
            )
        source = import_attribute(known.get(source, source))
    if hasattr(source, "best_response"):
        try:
            oracle: Oracle = source(**options) if isinstance(source, type) else source
        except TypeError as error:
            raise InputError(f"Cannot make the oracle {source.__name__}: {error}") from error
        return oracle
    if not callable(source):
        raise InputError(
            "oracle must be a name, a class, or a function that builds a model for an "
            f"environment (not the model itself); got {source!r}."
        )
    return LearnerOracle(source, **options)
