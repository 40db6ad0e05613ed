"""One robot on a grid, with a mission."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.finite_model import FiniteModel, Labelling
from stl_gym.envs.core.mission_env import ResetNeeded, action_index
from stl_gym.envs.core.task import Task
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.worlds.grid import ACTIONS, REST, REWARDS, Grid
from stl_gym.errors import InputError, choices
from stl_gym.logic.monitor import MonitorState, Reading

_INTEGERS = (int, np.int64)
_CACHED_ENTRIES = 100_000
_Arrival = tuple[MonitorState, bool, np.ndarray, dict[str, Any]]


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
        seen: dict[tuple[int, str], int] = {}
        pairs = zip(labelling.kinds.tolist(), grid.cells.ravel().tolist(), strict=True)
        self._kinds = [seen.setdefault(pair, len(seen)) for pair in pairs]
        self._readings = [
            Reading(
                labelling.readings[kind].letter,
                labelling.readings[kind].labels | ({mark} & set(grid.regions)),
            )
            for kind, mark in seen
        ]
        self._regions = [
            {name: float(name == mark) for name in monitor.signals} for _, mark in seen
        ]
        self._arrivals: dict[tuple[MonitorState, int], _Arrival] = {}

    def finite_model(self) -> FiniteModel:
        return self.grid.model()

    def state_labels(self, labelling: Labelling) -> np.ndarray:
        # These also name the regions that no formula reads.
        return np.array([reading.labels for reading in self._readings])[self._kinds]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.trail = self.mission.monitor.start, []
        return self._enter(self.grid.start)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded
        if type(action) not in _INTEGERS or not 0 <= action <= REST:
            action = action_index(action, self.action_space)
        if self.meter:
            self.meter.spend(1)
        cell, luck = self.trail[-1], (self._np_random or self.np_random).random()
        for bound, offset in self._outcomes[cell][action]:  # noqa: B007
            if luck < bound:
                break
        observation, info = self._enter(cell + offset)
        return observation, REWARDS[action], not self._running, False, info

    def _enter(self, cell: int) -> tuple[Any, dict[str, Any]]:
        """The hot path: all that depends only on the monitor and the kind of cell is looked up."""
        key = self.state, self._kinds[cell]
        self.state, self._running, entries, info = self._arrivals.get(key) or self._arrive(*key)
        self.trail.append(cell)
        row, column = divmod(cell, self.grid.width)
        entries, info = entries.copy(), info.copy()
        entries[0], entries[1] = column, row
        info["costs"], info["labels"] = info["costs"].copy(), info["labels"].copy()
        info["signals"] = {**info["signals"], "x": column + 0.5, "y": row + 0.5}
        if self.render_mode == "human":
            self.render()
        if self.layout.mode == "multidiscrete":
            return entries, info
        return self.layout.encode_one(entries), info

    def _arrive(self, state: MonitorState, kind: int) -> _Arrival:
        letter, labels = self._readings[kind]
        after, over, info = self.mission.advance(state, letter, ended=False)
        info |= {"labels": set(labels), "signals": self._regions[kind]}
        if len(self._arrivals) * len(self.layout.sizes) > _CACHED_ENTRIES:
            self._arrivals.clear()
        arrival = after, not over, np.array([0, 0, after.time, *after.flags], np.int64), info
        self._arrivals[state, kind] = arrival
        return arrival

    def scene_text(self) -> str:
        from stl_gym.envs.drawing import grid_scene

        return grid_scene.text(self.grid, self.mission.monitor, self.trail)

    def scene_picture(self) -> Any:
        from stl_gym.envs.drawing import grid_scene

        return grid_scene.picture(self.grid, self.mission.monitor, self.trail)
