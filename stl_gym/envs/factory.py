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
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.envs.task_files.robot_env import RobotEnv
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.logic.mission import Thresholds

_KINDS: dict[str, Any] = {
    "map": GridEnv,
    "plane": PlaneEnv,
    "robot": RobotEnv,
    "environment": GymTaskEnv,
}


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
        env = _KINDS[loaded.world](loaded, observation, render_mode)
    if meter is not None:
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
    """Finite tasks and our own robots step as arrays. Others, and rendered ones, step in turn."""
    from stl_gym.envs.batched.native import native_vector_env

    build = functools.partial(make_env, **options)
    env = build()
    if env.render_mode is None:
        envs = native_vector_env(env, num_envs, autoreset_mode, labels, signals)
        if envs is not None:
            return envs
    return gym.vector.SyncVectorEnv([build] * num_envs, autoreset_mode=autoreset_mode)
