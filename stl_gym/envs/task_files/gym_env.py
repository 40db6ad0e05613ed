"""A task file's mission on a registered Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.task import Task
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.wrappers.stl_wrapper import STLWrapper
from stl_gym.errors import InputError


class MissingExtraError(InputError):
    """The task is sound, but its environment needs a package that is not installed."""


class GymTaskEnv(TaskEnv):
    """An `STLWrapper` held inside an environment, so that `unwrapped` keeps the mission."""

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        super().__init__(task, render_mode)
        assert task.environment is not None
        options = {"disable_env_checker": True, **task.options}
        if render_mode is not None:
            options["render_mode"] = "rgb_array"
        try:
            inner = gym.make(task.environment, **options)
        except (gym.error.DependencyNotInstalled, ImportError) as error:
            advice = 'Install it: pip install "stl-gym[mujoco]".' * ("mujoco" in str(error).lower())
            cause = f"MuJoCo is missing. {advice}" if advice else error
            raise MissingExtraError(f"Cannot make {task.environment!r}: {cause}") from None
        except (gym.error.Error, TypeError, KeyError) as error:
            raise InputError(f"Cannot make {task.environment!r}: {error}") from None
        if task.rescale_actions:
            if not isinstance(inner.action_space, gym.spaces.Box):
                raise InputError(f"rescale_actions needs Box actions, got {inner.action_space}.")
            inner = gym.wrappers.RescaleAction(inner, np.float32(-1), np.float32(1))
        self.wrapped = STLWrapper(
            inner,
            [constraint["formula"] for constraint in task.constraints],
            self.thresholds,
            task.signals,
            task.horizon,
            definitions=task.definitions,
            early_end=task.early_end,
            observation=observation,
        )
        self.layout, self.stationary = self.wrapped.layout, self.wrapped.stationary
        self.observation_space, self.action_space = self.layout.space, inner.action_space

    def finite_model(self) -> FiniteModel:
        return self.wrapped.finite_model()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.wrapped.np_random = self.np_random
        result = self.wrapped.reset(options=options)
        self._follow(result[1])
        return result

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.meter and self.wrapped.tracker.running:
            self.meter.spend(1)
        observation, reward, over, _, info = self.wrapped.step(action)
        self._follow(info)
        return observation, float(reward), over, False, info

    def _follow(self, info: dict[str, Any]) -> None:
        self.state = self.wrapped.tracker.state
        if info["inner_ended"]:  # Show the verdicts that the early end has settled.
            failed = self.mission.failures_at_end(
                self.state, self.mission.monitor.read(info["signals"]).letter
            )
            self.state = self.state._replace(failed=failed, held=self.mission.everything & ~failed)
        if self.render_mode == "human":
            self.render()

    def close(self) -> None:
        super().close()
        self.wrapped.close()

    def scene_text(self) -> str:
        draw = getattr(self.wrapped.unwrapped, "_render_text", str)  # Toy-text tasks have one.
        values = (f"{name} = {value:.4g}" for name, value in self.wrapped.tracker.signals.items())
        return f"{draw().strip(chr(10))}\n{', '.join(values)}".lstrip("\n")

    def scene_picture(self) -> Any:
        from PIL import Image

        return Image.fromarray(np.asarray(self.wrapped.render()))
