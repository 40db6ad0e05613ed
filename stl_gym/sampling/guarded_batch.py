"""A batch whose environment has action masks, or wrappers around its mission."""

from __future__ import annotations

import numpy as np

from stl_gym.policies.actions import allowed
from stl_gym.sampling.batch import Arrival, Batch
from stl_gym.sampling.outer_wrappers import MeddlingError
from stl_gym.sampling.problem import Problem


class GuardedBatch(Batch):
    """Sends only allowed actions, and shows learners the costs that the mission charged.

    A wrapper may drop a step's info, or end an episode with a formula open. An episode's last step
    then carries the difference to the mission's own account.
    """

    def __init__(self, inner: Batch, problem: Problem) -> None:
        self._inner, self._problem = inner, problem
        self.width, self.jobs, self.lockstep = inner.width, inner.jobs, inner.lockstep
        self.together = inner.together
        self._charged, self._times = np.zeros((0, 0)), np.zeros(0, int)

    def reset(self, count: int, seed: int) -> Arrival:
        arrival = self._inner.reset(count, seed)
        self.masks = arrival.masks
        self._charged, self._times = np.zeros_like(arrival.costs[:, 1:]), np.zeros(count, int)
        self._require_clock(arrival, self._times)
        return arrival

    def restart(self, done: np.ndarray) -> Arrival:
        arrival = self._inner.restart(done)
        self._charged[done], self._times[done] = 0, 0
        if self.masks is not None:
            self.masks = self.masks.copy()
            self.masks[done] = arrival.masks
        return arrival

    def step(self, actions: np.ndarray) -> Arrival:
        if self.masks is not None:
            actions = allowed(self._problem.action_space, actions, self.masks)
        arrival = self._inner.step(actions)
        self.masks = arrival.masks
        if not self._problem.opaque:
            return arrival
        self._times += 1
        self._require_clock(arrival, self._times)
        self._charged += arrival.costs[:, 1:]
        if arrival.account is not None:
            owed = self._problem.constraints.settled(arrival.account, self._charged) - self._charged
            arrival.costs[arrival.done, 1:] += owed[arrival.done]
        return arrival

    def _require_clock(self, arrival: Arrival, times: np.ndarray) -> None:
        problem = self._problem
        watched = problem.opaque and problem.layout.clock_sizes
        if watched and (problem.layout.times(arrival.observations) != times).any():
            raise MeddlingError(
                f"A wrapper around the mission ({problem.opaque}) repeats steps or changes the "
                "time in its observations. Put it inside STLWrapper."
            )

    def keep(self, mask: np.ndarray) -> None:
        self._inner.keep(mask)
        self._charged, self._times = self._charged[mask], self._times[mask]
        self.masks = None if self.masks is None else self.masks[mask]

    def price(self, live: int) -> int:
        return self._inner.price(live)

    def close(self) -> None:
        self._inner.close()
