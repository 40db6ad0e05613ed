"""Many copies of a finite task, stepped as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from stl_gym import limits
from stl_gym.envs.batched import kernels
from stl_gym.envs.batched.array_vector_env import ArrayVectorEnv, masked
from stl_gym.envs.batched.move_table import MoveTable
from stl_gym.envs.core.finite_model import Labelling
from stl_gym.envs.core.mission_env import draw, invalid_action
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError
from stl_gym.logic.monitor_table import START, MonitorTable


class FiniteVectorEnv(ArrayVectorEnv):
    """The native vector environment. One copy with a given seed matches the single environment.

    For speed, `info` holds "labels" and "signals" only if the arguments of those names say so.
    """

    def __init__(
        self,
        env: TaskEnv,
        num_envs: int,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        labels: bool = False,
        signals: bool = False,
    ) -> None:
        model = env.finite_model()
        super().__init__(env, num_envs, autoreset_mode)
        self._starts = np.flatnonzero(model.initial)
        self._start_chances = model.initial[self._starts]
        self._first_action = int(getattr(env.action_space, "start", 0))
        bounds = np.cumsum(model.chances[0], axis=2)
        bounds[bounds == bounds[..., -1:]] = np.inf  # Rounding must never select the padding.
        labelling = Labelling(self.mission.monitor, model.signals, model.state_count)
        self._letters = labelling.letters
        self._bounds, self._outcomes = bounds, np.empty(bounds.size, kernels.OUTCOME)
        self._outcomes["reward"] = model.rewards.ravel()
        self._outcomes["state"] = model.next_states.ravel()
        self._outcomes["letter"] = self._letters[model.next_states].ravel()
        self._ends = model.ends.flatten() if model.ends.any() else None
        spending = model.spending_on(self.mission.budgets)
        self._spending = None if spending is None else spending.reshape(bounds.size, -1)
        self._rows = np.array(model.rows, order="C")
        read = {name: model.signals[name] for name in self.mission.monitor.signals}
        self._signals = read if signals else None
        self._labels = env.state_labels(labelling) if labels else None
        self._moves = MoveTable(MonitorTable(self.mission, labelling.alphabet))

    def resize(self, num_envs: int) -> None:
        super().resize(num_envs)
        self._states = np.zeros(self.num_envs, np.int64)
        self._clocks = np.full(self.num_envs, START)

    def keep(self, mask: np.ndarray) -> None:
        super().keep(mask)
        self._states, self._clocks = self._states[mask], self._clocks[mask]
        self._everyone = self._everyone[: self.num_envs]

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self._checked(actions)
        waiting, moving = self._over, self._count_step()
        luck, before = self.np_random.random(moving), self._clocks
        places = kernels.draw_outcomes(self._states, actions, waiting, luck, self._bounds)
        while True:
            tables = self._outcomes, self._moves.records, self.mission.count
            self._clocks, rewards, total, costs, over, known = kernels.arrive(
                self._states, before, waiting, places, *tables
            )
            if known:
                break
            before = self._learn_moves(before, self._clocks == START)
        ended = None if self._ends is None else self._ends[places] & ~waiting
        failed_early = None
        if ended is not None and ended.any():
            letters = self._letters[self._states[ended]]
            failed_early = self._moves.monitor.failures_at_end(self._clocks[ended], letters)
            costs[ended] = self.mission.costs(failed_early & ~self._moves.charged(before[ended]))
            total[ended], over[ended] = costs[ended].sum(axis=1), True
        if self._spending is not None:
            spent = self._spending[places] * ~waiting[:, None]
            total, costs = total + spent.sum(axis=1), np.hstack([costs, spent])
        self._over = over.copy()
        if moving < self.num_envs:
            self._restart(waiting)
        failed = over  # Read only where an episode is over.
        if np.count_nonzero(over):
            failed = self._moves.monitor.failed.take(self._clocks, mode="clip")  # Checks no bounds.
            if failed_early is not None:
                failed[ended] = failed_early
        return self._result(rewards, over, failed, self._info(total, costs, ended))

    def _checked(self, actions: Any) -> np.ndarray:
        array = np.asarray(actions)
        if array.shape != self._states.shape:
            raise InputError(
                f"Expected {len(self._states)} actions, got an array of shape {array.shape}."
            )
        space: Any = self.single_action_space
        if array.dtype.kind not in "iu":
            raise invalid_action(array.tolist()[0], space)
        positions = array - space.start if self._first_action else array
        if positions.dtype != np.int64 or not positions.flags.carray:
            positions = positions.astype(np.int64)  # The kernels would be compiled anew for it.
        if not kernels.all_below(positions, self._bounds.shape[1]):
            raise invalid_action(int(array[positions.view(np.uint64).argmax()]), space)
        return positions

    def _restart(self, mask: np.ndarray) -> None:
        states = self._starts
        if len(states) > 1:
            states = states[draw(self.np_random, self._start_chances, int(mask.sum()))]
        clocks = self._moves.first_clocks(self._letters[states])
        if len(states) == 1:  # Numbers are assigned faster than arrays.
            states, clocks = states[0], clocks[0]
        # Copies mostly end together, and a slice is much faster than a mask.
        copies = slice(None) if np.count_nonzero(mask) == self.num_envs else mask
        self._states[copies], self._clocks[copies], self._over[copies] = states, clocks, False

    def _learn_moves(self, clocks: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Fill in the moves of the copies in `new`. Returns the clocks, perhaps numbered anew.

        Some formulas have more states than fit. Only the current ones are kept then.
        """
        table = self._moves.monitor
        spare = len(table.clocks) - self.num_envs
        if spare * table.entries_per_clock > limits.MONITOR_ENTRIES // 4:
            fresh = MonitorTable(self.mission, table.alphabet)
            clocks = fresh.number(table.clocks.rows[clocks])
            self._moves, new = MoveTable(fresh), ~self._over
        self._moves.fill(clocks[new], self._letters[self._states[new]])
        return clocks

    def _observe(self) -> Any:
        clock_rows = self._moves.monitor.clocks.rows
        return self.layout.encode(
            kernels.join_rows(self._states, self._clocks, self._rows, clock_rows)
        )

    def _info(
        self, total: np.ndarray, costs: np.ndarray, ended: np.ndarray | None
    ) -> dict[str, Any]:
        everyone = self._everyone
        info: dict[str, Any] = {
            "cost": total,
            "_cost": everyone,
            "costs": costs,
            "_costs": everyone,
        }
        if self._signals is not None:
            signals = {name: values.take(self._states) for name, values in self._signals.items()}
            info["signals"], info["_signals"] = masked(signals, everyone), everyone
        if self._labels is not None:
            info["labels"], info["_labels"] = self._labels.take(self._states), everyone
        if self._ends is not None:
            info["inner_ended"], info["_inner_ended"] = ended, everyone
        return info
