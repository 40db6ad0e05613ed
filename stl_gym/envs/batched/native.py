"""Picks the vector environment that steps a task's copies as arrays."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from stl_gym.envs.task_files.grid_env import GridEnv
from stl_gym.envs.task_files.gym_env import GymTaskEnv
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.envs.task_files.robot_env import RobotEnv
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import NoModelError


def native_vector_env(
    env: gym.Env[Any, Any],
    num_envs: int,
    autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
    labels: bool = False,
    signals: bool = False,
) -> Any:
    """Copies of `env` that can `resize` and `keep`, or None if it has no such form.

    A wrapped, patched or derived environment has none, because it may step in another way.
    """
    if not (isinstance(env, TaskEnv) and env.follows_table()):
        return None
    if isinstance(env, RobotEnv) and type(env) in (PlaneEnv, RobotEnv):
        from stl_gym.envs.batched.plane_vector_env import PlaneVectorEnv

        return PlaneVectorEnv(env, num_envs, autoreset_mode, labels, signals)
    if type(env) is GridEnv or type(env) is GymTaskEnv:
        from stl_gym.envs.batched.finite_vector_env import FiniteVectorEnv

        try:
            return FiniteVectorEnv(env, num_envs, autoreset_mode, labels, signals)
        except NoModelError:
            pass
    return None
