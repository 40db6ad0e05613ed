"""Many copies of a simulated robot, stepped as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from stl_gym.envs.batched.array_vector_env import ArrayVectorEnv, masked
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.task_files.robot_env import RobotEnv, checked_actions
from stl_gym.logic.resolver import Memory


class PlaneVectorEnv(ArrayVectorEnv):
    """The native vector environment. One copy with a given seed matches the single environment.

    For speed, `info` holds "labels" and "signals" only if the arguments of those names say so.
    """

    def __init__(
        self,
        env: RobotEnv,
        num_envs: int,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        labels: bool = False,
        signals: bool = False,
    ) -> None:
        self.robot, self._resolver = env.robot, env.resolver
        self._with_labels, self._with_signals = labels, signals
        self._signals: dict[str, np.ndarray] = {}
        super().__init__(env, num_envs, autoreset_mode)

    def resize(self, num_envs: int) -> None:
        super().resize(num_envs)
        self._states = np.zeros((self.num_envs, self.robot.state_size))
        self._times = np.zeros(self.num_envs, np.int64)
        self._flags = np.zeros((len(self.mission.monitor.flag_sizes), self.num_envs), np.int64)
        self._charged = np.zeros(self.num_envs, np.int64)
        self._memory: Memory = None

    def keep(self, mask: np.ndarray) -> None:
        super().keep(mask)
        self._states, self._charged = self._states[mask], self._charged[mask]
        self._times, self._flags = self._times[mask], self._flags[:, mask]
        self._signals = {name: values[mask] for name, values in self._signals.items()}
        self._memory = self._memory and {name: line[:, mask] for name, line in self._memory.items()}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = checked_actions(actions, (self.num_envs, self.robot.action_size))
        count, waiting = self._count_step(), self._over.copy()
        rewards, charged = np.zeros(self.num_envs), self._charged.copy()
        if count:
            moving = slice(None) if count == self.num_envs else ~waiting
            states, costs = self.robot.step(self._states[moving], actions[moving], self.np_random)
            self._states[moving], rewards[moving] = states, 0.0 - costs
            self._charged[moving] = self._monitor(moving)
        costs = self.mission.costs(self._charged & ~charged)
        if budgets := self.mission.budgets:
            spent = np.zeros((self.num_envs, len(budgets)))
            if count:
                spent[~waiting] = budgets.amounts(select(self._signals, ~waiting), count)
            costs = np.hstack([costs, spent])
        if count < self.num_envs:
            self._restart(waiting)
        self._over = self._times == self.horizon
        info = self._info(costs.sum(axis=1), costs, np.zeros_like(waiting))
        return self._result(rewards, self._over.copy(), self._charged.copy(), info)

    def _restart(self, mask: np.ndarray) -> None:
        start = self.mission.monitor.start
        self._times[mask], self._flags[:, mask] = start.time, np.array(start.flags)[:, None]
        self._charged[mask], self._over[mask] = 0, False
        self._states[mask] = self.robot.first_states(self.np_random, int(mask.sum()))
        self._monitor(mask)

    def _monitor(self, copies: Any) -> np.ndarray:
        """Read the new states of some copies. Returns their masks of failed formulas."""
        self._signals = dict(
            zip(self.robot.signals, self.robot.measure(self._states).T.copy(), strict=True)
        )
        if not self._resolver.plain:
            moved = np.zeros(self.num_envs, bool)
            moved[copies] = True
            scalars, self._memory = self._resolver.batch(
                self._signals, self._memory, self._times < 0, moved
            )
            self._signals |= scalars
        monitor = self.mission.monitor
        letters = monitor.letters(self._signals, self.num_envs)[:, copies]
        self._times[copies] += 1
        flags, failed, _ = monitor.advance_many(
            self._times[copies], self._flags[:, copies], letters
        )
        self._flags[:, copies] = flags
        return failed

    def _observe(self) -> Any:
        parts = self.robot.observe(self._states), self._times, self._flags.T
        return self.layout.encode(np.column_stack(parts))

    def _info(self, total: np.ndarray, costs: np.ndarray, ended: np.ndarray) -> dict[str, Any]:
        everyone = self._everyone[: self.num_envs]
        info: dict[str, Any] = {"cost": total, "costs": costs}
        if self._with_signals:
            info["signals"] = masked(self._signals, everyone)
        if self._with_labels:
            readings, kinds = self.mission.monitor.read_many(self._signals, self.num_envs)
            info["labels"] = np.array([reading.labels for reading in readings])[kinds]
        return masked(info, everyone)
