"""The parts of a saved agent that concern its environment and its training."""

from __future__ import annotations

import contextlib
from typing import Any

import gymnasium as gym

from stl_gym.agents import oracle_names, wiring
from stl_gym.agents.loop import Run
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.errors import MissingExtraError
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.rebuilding import faithful_task
from stl_gym.storage.archive import Reader

ENVIRONMENT_PARTS = ("task", "wiring")
TRAINING_PARTS = ("oracle", "oracle_options", "run")
"""Opened only to go on learning, so that acting needs none of the pickles that they may hold."""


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
    source = file.open("oracle")
    if oracle_names.names_foreign_code(source):
        file.require_trust(f"learning on would import its oracle {source!r}")
    return source, file.open("oracle_options"), file.open("run")


def rebuilt_env(file: Reader, observation: str) -> gym.Env[Any, Any] | None:
    """The environment of the file's task, if it has one that can be made here."""
    if saved := file.open("task"):
        task = Task.from_dict(saved["name"], saved["content"])
        if task.environment is None or task.environment in gym.registry:
            with contextlib.suppress(MissingExtraError):
                return make_env(task, observation=observation)
    return None
