"""One robot on a grid, with a mission."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core.finite_model import FiniteModel, Labelling
from stl_gym.envs.core.mission_env import ResetNeeded, action_index
from stl_gym.envs.core.task import Task
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.worlds.drawn_ahead import DrawnAhead
from stl_gym.envs.worlds.grid import ACTIONS, REST, REWARDS, Grid
from stl_gym.errors import InputError, choices
from stl_gym.logic.monitor import MonitorState, Reading

_INTEGERS = (int, np.int64)
_CACHED_ENTRIES = 100_000
_Step = tuple[Any, float, bool, bool, dict[str, Any]]
_Place = tuple[int, int, int, dict[str, float]]
"""A cell's column, row, kind and signals."""
_Arrival = tuple[MonitorState, Any, bool, np.ndarray, np.ndarray, frozenset[str], dict[str, Any]]
"""The monitor's state, its onward arrivals, the end, the observation, costs, labels and info."""
_CACHES = ("_places", "_first", "_onward", "_known")


class GridEnv(TaskEnv, DrawnAhead):
    """The default observation is [column, row, time, *flags], with row 0 at the bottom."""

    stationary = True
    _stl_gym_caches = (*_CACHES, "_arrival_count")  # A true copy may differ in these.
    _spending: np.ndarray | None = None
    """[cell, budget]: what a step that arrives there spends."""
    action_space: spaces.Discrete

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        super().__init__(task, render_mode)
        assert task.map is not None
        self.grid = grid = Grid(task.map, task.move_probability, task.regions)
        for name in sorted(task.regions.keys() & task.definitions.keys()):
            raise InputError(f"{name!r} is both a region and a definition. Rename one.")
        self.mission = self.mission.over(grid.signals)
        monitor = self.mission.monitor
        for name in monitor.signals:
            if name not in grid.signals:
                raise InputError(
                    f"Unknown region or signal {name!r}. {choices(name, grid.signals)}"
                )
        if self.mission.budgets:
            self._spending = self.mission.budgets.amounts(grid.signals, grid.cells.size)
        position = spaces.MultiDiscrete([grid.width, grid.height])
        self.layout = Layout.for_mission(position, self.mission, observation, ["column", "row"])
        self.observation_space = self.layout.space
        self.action_space = spaces.Discrete(len(ACTIONS))
        self.trail: list[int] = []
        self._running, self._luck = False, []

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
        # Cells of one kind look the same to the monitor, and lie in the same regions.
        kinds = labelling.kinds
        for name in grid.regions:
            kinds = np.unique(2 * kinds + (grid.signals[name] > 0), return_inverse=True)[1]
        _, examples, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        self._kinds = kinds.tolist()
        self._readings = [
            Reading(letter, labels | {name for name in grid.regions if grid.signals[name][cell]})
            for cell in examples
            for letter, labels in [labelling.readings[labelling.kinds[cell]]]
        ]
        self._forget()

    def _forget(self) -> None:
        self._places: dict[int, _Place] = {}
        self._first: dict[int, _Arrival] = {}
        self._onward: dict[int, _Arrival] = {}
        """What follows the monitor's present state, for each kind of cell that has been met."""
        self._known = {self.mission.monitor.start: self._first}
        self._arrival_count = 0

    def __getstate__(self) -> dict[str, Any]:
        # The arrivals form chains as long as an episode, which are too deep to copy.
        return {key: value for key, value in vars(self).items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._luck, self._shared = [], True  # Release 0.1 stored neither.
        for key, value in state.items():  # Going through __dict__ would slow every later step.
            setattr(self, key, value)
        self._forget()

    @property
    def signal_sources(self) -> dict[str, Callable[[Any, Any], float]]:
        """Each signal as a function of the inner observation [column, row] and its info."""
        shape = self.grid.cells.shape
        return {
            name: functools.partial(_value_at, values.reshape(shape))
            for name, values in self.grid.signals.items()
        }

    def finite_model(self) -> FiniteModel:
        return self.grid.model()

    def state_labels(self, labelling: Labelling) -> np.ndarray:
        # These also name the regions that no formula reads.
        return np.array([reading.labels for reading in self._readings])[self._kinds]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._seed(seed)
        self.state, self._onward, self.trail = self.mission.monitor.start, self._first, []
        observation, _, _, _, info = self._enter(self.grid.start, 0.0)
        return observation, info

    def step(self, action: Any) -> _Step:
        if not self._running:
            raise ResetNeeded
        if type(action) not in _INTEGERS or not 0 <= action <= REST:
            action = action_index(action, self.action_space)
        if self.meter:
            self.meter.spend(1)
        cell, luck = self.trail[-1], self._luck.pop() if self._luck else self._draw()
        for bound, offset in self._outcomes[cell][action]:  # noqa: B007
            if luck < bound:
                break
        return self._enter(cell + offset, REWARDS[action])

    def _enter(self, cell: int, reward: float) -> _Step:
        """The hot path: all is looked up, and then copied, since the caller may change it."""
        column, row, kind, signals = self._places.get(cell) or self._place(cell)
        arrival = self._onward.get(kind) or self._arrive(kind)
        self.state, self._onward, over, entries, costs, labels, info = arrival
        self._running = not over
        self.trail.append(cell)
        entries, info = entries.copy(), info.copy()
        entries[0] = column
        entries[1] = row
        info["costs"], info["labels"], info["signals"] = costs.copy(), {*labels}, signals.copy()
        if self._spending is not None:
            self.charge_budgets(info, self._spending[cell] if self.state.time else None)
        if self.render_mode == "human":
            self.render()
        if self.layout.mode != "multidiscrete":
            entries = self.layout.encode_one(entries)
        return entries, reward, over, False, info

    def _place(self, cell: int) -> _Place:
        names = (*self.mission.monitor.signals, "x", "y")
        if len(self._places) * len(names) > _CACHED_ENTRIES:
            self._places.clear()
        row, column = divmod(cell, self.grid.width)
        signals = {name: self.grid.signals[name].item(cell) for name in names}
        place = self._places[cell] = column, row, self._kinds[cell], signals
        return place

    def _arrive(self, kind: int) -> _Arrival:
        if self._arrival_count * len(self.layout.sizes) > _CACHED_ENTRIES:
            self._forget()
        self._arrival_count += 1
        letter, labels = self._readings[kind]
        after, over, info = self.mission.advance(self.state, letter, ended=False)
        info |= {"labels": None, "signals": None}  # To replace an entry is faster than to add one.
        entries = np.array([0, 0, after.time, *after.flags], np.int64)
        onward = self._known.setdefault(after, {})
        arrival = self._onward[kind] = after, onward, over, entries, info["costs"], labels, info
        return arrival

    def episode_signals(self) -> list[dict[str, float]]:
        return [self._place(cell)[3] for cell in self.trail]

    def scene_text(self) -> str:
        from stl_gym.envs.drawing import grid_scene

        return grid_scene.text(self.grid, self.mission.monitor, self.trail)

    def scene_picture(self) -> Any:
        from stl_gym.envs.drawing import grid_scene

        return grid_scene.picture(self.grid, self.mission.monitor, self.trail)


def _value_at(values: np.ndarray, observation: Any, info: Any) -> float:
    column, row = observation
    if not (0 <= row < values.shape[0] and 0 <= column < values.shape[1]):
        raise InputError(f"The cell [{column}, {row}] is off the map.")
    return float(values[int(row), int(column)])
