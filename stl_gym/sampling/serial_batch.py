"""Copies of any environment, stepped in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stl_gym.envs.core.wrapper_chain import OLD_GYM
from stl_gym.envs.observation.spaces import select, stack
from stl_gym.errors import InputError
from stl_gym.policies.actions import as_masks, mask_holder
from stl_gym.sampling.batch import Arrival, Batch, Readout, constraint_costs, require_finite


def episode_seeds(seed: int, count: int) -> list[int]:
    seeds: list[int] = np.random.SeedSequence(seed).generate_state(count).tolist()
    return seeds


class SerialBatch(Batch):
    """`make(number)` gives each copy when it is first needed."""

    def __init__(self, readout: Readout, make: Callable[[int], Any], width: int) -> None:
        self._readout, self._make, self.width = readout, make, width
        self._pool: list[Any] = []
        self._live: list[Any] = []
        self._mask_holders: dict[int, Any] = {}

    def reset(self, count: int, seed: int) -> Arrival:
        return self.begin(episode_seeds(seed, count))

    def begin(self, seeds: Sequence[int]) -> Arrival:
        """Start an episode for each seed."""
        self._live = self._choose(seeds)
        results = [env.reset(seed=s) for env, s in zip(self._live, seeds, strict=True)]
        return self._first(self._live, results)

    def _choose(self, seeds: Sequence[int]) -> list[Any]:
        self._pool += [self._make(number) for number in range(len(self._pool), len(seeds))]
        return self._pool[: len(seeds)]

    def restart(self, done: np.ndarray) -> Arrival:
        envs = [self._live[copy] for copy in np.flatnonzero(done)]
        return self._first(envs, [env.reset() for env in envs])

    def _first(self, envs: Sequence[Any], results: Sequence[tuple[Any, Any]]) -> Arrival:
        if not (isinstance(results[0], tuple) and isinstance(results[0][-1], dict)):
            raise InputError(f"reset does not follow Gymnasium's API. {OLD_GYM}")
        observations, infos = zip(*results, strict=True)
        costs = np.zeros((len(infos), 1 + self._readout.constraints))
        signals = {
            name: np.array([info.get("signals", {}).get(name, np.nan) for info in infos])
            for name in self._readout.signals
        }
        done = np.zeros(len(infos), bool)
        return Arrival(stack(observations), costs, done, done, signals, masks=self._masks(envs))

    def _masks(self, envs: Sequence[Any]) -> np.ndarray | None:
        if (space := self._readout.masked) is None:
            return None
        for env in envs:
            if id(env) not in self._mask_holders:
                self._mask_holders[id(env)] = mask_holder(env)
        return as_masks(
            space, [self._mask_holders[id(env)].action_masks() for env in envs], len(envs)
        )

    def step(self, actions: np.ndarray) -> Arrival:
        # An environment may keep or change its action, so it gets none of the caller's memory.
        plain = actions.tolist() if actions.ndim == 1 else actions.copy()
        readout = self._readout
        if readout.nested:
            nested = readout.nested.nested(actions)
            plain = [select(nested, copy) for copy in range(len(actions))]
        results = [env.step(action) for env, action in zip(self._live, plain, strict=True)]
        if len(results[0]) != 5:
            raise InputError(
                "step gives six values: use stl_gym.FromSafetyGymnasium."
                if len(results[0]) == 6
                else f"step does not follow Gymnasium's API. {OLD_GYM}"
            )
        observations, rewards, terminated, truncated, infos = zip(*results, strict=True)
        names, constraints, has_clock = readout[:3]
        costs = np.empty((len(infos), 1 + constraints))
        costs[:, 0] = np.ravel(rewards)
        costs[:, 0] *= -1
        if constraints == 1 and all(type(info.get("cost")) is float for info in infos):
            costs[:, 1] = [info["cost"] for info in infos]
        else:
            costs[:, 1:] = [constraint_costs(info, constraints)[0] for info in infos]
        require_finite(costs)
        signals = {name: np.array([info["signals"][name] for info in infos]) for name in names}
        seen, masks = stack(observations), self._masks(self._live)
        if not (any(terminated) or any(truncated)):
            going_on = np.zeros(len(infos), bool)
            return Arrival(seen, costs, going_on, going_on.copy(), signals, None, None, masks)
        ended = terminated
        if has_clock:  # The horizon terminates these too.
            ended = tuple(info.get("inner_ended", False) for info in infos)
        done = np.logical_or(terminated, truncated)
        held, account = np.zeros((len(infos), constraints), bool), None
        if readout.formulas is not None:
            account = np.full(held.shape, np.nan)
            for copy in np.flatnonzero(done).tolist():
                held[copy], account[copy] = (
                    readout.resting_in(infos[copy]),
                    readout.account_of(infos[copy]),
                )
        return Arrival(seen, costs, done, np.array(ended, bool), signals, held, account, masks)

    def keep(self, mask: np.ndarray) -> None:
        self._live = [env for env, kept in zip(self._live, mask, strict=True) if kept]


class GivenBatch(SerialBatch):
    """The user's own objects. They may differ, so a narrow batch takes a random few."""

    def __init__(self, readout: Readout, envs: Sequence[Any]) -> None:
        super().__init__(readout, envs.__getitem__, len(envs))
        self._pool = list(envs)

    def _choose(self, seeds: Sequence[int]) -> list[Any]:
        return [self._pool[(seeds[0] + step) % self.width] for step in range(len(seeds))]
