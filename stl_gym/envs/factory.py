"""The entry points of the registered ids."""

from __future__ import annotations

import functools
import os
from typing import Any

import gymnasium as gym

from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.core.task import Task, naming
from stl_gym.envs.task_files.grid_env import GridEnv
from stl_gym.envs.task_files.gym_env import GymTaskEnv
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import NoModelError
from stl_gym.logic.mission import Thresholds


def make_env(
    task: str | os.PathLike[str] | Task = "STLGrid-Reach-v0",
    threshold: Thresholds | None = None,
    horizon: int | None = None,
    observation: str | None = None,
    render_mode: str | None = None,
    meter: StepMeter | None = None,
) -> TaskEnv:
    """The environment of a task, optionally with other thresholds or a longer horizon."""
    loaded = Task.load(task).overridden(threshold, horizon)
    with naming(loaded.name):
        kind = GridEnv if loaded.map is not None else GymTaskEnv
        env = kind(loaded, observation, render_mode)
    env.meter = meter
    return env


# gym.make looks for the render modes on the entry point.
make_env.metadata = TaskEnv.metadata  # type: ignore[attr-defined]


def make_vector_env(
    num_envs: int = 1,
    autoreset_mode: str | gym.vector.AutoresetMode = gym.vector.AutoresetMode.NEXT_STEP,
    labels: bool = False,
    signals: bool = False,
    **options: Any,
) -> gym.vector.VectorEnv:
    """Array-based copies of a finite task. Other tasks, and rendered ones, are stepped in turn."""
    from stl_gym.envs.batched.finite_vector_env import FiniteVectorEnv

    build = functools.partial(make_env, **options)
    env = build()
    if env.render_mode is None:
        try:
            return FiniteVectorEnv(env, num_envs, autoreset_mode, labels, signals)
        except NoModelError:
            pass
    return gym.vector.SyncVectorEnv([build] * num_envs, autoreset_mode=autoreset_mode)
