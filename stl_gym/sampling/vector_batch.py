"""The copies of a user's vector environment, which all step together."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from stl_gym.envs.core import autoreset, wrapper_chain
from stl_gym.envs.wrappers.stl_vector_wrapper import STLVectorWrapper
from stl_gym.envs.wrappers.vector_info import keep_info_exact
from stl_gym.policies.actions import allowed, as_masks, mask_holder
from stl_gym.sampling.batch import Arrival, Batch, Readout, constraint_costs, require_finite


class VectorBatch(Batch):
    """Works in any autoreset mode. A copy that is not live repeats an action, and pays for it.

    With `alone`, only one copy is ever live.
    """

    lockstep = True

    def __init__(self, readout: Readout, envs: Any, alone: bool = False) -> None:
        keep_info_exact(envs)
        self._readout, self._mode = readout, autoreset.mode_of(envs)
        self._envs = autoreset.Resetter(envs)
        self._count = self.jobs = self.together = envs.num_envs
        self.width = 1 if alone else self._count
        self._mask_holder = mask_holder(envs)
        self._inner = envs.unwrapped
        layers = wrapper_chain.layers(envs)
        self._cuts_short = any(isinstance(layer, STLVectorWrapper) for layer in layers)
        self._live = np.arange(self._count)
        self._over, self._resting = np.zeros((2, self._count), bool)
        self._latest: tuple[Any, Any] = None, {}
        self._actions: Any = None

    def reset(self, count: int, seed: int) -> Arrival:
        self._latest = self._envs.reset(~self._nobody(), seed)
        self._live = (seed + np.arange(count)) % self.width  # The copies may differ.
        self._over, self._resting = np.zeros((2, self._count), bool)
        self._actions = None
        return self._first(self._live)

    def restart(self, done: np.ndarray) -> Arrival:
        mask = np.isin(np.arange(self._count), self._live[done])
        if self._mode is not AutoresetMode.SAME_STEP or (mask > self._over).any():
            self._reset_some(mask)
        return self._first(self._live[done])

    def _reset_some(self, mask: np.ndarray) -> None:
        self._latest = self._envs.reset(mask)
        self._over, self._resting = self._over & ~mask, self._resting & ~mask

    def _first(self, copies: np.ndarray) -> Arrival:
        observations, info = self._latest
        costs, done = np.zeros((self._count, 1 + self._readout.constraints)), self._nobody()
        signals = self._signals(info)
        return Arrival(observations, costs, done, done, signals, masks=self._masks()).only(copies)

    def _masks(self) -> np.ndarray | None:
        if (space := self._readout.masked) is None:
            return None
        own = self._mask_holder
        return as_masks(
            space, own.action_masks() if own else self._inner.call("action_masks"), self._count
        )

    def price(self, live: int) -> int:
        return self._count - int(self._resting.sum())

    def step(self, actions: np.ndarray) -> Arrival:
        if self._mode is AutoresetMode.DISABLED and self._over.any():
            self._reset_some(self._over)
        if self._actions is None:
            self._actions = np.repeat(actions[:1], self._count, axis=0)
        self._actions[self._live] = actions
        readout, sent = self._readout, self._actions.copy()
        if readout.masked is not None:  # The idle copies need allowed actions too.
            sent = allowed(readout.masked, sent, self._masks())  # type: ignore[arg-type]
        sent = readout.nested.nested(sent) if readout.nested else sent
        observations, rewards, terminated, truncated, info = self._envs.step(sent)
        self._latest = observations, info
        self._over = done = np.logical_or(terminated, truncated)
        observations, info = autoreset.before_reset(observations, info, done)
        ended = terminated
        if self._readout.has_clock:  # The horizon terminates these too.
            ended = info.get("inner_ended", self._nobody())
        ended = np.asarray(ended, bool)
        if self._mode is AutoresetMode.NEXT_STEP:
            # Their next step is only a reset, unless an inner episode goes on beneath.
            self._resting = done & ended if self._cuts_short else done
        charged = constraint_costs(info, self._readout.constraints, self._count)
        costs = np.column_stack([-np.asarray(rewards, float), charged])
        held = account = None
        if done.any():
            held, account = (
                readout.resting_in(info, self._count),
                readout.account_of(info, self._count),
            )
        arrival = Arrival(
            observations, costs, done, ended, self._signals(info), held, account, self._masks()
        ).only(self._live)
        require_finite(arrival.costs)
        return arrival

    def keep(self, mask: np.ndarray) -> None:
        self._live = self._live[mask]

    def _signals(self, info: dict[str, Any]) -> dict[str, np.ndarray]:
        given = info.get("signals", {})
        return {
            name: np.where(given.get(f"_{name}", self._nobody()), given.get(name, 0.0), np.nan)
            for name in self._readout.signals
        }

    def _nobody(self) -> np.ndarray:
        return np.zeros(self._count, bool)
