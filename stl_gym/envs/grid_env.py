"""One robot on a grid, with a mission."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.base import ResetNeeded, action_index
from stl_gym.envs.grid import ACTIONS, REWARDS, Grid
from stl_gym.envs.model import FiniteModel, Labelling
from stl_gym.envs.observation import Layout
from stl_gym.envs.task import Task
from stl_gym.envs.task_env import TaskEnv
from stl_gym.errors import InputError, choices
from stl_gym.meter import METER


class GridEnv(TaskEnv):
    """The default observation is [column, row, time, *flags], with row 0 at the bottom."""

    stationary = True
    action_space: spaces.Discrete

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        super().__init__(task, render_mode)
        assert task.map is not None
        self.grid = grid = Grid(task.map, task.move_probability)
        monitor = self.mission.monitor
        for name in monitor.signals:
            if name not in grid.signals:
                raise InputError(
                    f"Unknown region or signal {name!r}. {choices(name, grid.signals)}"
                )
        position = spaces.MultiDiscrete([grid.width, grid.height])
        self.layout = Layout.for_mission(position, self.mission, observation, ["column", "row"])
        self.observation_space = self.layout.space
        self.action_space = spaces.Discrete(len(ACTIONS))
        self.trail: list[int] = []
        self._running = False

        # Python lists, because indexing them is several times faster than indexing arrays.
        outcomes = [
            [
                tuple(
                    zip(
                        np.cumsum(chances[chances > 0]).tolist(),
                        offsets[chances > 0].tolist(),
                        strict=True,
                    )
                )
                for chances, offsets in zip(*pattern, strict=True)
            ]
            for pattern in zip(grid.chances, grid.offsets, strict=True)
        ]
        self._outcomes = [outcomes[pattern] for pattern in grid.patterns.tolist()]
        labelling = Labelling(monitor, grid.signals, grid.cells.size)
        kinds = list(zip(labelling.kinds.tolist(), grid.cells.ravel().tolist(), strict=True))
        views = {
            (kind, mark): (
                labelling.readings[kind].letter,
                labelling.readings[kind].labels | ({mark} & set(grid.regions)),
                {name: float(name == mark) for name in monitor.signals},
            )
            for kind, mark in set(kinds)
        }
        self._views = [views[kind] for kind in kinds]

    def finite_model(self) -> FiniteModel:
        return self.grid.model()

    def state_labels(self, labelling: Labelling) -> np.ndarray:
        return np.array([labels for _, labels, _ in self._views])  # With unread regions too.

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        monitor, cell = self.mission.monitor, self.grid.start
        self.state = monitor.advance(monitor.start, self._views[cell][0])
        self.trail, self._running = [cell], True
        info = {"cost": 0.0, "costs": np.zeros(self.mission.count)}
        return self._observe(cell, info), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded
        if not (type(action) in (int, np.int64) and 0 <= action < len(ACTIONS)):
            action = action_index(action, self.action_space)
        METER.spend(1)
        cell, luck = self.trail[-1], self.np_random.random()
        for bound, offset in self._outcomes[cell][action]:  # noqa: B007
            if luck < bound:
                break
        cell += offset
        self.trail.append(cell)
        self.state, over, info = self.mission.advance(self.state, self._views[cell][0], False)
        self._running = not over
        return self._observe(cell, info), REWARDS[action], over, False, info

    def _observe(self, cell: int, info: dict[str, Any]) -> Any:
        row, column = divmod(cell, self.grid.width)
        _, labels, regions = self._views[cell]
        info["labels"] = set(labels)
        info["signals"] = {**regions, "x": column + 0.5, "y": row + 0.5}
        if self.render_mode == "human":
            self.render()
        return self.layout.encode_one((column, row, self.state.time, *self.state.flags))

    def scene_text(self) -> str:
        from stl_gym.envs import grid_drawing

        return grid_drawing.text(self.grid, self.mission.monitor, self.trail)

    def scene_picture(self) -> Any:
        from stl_gym.envs import grid_drawing

        return grid_drawing.picture(self.grid, self.mission.monitor, self.trail)
