"""The parts of a saved agent that concern its environment and its training."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import gymnasium as gym

from stl_gym.agents import oracle_names, provenance, wiring
from stl_gym.agents.loop import Run
from stl_gym.agents.outcome import Outcome
from stl_gym.agents.provenance import Provenance
from stl_gym.envs.core import fingerprint
from stl_gym.envs.core.fingerprint import Fingerprint
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.errors import MissingExtraError
from stl_gym.evaluation.foreign import as_policy
from stl_gym.policies import Policy
from stl_gym.sampling.problem import EnvSource, Problem
from stl_gym.sampling.rebuilding import faithful_task
from stl_gym.storage.archive import Reader

ENVIRONMENT_PARTS = ("task", "wiring")
TRAINING_PARTS = ("oracle", "oracle_options", "run")
"""Opened only to go on learning, so that acting needs none of the pickles that they may hold."""

_PLACES = ("tensorboard_log", "device")
_GYMNASIUM_FAMILY = re.compile(r"gymnasium\.envs\.(box2d|classic_control|mujoco|toy_text)\b")
_MAP_OPTIONS = {"desc", "map_name"}  # FrozenLake's.


def environment_parts(problem: Problem) -> dict[str, Any]:
    """The task that builds the environment again, and what a controller needs without it."""
    task = faithful_task(problem)
    always_rebuilt = task is not None and task.environment is None
    return {
        "task": task and {"name": task.name, "content": task.to_dict()},
        "wiring": None if always_rebuilt else wiring.stored_wiring(problem),
    }


def training_parts(source: Any, options: dict[str, Any], run: Run) -> dict[str, Any]:
    values = oracle_names.stored_form(source), options, run.state()
    return dict(zip(TRAINING_PARTS, values, strict=True))


def unopened(file: Reader, parts: tuple[str, ...]) -> dict[str, Any]:
    """Parts of a loaded file, as they are, for another file."""
    return {key: file.content[key] for key in parts if key in file.content.tree}


def open_acting(file: Reader) -> dict[str, Any]:
    """The policy, and the agent's account of it."""
    later = *ENVIRONMENT_PARTS, *TRAINING_PARTS
    return {key: file.open(key) for key in file.content.tree if key not in later}


def open_training(file: Reader) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The oracle's source, its options, and the state of the run."""
    source, options, run = map(file.open, TRAINING_PARTS)
    is_plugin = (
        isinstance(source, str) and ":" not in source and source.lower() not in oracle_names.PRESETS
    )
    if is_plugin or oracle_names.names_foreign_code(source):
        file.require_trust(f"learning on would import its oracle {source!r}")
    if not file.allow_pickle:
        options, run = _without_places(options), _without_places(run)
    return source, options, run


def _without_places(value: Any) -> Any:
    """SB3 would write to a file's `tensorboard_log`, and PyTorch import what its `device` needs."""
    if type(value) is dict:
        return {key: _without_places(one) for key, one in value.items() if key not in _PLACES}
    return type(value)(map(_without_places, value)) if type(value) in (list, tuple) else value


def rebuilt_env(file: Reader, observation: str) -> gym.Env[Any, Any] | None:
    """The environment of the file's task, if it has one that can be made here, and safely."""
    if saved := file.open("task"):
        task = Task.from_dict(saved["name"], saved["content"])
        if task.environment is None or (
            task.environment in gym.registry and (file.allow_pickle or _is_harmless(task))
        ):
            with contextlib.suppress(MissingExtraError):
                return make_env(task, observation=observation)
    return None


def _is_harmless(task: Task) -> bool:
    """Whether it is one of Gymnasium's own, with no option that could name a module or a file."""

    def has_text(value: Any) -> bool:
        parts = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, list | tuple)
            else ()
        )
        return isinstance(value, str) or any(map(has_text, parts))

    assert task.environment is not None
    family = _GYMNASIUM_FAMILY.match(str(gym.registry[task.environment].entry_point))
    texts = {key for key, value in task.options.items() if has_text(value)}
    return bool(family and not task.unsafe_option() and texts <= _MAP_OPTIONS)


def environment(
    file: Reader, about: Provenance, policy: Policy, outcome: Outcome | None, env: EnvSource | None
) -> tuple[Problem | None, list[str]]:
    """`env`, or else the file's own if it can be built, and what differs from where it learned."""
    problem, changes = None, []
    if env is not None:
        if provenance.THRESHOLDS not in about.identity:
            about.identity = _identity_by_task(file, about, policy) | about.identity
        problem = Problem(env, None, about.cost_range)
        as_policy(policy, problem)
        about.move_to(problem)
        changes = about.changes(problem)
    elif rebuilt := rebuilt_env(file, policy.layout.mode):
        problem = Problem(rebuilt, about.cost_limits, about.cost_range)
        if not (outcome and outcome.cause == "changed"):
            about.identity = {}  # The task vouches for it, also under another Gymnasium.
    if file.version < 3:
        mission = (
            problem.holder.mission if problem and problem.holder else wiring.stored_mission(file)
        )
        if wiring.former_flags(mission):
            about.note_former_flags()
            changes.append(provenance.END_RULE)
    if problem and about.learned_former_flags and problem.observation_space != policy.layout.space:
        return None, changes  # A few formulas had flags of other sizes. It can only be deployed.
    if problem:
        as_policy(policy, problem)
    return problem, changes


def _identity_by_task(file: Reader, about: Provenance, policy: Policy) -> Fingerprint:
    """For a file that has no record of its own, such as one before format 3."""
    found = provenance.of_limits(about.cost_limits)
    if env := rebuilt_env(file, policy.layout.mode):
        with contextlib.closing(env):
            return fingerprint.fingerprints(env)[0] | found
    if mission := wiring.stored_mission(file):
        found |= fingerprint.of_formulas(
            mission.monitor.formulas, mission.horizon, mission.early_end
        )
    return found
