"""Many copies of a robot in the plane, stepped as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from stl_gym.envs.batched.array_vector_env import ArrayVectorEnv, masked
from stl_gym.envs.task_files.plane_env import PlaneEnv, checked_actions


class PlaneVectorEnv(ArrayVectorEnv):
    """The native vector environment. One copy with a given seed matches the single environment.

    For speed, `info` holds "labels" and "signals" only if the arguments of those names say so.
    """

    def __init__(
        self,
        env: PlaneEnv,
        num_envs: int,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        labels: bool = False,
        signals: bool = False,
    ) -> None:
        self.plane, self._with_labels, self._with_signals = env.plane, labels, signals
        super().__init__(env, num_envs, autoreset_mode)

    def resize(self, num_envs: int) -> None:
        super().resize(num_envs)
        self._states = np.zeros((self.num_envs, len(self.plane.signals)))
        self._clocks = np.zeros((self.num_envs, len(self.layout.clock_sizes)), np.int64)
        self._charged = np.zeros(self.num_envs, np.int64)
        self._labels = np.full(self.num_envs, None, object)

    def keep(self, mask: np.ndarray) -> None:
        super().keep(mask)
        self._states, self._clocks = self._states[mask], self._clocks[mask]
        self._charged, self._labels = self._charged[mask], self._labels[mask]

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = checked_actions(actions, (self.num_envs, 2))
        count, waiting = self._count_step(), self._over.copy()
        rewards, charged = np.zeros(self.num_envs), self._charged.copy()
        if count:
            moving = slice(None) if count == self.num_envs else ~waiting
            states, costs = self.plane.step(self._states[moving], actions[moving], self.np_random)
            rewards[moving] -= costs
            self._charged[moving] = self._enter(moving, states)
        costs = self.mission.costs(self._charged & ~charged)
        if count < self.num_envs:
            self._restart(waiting)
        self._over = self._clocks[:, 0] == self.horizon
        info = self._info(costs.sum(axis=1), costs, np.zeros_like(waiting))
        return self._result(rewards, self._over.copy(), self._charged, info)

    def _restart(self, mask: np.ndarray) -> None:
        start = self.mission.monitor.start
        self._clocks[mask] = start.time, *start.flags
        self._charged[mask], self._over[mask] = 0, False
        if count := int(mask.sum()):
            self._enter(mask, self.plane.first_states(self.np_random, count))

    def _enter(self, copies: Any, states: np.ndarray) -> np.ndarray:
        """Put copies in new states and monitor those. Returns the masks of failed formulas."""
        monitor = self.mission.monitor
        signals = dict(zip(self.plane.signals, states.T, strict=True))
        readings, kinds = monitor.read_many(signals, len(states))
        letters = np.array([reading.letter for reading in readings], bool)[kinds]
        time, *flags = self._clocks[copies].T
        time = time + 1
        flags = monitor.update(time, list(letters.T), flags)
        clocks = np.empty((len(states), 1 + len(flags)), np.int64)
        for column, values in enumerate([time, *flags]):
            clocks[:, column] = values
        self._states[copies], self._clocks[copies] = states, clocks
        if self._with_labels:
            self._labels[copies] = np.array([reading.labels for reading in readings])[kinds]
        return monitor.verdicts(time, list(clocks.T[1:]))[0]

    def _observe(self) -> Any:
        return self.layout.encode(np.hstack([self.plane.observe(self._states), self._clocks]))

    def _info(self, total: np.ndarray, costs: np.ndarray, ended: np.ndarray) -> dict[str, Any]:
        everyone = self._everyone[: self.num_envs]
        info: dict[str, Any] = {"cost": total, "costs": costs}
        if self._with_signals:
            signals = zip(self.plane.signals, self._states.T.copy(), strict=True)
            info["signals"] = masked(dict(signals), everyone)
        if self._with_labels:
            info["labels"] = self._labels.copy()
        return masked(info, everyone)
