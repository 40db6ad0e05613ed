"""From what a user passes as `oracle=` to an oracle."""

from __future__ import annotations

import importlib
import inspect
import os
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from stl_gym.agents.oracle import Oracle
from stl_gym.errors import InputError, choices
from stl_gym.policies.model_policy import is_sb3

ENTRY_POINT_GROUP = "stl_gym.oracles"
PRESETS = {
    "q": "stl_gym.agents.tabular.qlearning:QLearning",
    "model": "stl_gym.agents.tabular.planning:CountAndPlan",
    "auto": "stl_gym.agents.automatic_oracle:AutomaticOracle",
    "world-model": "stl_gym.agents.world_model.oracle:WorldModelOracle",
    "ppo": "stable_baselines3:PPO",
    "dqn": "stable_baselines3:DQN",
    "a2c": "stable_baselines3:A2C",
    "sac": "stable_baselines3:SAC",
    "td3": "stable_baselines3:TD3",
    "recurrent-ppo": "sb3_contrib:RecurrentPPO",
}
GENERAL_OPTIONS = ("verbose", "device", "tensorboard_log")
"""They change no result, so an oracle that does not take them just goes without."""
_LIBRARY_CLASSES = {
    "stable_baselines3": ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3"),
    "sb3_contrib": ("ARS", "CrossQ", "MaskablePPO", "QRDQN", "RecurrentPPO", "TQC", "TRPO"),
}
_KNOWN_PATHS = {
    *PRESETS.values(),
    *(f"{library}:{name}" for library, names in _LIBRARY_CLASSES.items() for name in names),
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
        elif getattr(error, "name", None) == "sb3_contrib":
            hint = " Install it: pip install sb3-contrib."
        raise InputError(f"Cannot import {path!r}: {error}.{hint}") from error
    return found


def registered(group: str) -> dict[str, str]:
    """The `module:attr` of each entry point that installed packages have in `group`."""
    return {point.name: point.value for point in entry_points(group=group)}


def make_oracle(source: Any, options: Mapping[str, Any]) -> Oracle:
    """The oracle for a name, a `module:attr`, a class, a factory, or an oracle itself."""
    if isinstance(source, str):
        known = PRESETS if source in PRESETS else {**registered(ENTRY_POINT_GROUP), **PRESETS}
        source = source.lower() if source not in known and source.lower() in PRESETS else source
        if source not in known and ":" not in source:
            raise InputError(
                f"Unknown oracle {source!r}. {choices(source, [*known, 'module:attr'])}"
            )
        source = import_attribute(known.get(source, source))
    if hasattr(source, "best_response"):
        try:
            oracle: Oracle = (
                source(**_taken(source, options)) if isinstance(source, type) else source
            )
        except TypeError as error:
            raise InputError(f"Cannot make the oracle {source.__name__}: {error}") from error
        return oracle
    if not (callable(source) or is_sb3(source)):
        raise InputError(
            "oracle must be a name, a class, a Stable-Baselines3 model, or a function that "
            f"builds a model for an environment; got {source!r}."
        )
    from stl_gym.agents.deep.learner_oracle import LearnerOracle

    return LearnerOracle(source, **options)


def _taken(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """An oracle class has no aids of ours to turn off, unless it says so."""
    takes = inspect.signature(kind).parameters
    if "options" in takes:
        return dict(options)
    dropped = {"aids", *GENERAL_OPTIONS} - takes.keys()
    return {name: value for name, value in options.items() if name not in dropped}


def replays_monitor(oracle: Oracle) -> bool:
    """Whether the oracle runs the monitor itself, and so needs every signal at reset."""
    from stl_gym.agents.tabular.replay_oracle import TabularOracle

    return isinstance(oracle, TabularOracle)


def stored_form(source: Any) -> Any:
    """What a saved agent keeps of `oracle=`: a name where there is one, and never a model."""
    if is_sb3(source) and not isinstance(source, type):
        source = type(source)
    if not isinstance(source, type):
        return source
    for module in (source.__module__, source.__module__.partition(".")[0]):
        path = f"{module}:{source.__name__}"
        if path in _KNOWN_PATHS and import_attribute(path) is source:
            return next((name for name, target in PRESETS.items() if target == path), path)
    return source


def names_foreign_code(source: Any) -> bool:
    """Whether making this oracle would import a module of the name's own choosing."""
    return isinstance(source, str) and source.lower() not in PRESETS and source not in _KNOWN_PATHS
