"""Copies of one of our tasks, stepped as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.sampling.batch import Arrival, Batch, Readout


class NativeBatch(Batch):
    """`envs` is what `native_vector_env` gives, with signals and without autoreset."""

    width = 8192

    def __init__(self, readout: Readout, envs: Any) -> None:
        self._readout, self._envs = readout, envs

    def reset(self, count: int, seed: int) -> Arrival:
        self._envs.resize(count)
        observations, info = self._envs.reset(seed=seed)
        return self._arrival(observations, info, np.zeros(count), np.zeros(count, bool))

    def restart(self, done: np.ndarray) -> Arrival:
        observations, info = self._envs.reset(options={"reset_mask": done})
        return self._arrival(observations, info, np.zeros(len(done)), ~done).only(done)

    def step(self, actions: np.ndarray) -> Arrival:
        observations, rewards, done, _, info = self._envs.step(actions)
        return self._arrival(observations, info, rewards, done)

    def keep(self, mask: np.ndarray) -> None:
        self._envs.keep(mask)

    def _arrival(
        self, observations: Any, info: Any, rewards: np.ndarray, done: np.ndarray
    ) -> Arrival:
        signals = {name: info["signals"][name] for name in self._envs.mission.monitor.signals}
        ended = info.get("inner_ended", np.zeros_like(done))
        account = self._readout.account_of(info, len(done)) if "is_success" in info else None
        costs = np.column_stack([-rewards, info["costs"]])
        return Arrival(observations, costs, done, ended, signals, None, account)
