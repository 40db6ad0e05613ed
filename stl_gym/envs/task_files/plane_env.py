"""One robot in the plane, with a mission."""

from __future__ import annotations

from typing import Any

from stl_gym.envs.core.task import Task
from stl_gym.envs.task_files.robot_env import RobotEnv, checked_actions
from stl_gym.envs.worlds.plane import _heading, read_plane
from stl_gym.envs.worlds.robot import Robot
from stl_gym.envs.worlds.sensors import with_sensors

__all__ = ["PlaneEnv", "_heading", "checked_actions"]  # Saved agents name these here.


class PlaneEnv(RobotEnv):
    """`plane` is the robot without its further sensors, which is all that a solver needs."""

    def _read_robot(self, task: Task) -> Robot:
        assert task.plane is not None
        self.plane = read_plane(task.plane, task.dt)
        return with_sensors(self.plane, task.plane)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"robot": state["plane"]} | state)  # Release 0.2 stored no robot.

    def scene_text(self) -> str:
        from stl_gym.envs.drawing import plane_scene

        return plane_scene.text(self.plane, self.mission.monitor, self.trail)

    def scene_picture(self) -> Any:
        from stl_gym.envs.drawing import plane_scene

        beacons = getattr(self.robot, "beacons", ())
        self._floor = self._floor or plane_scene.background(
            self.plane, self.mission.monitor, beacons
        )
        return plane_scene.picture(self.plane, self._floor, self.trail)
