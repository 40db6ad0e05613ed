"""One robot in the plane, with a mission."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.core.task import Task
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.worlds.plane import read_plane
from stl_gym.errors import InputError, NoModelError, choices
from stl_gym.logic.resolver import Memory


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Actions as floats. Those outside [-1, 1] pass, because the robots clip them."""
    try:
        array = np.asarray(actions, float)
    except (TypeError, ValueError):
        raise InputError(f"Invalid action {actions!r}: an action is two numbers.") from None
    if array.shape != shape:
        raise InputError(f"Invalid action: expected the shape {shape}, got {array.shape}.")
    if np.isnan(array).any():
        raise InputError("Invalid action: it holds NaN.")
    return array


def _heading(observation: np.ndarray, info: Any) -> float:
    return math.atan2(observation[3], observation[2])


class PlaneEnv(TaskEnv):
    """The default observation is the robot's, then the time and the flags scaled into [0, 1]."""

    stationary = True

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        assert task.plane is not None
        self.plane = plane = read_plane(task.plane, task.dt)
        super().__init__(task, render_mode, task.mission(plane.time_step))
        self.resolver = self.mission.monitor.resolver()
        for name in self.resolver.inputs:
            if name not in plane.signals:
                known = choices(name, [*plane.signals, *task.regions])
                raise InputError(f"Unknown region or signal {name!r}. {known}")
        self.layout = Layout.for_mission(
            plane.observation_space(), self.mission, observation, plane.observation_names
        )
        self.observation_space = self.layout.space
        self.action_space = spaces.Box(-1, 1, (2,), np.float32)
        self.trail: list[np.ndarray] = []
        """The robot's states in this episode."""
        self._running = False
        self._memory: Memory = None
        self._floor: Any = None

    @property
    def signal_sources(self) -> dict[str, Any]:
        """Where a controller finds the signals in the robot's own observation."""
        sources: dict[str, Any] = {name: i for i, name in enumerate(self.plane.signals)}
        if "heading" in sources:
            sources["heading"] = _heading
        return sources

    def finite_model(self) -> FiniteModel:
        raise NoModelError("A robot in the plane has continuous states, and so no finite model.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.trail, self._memory = self.mission.monitor.start, [], None
        return self._enter(self.plane.first_states(self.np_random, 1))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded
        action = checked_actions(action, (2,))
        if self.meter:
            self.meter.spend(1)
        states, costs = self.plane.step(self.trail[-1][None], action[None], self.np_random)
        observation, info = self._enter(states)
        return observation, 0.0 - float(costs[0]), not self._running, False, info

    def _enter(self, states: np.ndarray) -> tuple[Any, dict[str, Any]]:
        self.trail.append(states[0])
        signals = dict(zip(self.plane.signals, states[0].tolist(), strict=True))
        if not self.resolver.plain:
            scalars, self._memory = self.resolver.scalars(signals, self._memory)
            signals |= scalars
        letter, labels = self.mission.monitor.read(signals)
        self.state, over, info = self.mission.advance(self.state, letter, ended=False)
        self._running = not over
        if self.render_mode == "human":
            self.render()
        row = [*self.plane.observe(states)[0].tolist(), self.state.time, *self.state.flags]
        return self.layout.encode_one(row), info | {"labels": set(labels), "signals": signals}

    def scene_text(self) -> str:
        from stl_gym.envs.drawing import plane_scene

        return plane_scene.text(self.plane, self.mission.monitor, self.trail)

    def scene_picture(self) -> Any:
        from stl_gym.envs.drawing import plane_scene

        self._floor = self._floor or plane_scene.background(self.plane, self.mission.monitor)
        return plane_scene.picture(self.plane, self._floor, self.trail)
