"""One robot that is simulated as arrays, with a mission."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.core.task import Task
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.worlds.models import read_robot
from stl_gym.envs.worlds.robot import Robot
from stl_gym.errors import InputError, NoModelError, choices
from stl_gym.logic.resolver import Memory


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Actions as floats. Those outside [-1, 1] pass, because the robots clip them."""
    try:
        array = np.asarray(actions, float)
    except (TypeError, ValueError):
        raise InputError(f"Invalid action {actions!r}: an action is {shape[-1]} numbers.") from None
    if array.shape != shape:
        raise InputError(f"Invalid action: expected the shape {shape}, got {array.shape}.")
    if np.isnan(array).any():
        raise InputError("Invalid action: it holds NaN.")
    return array


class RobotEnv(TaskEnv):
    """The default observation is the robot's, then the time and the flags scaled into [0, 1]."""

    stationary = True

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        self.robot = robot = self._read_robot(task)
        super().__init__(task, render_mode, task.mission(robot.time_step))
        self.resolver = self.mission.monitor.resolver()
        for name in self.resolver.inputs:
            if name not in robot.signals:
                known = choices(name, [*robot.signals, *task.regions])
                raise InputError(f"Unknown region or signal {name!r}. {known}")
        for name in sorted(task.regions.keys() & robot.signals):
            raise InputError(f"{name!r} cannot name a region, because it is a signal.")
        self.mission.budgets.require(robot.signals)
        self.layout = Layout.for_mission(
            robot.observation_space(), self.mission, observation, robot.observation_names
        )
        self.observation_space = self.layout.space
        self.action_space = spaces.Box(-1, 1, (robot.action_size,), np.float32)
        self.trail: list[np.ndarray] = []
        """The robot's states in this episode."""
        self._running = False
        self._memory: Memory = None
        self._floor: Any = None

    def _read_robot(self, task: Task) -> Robot:
        assert task.robot is not None
        return read_robot(task.robot, task.dt)

    @property
    def signal_sources(self) -> dict[str, Any]:
        """Where a controller finds the signals in the robot's own observation."""
        return self.robot.signal_sources()

    def finite_model(self) -> FiniteModel:
        raise NoModelError("This robot has continuous states, and so no finite model.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.trail, self._memory = self.mission.monitor.start, [], None
        return self._enter(self.robot.first_states(self.np_random, 1))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded
        action = checked_actions(action, (self.robot.action_size,))
        if self.meter:
            self.meter.spend(1)
        states, costs = self.robot.step(self.trail[-1][None], action[None], self.np_random)
        observation, info = self._enter(states)
        return observation, 0.0 - float(costs[0]), not self._running, False, info

    def _enter(self, states: np.ndarray) -> tuple[Any, dict[str, Any]]:
        self.trail.append(states[0])
        signals = dict(zip(self.robot.signals, self.robot.measure(states)[0].tolist(), strict=True))
        if not self.resolver.plain:
            scalars, self._memory = self.resolver.scalars(signals, self._memory)
            signals |= scalars
        letter, labels = self.mission.monitor.read(signals)
        self.state, over, info = self.mission.advance(self.state, letter, ended=False)
        if budgets := self.mission.budgets:
            self.charge_budgets(info, budgets.amounts(signals) if self.state.time else None)
        self._running = not over
        if self.render_mode == "human":
            self.render()
        row = [*self.robot.observe(states)[0].tolist(), self.state.time, *self.state.flags]
        return self.layout.encode_one(row), info | {"labels": set(labels), "signals": signals}

    def episode_signals(self) -> list[dict[str, float]]:
        rows = self.robot.measure(np.array(self.trail)).tolist() if self.trail else []
        return [dict(zip(self.robot.signals, row, strict=True)) for row in rows]

    def scene_text(self) -> str:
        latest = self.episode_signals()[-1] if self.trail else {}
        return ", ".join(f"{name} = {value:.4g}" for name, value in latest.items())

    def scene_picture(self) -> Any:
        from stl_gym.envs.drawing import robot_scene

        regions = self.task.signal_regions()
        return robot_scene.picture(self.robot, regions, self.mission.monitor, self.trail)
