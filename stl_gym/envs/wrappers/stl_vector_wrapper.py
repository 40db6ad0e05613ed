"""A mission on each copy of a vector environment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from stl_gym.envs.core.mission_env import HasMission, ResetNeeded, keep_inner_keys
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.wrappers.signals import SignalReader, Source
from stl_gym.envs.wrappers.stl_wrapper import wrapper_mission
from stl_gym.envs.wrappers.tracker import Tracker
from stl_gym.errors import InputError
from stl_gym.logic.mission import Formulas, Thresholds


class STLVectorWrapper(HasMission, gym.vector.VectorWrapper):
    """`STLWrapper` for a vector environment, in the autoreset mode of that environment.

    Copies reach the horizon at different times, so they must be able to reset one by one, as
    those of `SyncVectorEnv` and `AsyncVectorEnv` can. Signals are read from one copy at a time.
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
    ) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
            raise InputError(
                f"{type(inner).__name__} cannot reset its copies one by one. "
                "Use gym.make_vec(..., vectorization_mode='sync') or 'async'."
            )
        super().__init__(env)
        self.mission = wrapper_mission(
            formula, threshold, horizon, definitions, early_end, None, env
        )
        self.layout = Layout.for_mission(env.single_observation_space, self.mission, observation)
        self.single_observation_space = self.layout.space
        self.observation_space = batch_space(self.layout.space, self.num_envs)
        self._reader = SignalReader(
            self.mission.monitor.signals, signals, env.single_observation_space
        )
        self._trackers = [Tracker(self.mission) for _ in range(self.num_envs)]
        self._mode = AutoresetMode(inner.autoreset_mode)
        self._rows = np.zeros((self.num_envs, len(self.layout.sizes)), self.layout.inner.dtype)
        self._inner_over = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        result = self.env.reset(seed=seed, options=None if options is None else dict(options))
        infos: list[dict[str, Any]] = [{} for _ in self._trackers]
        self._begin(mask, *result, infos)
        self._inner_over[mask] = False
        return self._batched(infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        waiting = np.array([not tracker.running for tracker in self._trackers])
        unborn = any(tracker.state.time < 0 for tracker in self._trackers)
        if unborn or (waiting.any() and self._mode is not AutoresetMode.NEXT_STEP):
            raise ResetNeeded
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        infos: list[dict[str, Any]] = [{} for _ in self._trackers]
        for copy in np.flatnonzero(~waiting):
            observation, inner = select(observations, copy), _entry(info, copy)
            if "final_obs" in inner:
                observation, inner = inner["final_obs"], inner.get("final_info", {})
            values = self._reader.read(observation, inner, actions[copy], rewards[copy], None)
            own = self._trackers[copy].advance(values, terminated[copy], truncated[copy])
            self._keep_row(copy, observation)
            infos[copy] = keep_inner_keys(inner, own)
        over = ~waiting & [not tracker.running for tracker in self._trackers]

        restarting, restarted = waiting, self._inner_over
        self._inner_over = terminated | truncated
        if self._mode is AutoresetMode.SAME_STEP:
            restarting, restarted = over, self._inner_over
            for copy in np.flatnonzero(over):
                last = self.layout.encode_one(self._rows[copy])
                infos[copy] = {"final_obs": last, "final_info": infos[copy]}
        self._begin(restarting & restarted, observations, info, infos)
        if (cut_short := restarting & ~restarted).any():
            self._begin(cut_short, *self.env.reset(options={"reset_mask": cut_short}), infos)
            self._inner_over[cut_short] = False
        observations, info = self._batched(infos)
        return observations, np.where(waiting, 0.0, rewards), over, np.zeros_like(over), info

    def _begin(
        self, mask: np.ndarray, observations: Any, info: dict[str, Any], infos: list[dict[str, Any]]
    ) -> None:
        for copy in np.flatnonzero(mask):
            inner = _entry(info, copy)
            inner = {
                key: value for key, value in inner.items() if key not in ("final_obs", "final_info")
            }
            observation = select(observations, copy)
            own = self._trackers[copy].begin(self._reader.read_first(observation, inner, None))
            self._keep_row(copy, observation)
            infos[copy] |= keep_inner_keys(inner, own)

    def _keep_row(self, copy: Any, observation: Any) -> None:
        state = self._trackers[copy].state
        self._rows[copy] = [*self.layout.inner.row(observation), state.time, *state.flags]

    def _batched(self, infos: list[dict[str, Any]]) -> tuple[Any, dict[str, Any]]:
        batch: dict[str, Any] = {}
        for copy, info in enumerate(infos):
            batch = self._add_info(batch, info, copy)
        return self.layout.encode(self._rows.copy()), batch


def _entry(info: dict[str, Any], copy: Any) -> dict[str, Any]:
    """One copy's part of a vector info."""
    return {
        key: _entry(value, copy) if isinstance(value, dict) else value[copy]
        for key, value in info.items()
        if f"_{key}" in info and info[f"_{key}"][copy]
    }
