"""The task suite. Each TOML file in this folder is registered under its name."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import gymnasium as gym

from stl_gym.errors import InputError, choices

FOLDER = Path(__file__).parent
USER_TASK_ID = "STLGrid-v0"


def task_ids() -> list[str]:
    """The ids of the registered tasks."""
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def register_tasks() -> None:
    for env_id in [*task_ids(), USER_TASK_ID]:
        gym.register(
            env_id,
            entry_point="stl_gym.envs.factory:make_env",
            vector_entry_point="stl_gym.envs.factory:make_vector_env",
            kwargs={} if env_id == USER_TASK_ID else {"task": env_id},
            # The environments check their own use, and each wrapper would slow every step.
            order_enforce=False,
            disable_env_checker=True,
        )


def require_task(name: str) -> str:
    """Refuse a name that is most likely a misspelt id."""
    if name not in task_ids() and not os.path.exists(name) and not name.endswith(".toml"):
        raise InputError(f"{name!r} is neither a task id nor a file. {choices(name, task_ids())}")
    return name


def make(task: str | os.PathLike[str], **options: Any) -> gym.Env[Any, Any]:
    """The environment of a registered id, also in the form `module:id`, or of a task file."""
    name = os.fspath(task)
    if name not in gym.registry and not re.fullmatch(r"[\w.]{2,}:[\w/-]+", name):
        return gym.make(USER_TASK_ID, task=require_task(name), **options)
    try:
        return gym.make(name, **options)
    except (gym.error.Error, ImportError, TypeError) as error:
        raise InputError(f"Cannot make {name!r}: {error}") from error
