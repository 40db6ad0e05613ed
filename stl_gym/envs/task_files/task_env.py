"""The base of the environments that task files describe."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core.finite_model import Labelling
from stl_gym.envs.core.mission_env import HasMission
from stl_gym.envs.core.task import Task
from stl_gym.errors import InputError, choices
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import MonitorState

RENDER_MODES = ["ansi", "rgb_array", "human"]


class TaskEnv(HasMission, gym.Env[Any, Any]):
    """Holds a task and renders it. Subclasses step, and keep `state` up to date."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    task: Task
    _progress: Any = None

    def __init__(self, task: Task, render_mode: str | None, mission: Mission | None = None) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise InputError(
                f"Unknown render_mode {render_mode!r}. {choices(render_mode, RENDER_MODES)}"
            )
        self.task, self.render_mode = task, render_mode
        self.mission = mission or task.mission()
        self.state: MonitorState = self.mission.monitor.start
        self._window: Any = None

    def state_labels(self, labelling: Labelling) -> np.ndarray:
        """The labels of each state of the finite model, as an array of frozen sets."""
        return np.array([reading.labels for reading in labelling.readings])[labelling.kinds]

    def render(self) -> Any:
        from stl_gym.envs.drawing import progress, status_frame

        if self.render_mode is None:
            return None
        texts = [constraint["formula"] for constraint in self.task.constraints]
        shown = status_frame.status(self.mission, texts, self.state)
        if self.render_mode == "ansi":
            return status_frame.text(self.scene_text(), shown)
        self._progress = self._progress or progress.Progress(self.mission)
        goals = self._progress.goals(self.episode_signals())
        frame = status_frame.picture(self.scene_picture(), shown, goals)
        if self.render_mode == "rgb_array":
            return frame
        self._window = self._window or status_frame.Window(self.task.name)
        return self._window.show(frame, self.metadata["render_fps"])

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def episode_signals(self) -> list[dict[str, float]]:
        """The signals at each time of this episode, in an environment that renders."""
        return []

    def scene_text(self) -> str:
        """The inner state, as text."""
        raise NotImplementedError

    def scene_picture(self) -> Any:
        """The inner state, as a Pillow image."""
        raise NotImplementedError
