"""Many copies of a finite task, stepped as arrays."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from stl_gym import limits
from stl_gym.envs.base import HasMission, ResetNeeded, draw, invalid_action
from stl_gym.envs.model import Labelling
from stl_gym.envs.spaces import select
from stl_gym.envs.task_env import TaskEnv
from stl_gym.errors import InputError
from stl_gym.logic.table import START, MonitorTable
from stl_gym.meter import METER

_ALL = slice(None)


class FiniteVectorEnv(HasMission, gym.vector.VectorEnv[Any, Any, Any]):
    """The native vector environment. One copy with a given seed matches the single environment."""

    def __init__(
        self,
        env: TaskEnv,
        num_envs: int,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
    ) -> None:
        model = env.finite_model()
        self.mission, self.layout, self.task, self.stationary = (
            env.mission,
            env.layout,
            env.task,
            True,
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = (
            env.observation_space,
            env.action_space,
        )
        self.resize(num_envs)

        self._initial, self._action_count = model.initial, model.action_count
        self._outcome_count = model.chances.shape[3]
        chances = model.chances.reshape(-1, self._outcome_count)
        bounds = np.cumsum(chances, axis=1)
        bounds[bounds == bounds[:, -1:]] = np.inf  # Rounding must never select the padding.
        self._bounds = np.ascontiguousarray(bounds.T[:-1])
        self._next_states = model.next_states.ravel().astype(np.int64)
        self._rewards = model.rewards.ravel()
        self._ends = model.ends.ravel() if model.ends.any() else None
        self._columns = np.ascontiguousarray(model.rows.T)
        self._signals = {name: model.signals[name] for name in self.mission.monitor.signals}
        labelling = Labelling(self.mission.monitor, model.signals, model.state_count)
        self._letters, self._labels = labelling.letters, env.state_labels(labelling)
        self._table = MonitorTable(self.mission, labelling.alphabet)

    def resize(self, num_envs: int) -> None:
        """Change the number of copies. They need a reset afterwards."""
        self.num_envs = limits.whole_number("num_envs", num_envs, 1)
        self._states = np.zeros(self.num_envs, np.int64)
        self._clocks = np.full(self.num_envs, START)
        self._over = np.ones(self.num_envs, bool)
        self._begun = False

    def keep(self, mask: np.ndarray) -> None:
        """Drop the copies outside `mask`, and let the others go on."""
        self._states, self._clocks, self._over = (
            self._states[mask],
            self._clocks[mask],
            self._over[mask],
        )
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
        return self._observe(), self._info(np.zeros(self.num_envs, np.int64))

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self._checked(actions)
        waiting = self._over
        any_waiting = bool(waiting.any())
        if not self._begun or (any_waiting and self.autoreset_mode is AutoresetMode.DISABLED):
            raise ResetNeeded
        self._forget_if_full()
        live = np.flatnonzero(~waiting) if any_waiting else _ALL
        rewards, fresh, failed = np.zeros(self.num_envs), *np.zeros((2, self.num_envs), np.int64)
        ended, self._over = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        rewards[live], fresh[live], failed[live], ended[live], self._over[live] = self._move(
            live, actions[live]
        )
        over = self._over.copy()
        if any_waiting:
            self._restart(waiting)
        observations, info = self._observe(), self._info(fresh, ended)
        if over.any():
            info["is_success"], info["_is_success"] = over & (failed == 0), over.copy()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._restart_at_once(observations, info, fresh, over)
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
        array = array.astype(np.int64, copy=False) - space.start
        if array.view(np.uint64).max() >= self._action_count:
            wrong = array[(array < 0) | (array >= self._action_count)][0]
            raise invalid_action(int(wrong + space.start), space)
        return array

    def _move(self, live: Any, actions: np.ndarray) -> tuple[Any, ...]:
        METER.spend(len(actions))
        table, before = self._table, self._clocks[live]
        pairs = self._states[live] * self._action_count + actions
        luck = self.np_random.random(len(pairs))
        outcomes = pairs * self._outcome_count
        for bounds in self._bounds:
            outcomes += luck >= bounds.take(pairs)
        states = self._next_states.take(outcomes)
        letters = self._letters.take(states)
        clocks = table.advance(before, letters).astype(np.int64)
        times, failed = table.clocks.rows[:, 0][clocks], table.failed.take(clocks)
        ended = np.zeros(len(pairs), bool) if self._ends is None else self._ends.take(outcomes)
        if ended.any():
            failed[ended] = table.failures_at_end(clocks[ended], letters[ended])
        # A failure known at reset is charged on the first step.
        fresh = failed & ~(table.failed.take(before) * (times > 1))
        self._states[live], self._clocks[live] = states, clocks
        return self._rewards.take(outcomes), fresh, failed, ended, ended | (times == self.horizon)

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
        rows = np.empty((self.num_envs, len(self.layout.sizes)), np.int64)
        for position, column in enumerate(self._columns):
            rows[:, position] = column.take(self._states)
        rows[:, self.layout.width :] = self._table.clocks.rows.take(self._clocks, axis=0)
        return self.layout.encode(rows)

    def _info(self, fresh: np.ndarray, ended: np.ndarray | None = None) -> dict[str, Any]:
        signals = {name: values.take(self._states) for name, values in self._signals.items()}
        info = {
            "cost": np.bitwise_count(fresh).astype(float),
            "costs": self.mission.costs(fresh),
            "labels": self._labels.take(self._states),
            "signals": _masked(signals, np.ones(self.num_envs, bool)),
        }
        if self._ends is not None:
            info["inner_ended"] = np.zeros(self.num_envs, bool) if ended is None else ended
        return _masked(info, np.ones(self.num_envs, bool))

    def _restart_at_once(
        self, observations: Any, info: dict[str, Any], fresh: np.ndarray, over: np.ndarray
    ) -> tuple[Any, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(over):
            final_observations[copy] = select(observations, copy)
        # As in Gymnasium's own, the entries of the copies that go on are zero in final_info.
        final_info = {key: value for key, value in info.items() if not key.startswith("_")}
        final_info.update(cost=info["cost"] * over, costs=info["costs"] * over[:, None])
        self._restart(over)
        final = {"final_obs": final_observations, "final_info": _masked(final_info, over)}
        return self._observe(), self._info(fresh * ~over) | _masked(final, over)


def _masked(values: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add Gymnasium's `_key` entries, which say which copies a value is for."""
    return values | {f"_{key}": mask.copy() for key in values}
