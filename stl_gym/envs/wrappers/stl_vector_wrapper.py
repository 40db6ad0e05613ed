"""A mission on each copy of a vector environment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import batch_space

from stl_gym.envs.core import autoreset, wrapper_chain
from stl_gym.envs.core.mission_env import RESERVED_KEYS, HasMission, ResetNeeded
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.wrappers.batch_signals import BatchReader, Steps
from stl_gym.envs.wrappers.batch_tracker import BatchTracker
from stl_gym.envs.wrappers.signals import SignalReader, Source
from stl_gym.envs.wrappers.stl_wrapper import wrapper_mission
from stl_gym.envs.wrappers.vector_info import keep_info_exact
from stl_gym.errors import InputError
from stl_gym.logic.budgets import with_spending
from stl_gym.logic.mission import Formulas, Thresholds

_OWN_KEYS = {"cost", "costs", "labels", "signals", "inner_ended", "rests_on_held", *RESERVED_KEYS}


class STLVectorWrapper(HasMission, gym.vector.VectorWrapper):
    """`STLWrapper` for a vector environment, in the autoreset mode of that environment.

    Copies reach the horizon at different times. So the environment must either take
    `options["reset_mask"]`, or end its episodes at the horizon itself.

    Args:
        labels: whether `info` has "labels". They are slow beside a native environment, so by
            default only `SyncVectorEnv` and `AsyncVectorEnv` get them.
    """

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        formula: Formulas,
        threshold: Thresholds = 0.9,
        signals: Mapping[str, Source] | None = None,
        horizon: int | None = None,
        *,
        definitions: Mapping[str, str] | None = None,
        early_end: str = "hold",
        observation: str | None = None,
        dt: float | None = None,
        labels: bool | None = None,
        budgets: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise InputError(
                "STLVectorWrapper needs a gymnasium.vector.VectorEnv (STLWrapper takes single "
                f"environments), got {env!r}."
            )
        super().__init__(env)
        inner, count, space = env.unwrapped, self.num_envs, env.single_observation_space
        self.mission = wrapper_mission(
            formula, threshold, horizon, definitions, early_end, dt, env, budgets
        )
        keep_info_exact(env)
        self.layout = Layout.for_mission(space, self.mission, observation)
        self.single_observation_space = self.layout.space
        self.observation_space = batch_space(self.layout.space, count)
        self._mode = autoreset.mode_of(env)
        self.metadata = {**env.metadata, "autoreset_mode": self._mode}
        self.signal_sources = signals
        reader = SignalReader(self.mission.monitor, signals, space)
        self._reader = BatchReader(reader, self._copies_for(reader))
        self._spending: BatchReader | None = None
        if self.mission.budgets:
            spending = SignalReader(self.mission.budgets, signals, space)
            self._spending = BatchReader(spending, self._copies_for(spending))
        self._totals = np.zeros((count, len(self.mission.budgets)))
        self._tracker = BatchTracker(self.mission, reader.resolver, count)
        self._labels = (
            isinstance(inner, SyncVectorEnv | AsyncVectorEnv) if labels is None else labels
        )
        if wrapper_chain.of_each(inner, "meter"):  # The inner missions count their own steps.
            self.meter = None
        self._resetter = autoreset.Resetter(env)
        self._everyone, self._nobody = np.ones(count, bool), np.zeros(count, bool)
        self._everyone.flags.writeable = False  # All infos share it.
        self._over, self._inner_over, self._begun = self._nobody, self._nobody, False

    def _copies_for(self, reader: SignalReader) -> Any:
        inner = self.env.unwrapped
        if isinstance(inner, SyncVectorEnv) and self._mode is not AutoresetMode.SAME_STEP:
            return inner.envs
        if reader.needing_env:
            raise InputError(
                f"The signal {reader.needing_env[0]!r} reads its environment, which only a "
                "SyncVectorEnv can show, and not after a same-step reset. Put an STLWrapper "
                "around each copy instead."
            )
        return None

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options = dict(options or {})
        mask = np.array(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not (self._begun or mask.all()):
            raise InputError(
                f"reset_mask must hold {self.num_envs} Booleans, all true at the first reset."
            )
        observations, info = self._resetter.reset(mask, seed, options)
        self._over, self._inner_over = self._over & ~mask, self._inner_over & ~mask
        self._begun = True
        return self._begin(mask, observations, info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        waiting = self._over
        if not self._begun or (self._mode is AutoresetMode.DISABLED and waiting.any()):
            raise ResetNeeded
        if self.meter:
            self.meter.spend(self.num_envs - int(waiting.sum()))
        observations, rewards, terminated, truncated, info = self._resetter.step(actions)
        inner_over = np.logical_or(terminated, truncated)
        if self._mode is AutoresetMode.SAME_STEP:
            seen, told = autoreset.before_reset(observations, info, inner_over)
        else:
            seen, told = observations, info
            if waiting is not self._inner_over and (cut_short := waiting > self._inner_over).any():
                seen, told = self._restart(cut_short, waiting, info)
                rewards, inner_over = np.where(waiting, 0.0, rewards), inner_over & ~waiting
                terminated, truncated = terminated & ~waiting, truncated & ~waiting

        tracker = self._tracker
        steps = Steps(seen, told, waiting, actions, rewards)
        values, present = self._reader.read(steps, None)
        spent = self._spent(self._spending, steps, values) if self._spending else None
        tracker.read(values, present, waiting, None)
        over, own = tracker.charge(values, terminated, truncated)
        if spent is not None:
            self._totals = np.where(waiting[:, None], 0.0, self._totals + spent)
            with_spending(own, spent, self._totals)
        seen = self.layout.observe_many(seen, tracker.clocks)
        told = self._info(own, told, self._everyone, over)

        if self._mode is not AutoresetMode.SAME_STEP:
            self._over, self._inner_over = over, self._resetter.end_soon(over, inner_over)
        elif over.any():
            seen, told = self._restart_at_once(over, inner_over, (observations, info), (seen, told))
        return seen, rewards, over.copy(), np.zeros(len(over), bool), told

    def _spent(self, reader: BatchReader, steps: Steps, known: dict[str, Any]) -> np.ndarray:
        """[copy, budget]. A copy that was only reset spends nothing."""
        budgets, moved = self.mission.budgets, ~steps.fresh
        spent = np.zeros((self.num_envs, len(budgets)))
        if moved.any():
            values = select(reader.read(steps, moved, known)[0], moved)
            spent[moved] = budgets.amounts(values, int(moved.sum()))
        return spent

    def _restart(
        self, cut_short: np.ndarray, starting: np.ndarray, info: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the `starting` copies whose inner episode went on. Any environment resets all."""
        mask = starting if starting.all() else cut_short
        observations, fresh_info = self._resetter.reset(mask)
        return observations, autoreset.merge_infos(info, fresh_info, mask)

    def _restart_at_once(
        self,
        over: np.ndarray,
        inner_over: np.ndarray,
        inner: tuple[Any, Any],
        ours: tuple[Any, Any],
    ) -> tuple[Any, dict[str, Any]]:
        observations, info = inner
        info = {key: value for key, value in info.items() if key not in autoreset.FINAL_KEYS}
        if (cut_short := over > inner_over).any():
            observations, info = self._restart(cut_short, over, info)
        observations, info = self._begin(over, observations, info)
        last = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(over):
            last[copy] = select(ours[0], copy)
        final = {"final_obs": last, "final_info": autoreset.merge_infos({}, ours[1], over)}
        return observations, autoreset.merge_infos(ours[1], info, over) | _masked(final, over)

    def _begin(self, mask: np.ndarray, observations: Any, info: Any) -> tuple[Any, dict[str, Any]]:
        tracker, count = self._tracker, self.num_envs
        tracker.read(*self._reader.read(Steps(observations, info, mask), mask), mask, mask)
        own = {
            "cost": np.zeros(count),
            "costs": np.zeros((count, len(self.cost_limits))),
            "inner_ended": np.zeros(count, bool),
            "formulas_held": tracker.held,
        }
        if self._spending:
            self._totals = np.where(mask[:, None], 0.0, self._totals)
            own["budget_totals"] = self._totals.copy()
        observations = self.layout.observe_many(observations, tracker.clocks)
        return observations, self._info(own, info, mask.copy(), self._nobody)

    def _info(
        self, own: dict[str, Any], inner: dict[str, Any], mask: np.ndarray, over: np.ndarray
    ) -> dict[str, Any]:
        """An inner key that we use too gets the prefix `inner_`."""
        tracker = self._tracker
        own["signals"], read = tracker.signal_info(mask)
        if self._labels:
            own["labels"] = self._labels_of(read)
        info = _masked(own, mask)
        if "is_success" in own:
            info["_is_success"] = over.copy()
        for key, value in inner.items():
            if key[:1] == "_" and key[1:] in inner:
                continue
            name = key
            while name in info or name in _OWN_KEYS:
                name = f"inner_{name}"
            info[name] = value
            if f"_{key}" in inner:
                info[f"_{name}"] = inner[f"_{key}"]
        return info

    def _labels_of(self, read: np.ndarray) -> np.ndarray:
        labels = np.array([set() for _ in read])
        if read.any():
            signals = select(self._tracker.signals, read)
            readings, kinds = self.mission.monitor.read_many(signals, int(read.sum()))
            labels[read] = [set(readings[kind].labels) for kind in kinds]
        return labels


def _masked(values: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add Gymnasium's `_key` entries, which say which copies a value is for."""
    return values | {"_" + key: mask for key in values}
