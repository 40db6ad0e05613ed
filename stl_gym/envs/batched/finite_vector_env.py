"""Many copies of a finite task, stepped as arrays."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from stl_gym import limits
from stl_gym.envs.batched import kernels
from stl_gym.envs.core.finite_model import Labelling
from stl_gym.envs.core.mission_env import HasMission, ResetNeeded, draw, invalid_action
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError
from stl_gym.logic.monitor_table import START, MonitorTable


class FiniteVectorEnv(HasMission, gym.vector.VectorEnv[Any, Any, Any]):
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
        self.mission = env.mission
        self.layout = env.layout
        self.task, self.meter = env.task, env.meter
        self.stationary = True
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.resize(num_envs)

        self._initial, self._action_count = model.initial, model.action_count
        bounds = np.cumsum(model.chances[0], axis=2)
        bounds[bounds == bounds[..., -1:]] = np.inf  # Rounding must never select the padding.
        labelling = Labelling(self.mission.monitor, model.signals, model.state_count)
        self._letters = labelling.letters
        outcomes = model.next_states, model.rewards, model.ends, self._letters[model.next_states]
        self._outcomes = [bounds, *(array.flatten() for array in outcomes)]
        self._can_end, self._rows = bool(model.ends.any()), np.array(model.rows, order="C")
        read = {name: model.signals[name] for name in self.mission.monitor.signals}
        self._signals = read if signals else None
        self._labels = env.state_labels(labelling) if labels else None
        self._table = MonitorTable(self.mission, labelling.alphabet)

    def resize(self, num_envs: int) -> None:
        """Change the number of copies. They need a reset afterwards."""
        self.num_envs = limits.whole_number("num_envs", num_envs, 1)
        self._states = np.zeros(self.num_envs, np.int64)
        self._clocks = np.full(self.num_envs, START)
        self._over = np.ones(self.num_envs, bool)
        self._everyone = np.ones(self.num_envs, bool)
        self._everyone.flags.writeable = False  # All infos share it.
        self._begun = False

    def keep(self, mask: np.ndarray) -> None:
        """Drop the copies outside `mask`, and let the others go on."""
        self._states = self._states[mask]
        self._clocks = self._clocks[mask]
        self._over = self._over[mask]
        self.num_envs = len(self._states)

    # Batched spaces are slow to build, so they are made when asked for.
    @property
    def observation_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._batched("observation", self.single_observation_space)

    @property
    def action_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._batched("action", self.single_action_space)

    def _batched(self, kind: str, single: gym.Space[Any]) -> gym.Space[Any]:
        made = self.__dict__.setdefault("_spaces", {})
        if (kind, self.num_envs) not in made:
            made[kind, self.num_envs] = batch_space(single, self.num_envs)
        space: gym.Space[Any] = made[kind, self.num_envs]
        return space

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if isinstance(seed, list | tuple):  # One generator serves all copies.
            known = [part for part in seed if part is not None]
            seed = int(np.random.SeedSequence(known).generate_state(1)[0]) if known else None
        super().reset(seed=seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not (self._begun or mask.all()):
            raise InputError(
                f"reset_mask must hold {self.num_envs} Booleans, all true at the first reset."
            )
        self._restart(mask)
        self._begun = True
        costs = np.zeros((self.num_envs, self.mission.count))
        return self._observe(), self._info(np.zeros(self.num_envs), costs, np.zeros_like(mask))

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self._checked(actions)
        waiting = self._over
        moving = self.num_envs - int(np.count_nonzero(waiting))
        if not self._begun or (
            moving < self.num_envs and self.autoreset_mode is AutoresetMode.DISABLED
        ):
            raise ResetNeeded
        if self.meter:
            self.meter.spend(moving)
        self._forget_if_full()
        table, before, luck = self._table, self._clocks, self.np_random.random(moving)
        tables = *self._outcomes, table.next
        rewards, ended, self._clocks, known = kernels.move(
            self._states, before, actions, waiting, luck, *tables
        )
        if not known:
            new = self._clocks < 0
            self._clocks[new] = table.advance(before[new], self._letters[self._states[new]])
        failed = table.failed.take(self._clocks, mode="clip")  # Faster than checking bounds.
        if self._can_end and ended.any():
            failed[ended] = table.failures_at_end(
                self._clocks[ended], self._letters[self._states[ended]]
            )
        monitor = table.clocks.rows, table.failed, self.horizon, self.mission.count
        total, costs, over = kernels.charge(before, failed, ended, waiting, *monitor)
        self._over = over.copy()
        if moving < self.num_envs:
            self._restart(waiting)
        observations, info = self._observe(), self._info(total, costs, ended)
        if over.any():
            info["is_success"], info["_is_success"] = over & (failed == 0), over.copy()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._restart_at_once(observations, info, over)
        return observations, rewards, over, np.zeros(self.num_envs, bool), info

    def _checked(self, actions: Any) -> np.ndarray:
        array = np.asarray(actions)
        if array.shape != (self.num_envs,):
            raise InputError(
                f"Expected {self.num_envs} actions, got an array of shape {array.shape}."
            )
        space: Any = self.single_action_space
        if array.dtype.kind not in "iu":
            raise invalid_action(array.tolist()[0], space)
        positions = np.require(array - space.start if space.start else array, np.int64, ["C", "W"])
        if not kernels.all_below(positions, self._action_count):
            raise invalid_action(int(array[positions.view(np.uint64).argmax()]), space)
        return positions

    def _restart(self, mask: np.ndarray) -> None:
        states = draw(self.np_random, self._initial, int(mask.sum()))
        self._states[mask], self._over[mask] = states, False
        self._clocks[mask] = self._table.advance(np.array([START]), self._letters[states])

    def _forget_if_full(self) -> None:
        """Some formulas have more states than fit. Keep only the current ones then."""
        table = self._table
        spare = len(table.clocks) - self.num_envs
        if spare * table.entries_per_clock > limits.MONITOR_ENTRIES // 4:
            self._table = MonitorTable(self.mission, table.alphabet)
            self._clocks = self._table.number(table.clocks.rows[self._clocks])

    def _observe(self) -> Any:
        clock_rows = self._table.clocks.rows
        return self.layout.encode(
            kernels.join_rows(self._states, self._clocks, self._rows, clock_rows)
        )

    def _info(self, total: np.ndarray, costs: np.ndarray, ended: np.ndarray) -> dict[str, Any]:
        everyone = self._everyone[: self.num_envs]
        info: dict[str, Any] = {"cost": total, "costs": costs}
        if self._signals is not None:
            signals = {name: values.take(self._states) for name, values in self._signals.items()}
            info["signals"] = _masked(signals, everyone)
        if self._labels is not None:
            info["labels"] = self._labels.take(self._states)
        if self._can_end:
            info["inner_ended"] = ended
        return _masked(info, everyone)

    def _restart_at_once(
        self, observations: Any, info: dict[str, Any], over: np.ndarray
    ) -> tuple[Any, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(over):
            final_observations[copy] = select(observations, copy)
        # As in Gymnasium's own, the entries of the copies that go on are zero in final_info.
        final_info = {key: value for key, value in info.items() if not key.startswith("_")}
        final_info.update(cost=info["cost"] * over, costs=info["costs"] * over[:, None])
        self._restart(over)
        over = over.copy()
        going_on = self._info(
            info["cost"] * ~over, info["costs"] * ~over[:, None], np.zeros_like(over)
        )
        final = {"final_obs": final_observations, "final_info": _masked(final_info, over)}
        return self._observe(), going_on | _masked(final, over)


def _masked(values: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add Gymnasium's `_key` entries, which say which copies a value is for."""
    return values | {f"_{key}": mask for key in values}
