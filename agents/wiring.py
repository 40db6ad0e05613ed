"""What a controller needs of the environment, taken from it or from a saved agent."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from stl_gym.envs.core import running_statistics, wrapper_chain
from stl_gym.envs.core.object_graph import ObjectGraph
from stl_gym.envs.task_files.mujoco_signals import BodyReading
from stl_gym.envs.wrappers.signals import Source, source_names
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission
from stl_gym.policies.controller import Wiring
from stl_gym.sampling.problem import Problem
from stl_gym.storage import archive

Signals = Mapping[str, Source] | None


def wiring_of(problem: Problem, signals: Signals = None) -> Wiring:
    """`signals` take the place of the environment's own."""
    if problem.holder is None:
        return Wiring(problem.layout, normalisation=_normalisation(problem))
    if obstacle := _obstacle(problem):
        raise InputError(obstacle)
    holder, task, bounds = _wrapper(problem), problem.holder.task, None
    if task and task.rescale_actions:
        space = holder.unwrapped.action_space
        bounds = space.low, space.high
    own = getattr(holder, "signal_sources", None)
    sources = _joined(own, signals, holder.mission)
    late = vars(problem).get("late_signals", ())  # Asking anew would reset the environment.
    return Wiring(holder.layout, holder.mission, sources, bounds, _normalisation(problem), late)


def stored_wiring(problem: Problem) -> dict[str, Any]:
    """Functions are kept apart, so that the rest opens without a pickle."""
    if obstacle := _obstacle(problem):
        return {"plain": {"obstacle": obstacle}, "functions": {}}
    wiring = wiring_of(problem)
    mission, sources = wiring.mission, wiring.signals or {}
    functions = {
        name: source
        for name, source in sources.items()
        if callable(source) and not isinstance(source, BodyReading)
    }
    keys = {name: source for name, source in sources.items() if name not in functions}
    plain = {
        "layout": wiring.layout,
        "mission": mission and _mission_fields(mission),
        "signal_values": getattr(_wrapper(problem), "signal_values", None),
        "keys": None if wiring.signals is None else keys,
        "function_names": list(functions),
        "action_bounds": wiring.action_bounds,
        "normalisation": wiring.normalisation,
        "late_signals": wiring.late_signals,
    }
    graph = ObjectGraph(problem.env) if functions else None
    portable = {name: one for name, one in functions.items() if _is_portable(one, graph)}
    return {"plain": plain, "functions": portable}


def loaded_wiring(file: archive.Reader, signals: Signals) -> Wiring:
    """A signal's function is unpickled only here, and only if `signals` lacks it."""
    if not file.content.tree.get("wiring"):
        raise InputError(
            f"{file.path} does not describe its mission's signals. Pass the environment: "
            "LagrangianAgent.load(path, env)."
        )
    plain = file.open("wiring", "plain")
    if "obstacle" in plain:
        raise InputError(plain["obstacle"])
    if plain["mission"] is None:
        return Wiring(plain["layout"], normalisation=plain.get("normalisation"))
    mission, own = Mission(**plain["mission"]), plain["keys"]
    if plain["signal_values"]:
        mission = mission.over(plain["signal_values"])
    for name in set(plain["function_names"]) - set(source_names(signals) or ()):
        remedy = f"pass it again, as in controller(signals={{{name!r}: ...}})"
        if name not in file.content["wiring"]["functions"].tree:
            raise InputError(
                f"The function for the signal {name!r} was not saved, because it is tied to the "
                f"environment that it was written for: {remedy}."
            )
        file.require_trust(f"the signal {name!r} is a pickled function", remedy)
        own[name] = file.open("wiring", "functions", name)
    return Wiring(
        plain["layout"],
        mission,
        _joined(own, signals, mission),
        plain["action_bounds"],
        plain.get("normalisation"),
        plain.get("late_signals", ()),
    )


def stored_mission(file: archive.Reader) -> Mission | None:
    fields = _stored(file).get("mission")
    return Mission(**fields) if fields else None


def stand_ins(file: archive.Reader) -> Signals:
    """Sources that keep the stored functions closed, for a reader that never calls them."""
    return dict.fromkeys(_stored(file).get("function_names", ()), ()) or None


def _stored(file: archive.Reader) -> dict[str, Any]:
    return file.open("wiring", "plain") if file.content.tree.get("wiring") else {}


def former_flags(mission: Mission | None) -> Mission | None:
    """The mission with the flags that files before format 3 learned on, if they differ.

    An unbounded operator then passed over an episode's last steps.
    """
    if mission is None or (monitor := mission.monitor.skipping_last()) is None:
        return None
    shown = copy.copy(mission)
    shown.monitor = monitor
    return shown


def _mission_fields(mission: Mission) -> dict[str, Any]:
    return {
        "formula": [str(formula) for formula in mission.monitor.formulas],
        "threshold": list(mission.thresholds),
        "horizon": mission.horizon,
        "early_end": mission.early_end,
    }


def _wrapper(problem: Problem) -> Any:
    """The mission's holder, or the `STLWrapper` that a task's environment keeps inside."""
    return getattr(problem.holder, "wrapped", problem.holder)


def _joined(own: Signals, given: Signals, mission: Mission) -> Signals:
    if source_names(given) is None:
        return own
    if own is None:
        own = {name: name for name in mission.monitor.resolver().inputs}
    return {**own, **(given or {})}


def _obstacle(problem: Problem) -> str | None:
    """Why no controller can stand in for the wrappers, if none can."""
    if problem.holder is None:
        return None
    changed = {"observations": problem.opaque} if not problem.layout.clock_sizes else {}
    for what, name in (problem.meddling or changed).items():
        return (
            f"A wrapper around the mission ({name}) changes its {what}, which a controller cannot "
            "repeat. Put it inside STLWrapper, or use predict on the wrapped environment."
        )
    return None


def _normalisation(problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and scale of a lone `NormalizeObservation`, if the mission reads its output."""
    inside = problem.layers[len(problem.above) + 1 :] if problem.holder else problem.layers
    last: Any = next(itertools.dropwhile(_keeps_observations, inside), None)
    if type(last) not in (
        gym.wrappers.NormalizeObservation,
        gym.wrappers.vector.NormalizeObservation,
    ):
        return None
    first, *others = running_statistics.of_observations(running_statistics.read(problem.env))
    return None if others else (first["mean"], np.sqrt(first["var"] + last.epsilon))


def _keeps_observations(layer: Any) -> bool:
    kinds = (
        gym.ActionWrapper,
        gym.RewardWrapper,
        gym.vector.VectorActionWrapper,
        gym.vector.VectorRewardWrapper,
    )
    rescales_rewards = running_statistics.kind_of(layer) == running_statistics.RETURNS
    return isinstance(layer, kinds) or rescales_rewards or wrapper_chain.is_transparent(layer)


def _is_portable(function: Any, graph: Any) -> bool:
    """A pickle of a function that has captured the environment would read a dead copy."""
    if id(function) in graph.parts:  # An object with __call__: what counts is what it holds.
        return not ObjectGraph(function).environments and _pickles(function)
    return not graph.links([function])[0] and _pickles(function)


def _pickles(function: Any) -> bool:
    try:
        cloudpickle.dumps(function)
    except Exception:
        return False
    return True
