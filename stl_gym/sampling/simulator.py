"""Counted, batched access to an environment through `reset` and `step` alone."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stl_gym.envs.batched.native import native_vector_env
from stl_gym.envs.core import running_statistics
from stl_gym.envs.observation.layout import FlagsAsState
from stl_gym.errors import BudgetError, InputError
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.policies.actions import mask_width
from stl_gym.policies.policy import EpisodeActor
from stl_gym.sampling.batch import Arrival, Batch
from stl_gym.sampling.native_batch import NativeBatch
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.supply import Supply

_REHEARSAL_SHARE = 0.02  # The most of a budget that comparing a copy with the original takes.
_REHEARSAL_STEPS = 50  # For each of the two, unless the horizon is longer.
_WARMING_STEPS = 2000  # For the statistics of a normalising wrapper.
_FEWEST_WAVES = 10  # Of episodes in lockstep, for a few rounds and their mixing.

Actor = Callable[[Any, int], np.ndarray]
"""From a batch of observations and the time to a batch of actions."""
Observer = Callable[[int, Arrival, np.ndarray, Arrival], None]
"""Is shown the time, what was seen, the actions, and what followed."""


class Simulator:
    """Steps copies of an environment, counts every step, and refuses to pass `limit`.

    A learner gets this and nothing else: the spaces, the mission, and samples.

    Args:
        alone: run one episode at a time, in the environment itself.
        jobs: the processes among which to share copies that are not stepped as arrays.

    Attributes:
        constraints: their limits, which of them are formulas, and the ranges of the others.
        masked: whether the environment has action masks. `step` replaces a masked action by the
            next one that is allowed, as a deployed policy does.
        on_arrival: is shown what each step led to.
        held_counts: for each constraint, the episodes so far in which its formula holds only
            because values were held after an early end.
        held_successes: the episodes so far with such a formula, and no violation.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, alone: bool = False, jobs: int = 1
    ) -> None:
        self.observation_space, self.action_space = problem.observation_space, problem.action_space
        self.layout, self.mission, self.horizon = problem.layout, problem.mission, problem.horizon
        self.cost_limits, self.stationary = problem.cost_limits, problem.stationary
        self.constraints, self.masked = problem.constraints, problem.masked
        self.rng = rng
        self.steps, self.limit = 0, math.inf
        self.longest = self.horizon or 1
        """The horizon, or else the longest episode so far."""
        self._bounded = self.horizon is not None  # Whether we have seen an episode end.
        self.held_successes, self.held_counts = 0, np.zeros(len(self.cost_limits), int)
        self.on_step: Callable[[int], None] | None = None
        self.on_arrival: Callable[[Arrival], None] | None = None
        self._problem, self._alone, self._claiming = problem, alone, False
        self._supply = Supply(problem, alone, jobs, self._salt())
        self._batch, self._live = self._supply.batch, 0

    @classmethod
    def in_original(cls, problem: Problem, rng: np.random.Generator) -> Simulator:
        """A simulator that is always as inside `for_claims`, and makes no needless copy."""
        ours = not problem.by_hand or problem.is_vector or native_vector_env(problem.env, 1)
        return cls(problem, rng, alone=not ours)

    @property
    def lockstep(self) -> bool:
        """Whether all copies step whenever one does, as those of a vector environment must."""
        return self._batch.lockstep

    @property
    def width(self) -> int:
        """The most copies that can run at once."""
        return 1 if self._alone else self._batch.width

    @property
    def jobs(self) -> int:
        """How many copies are stepped at the same time. A learner should run at least as many."""
        return self._batch.jobs

    @property
    def wave_steps(self) -> int:
        """The budget that any whole episode needs, with the copies that must step beside it."""
        return self.longest * self._batch.together

    @property
    def masks(self) -> np.ndarray:
        """[live copy, choice]: the actions that are allowed now."""
        if self._batch.masks is not None:
            return self._batch.masks
        return np.ones((self._live, mask_width(self.action_space)), bool)

    @property
    def dependence(self) -> str | None:
        """Why the latest claim's episodes were all played in one copy, if they were."""
        return self._supply.dependence

    @property
    def may_share_state(self) -> bool:
        """Whether `for_claims` has to judge the copies by the episodes that they have played."""
        return self._supply.may_share_state

    @property
    def late_signals(self) -> tuple[str, ...]:
        """The signals with no value at reset. They are NaN there, and the monitor waits."""
        if self.mission is None or isinstance(self._batch, NativeBatch):
            return ()
        return self._problem.late_signals

    def take_flags_as_state(self) -> None:
        """Show the mission as plain costs, to a learner that cannot follow the monitor."""
        self.layout, self.mission, self.stationary = FlagsAsState(self.layout), None, False

    def prepare(self, budget: int) -> None:
        """Copy the environment as it is now, and check a copy with a little of `budget`."""
        if self.lockstep and budget < _FEWEST_WAVES * self.wave_steps:
            warnings.warn(
                f"The {self.width:,} copies of the vector environment step together, so an episode "
                f"in each takes up to {self.wave_steps:,} of the {budget:,} steps. Use fewer "
                "copies, or more steps.",
                stacklevel=3,
            )
        steps = self._checking_steps(budget)
        self._problem.watch_wrappers(steps // 2, self._salt(), self._count)
        changed = self._freeze_statistics(min(_WARMING_STEPS, int(_REHEARSAL_SHARE * budget)))
        self._supply.renew(self._salt(), steps, self._count, changed)
        self._batch = self._supply.batch

    def _checking_steps(self, budget: float) -> int:
        return int(min(2 * max(self.longest, _REHEARSAL_STEPS), _REHEARSAL_SHARE * budget))

    def _salt(self) -> int:
        """A number that follows the run's seed, and leaves the run's draws as they are."""
        return int(copy.deepcopy(self.rng).integers(2**31))

    def _freeze_statistics(self, steps: int) -> bool:
        """Let normalising wrappers see about `steps` observations, and then stop them."""
        statistics = running_statistics.read(self._problem.env)
        counts = [entry["count"] for entry in statistics if entry["moving"]]
        if min(counts, default=steps) < steps:
            with self._stepping(self._supply.original()):
                act = self.actor(UniformPolicy(self.layout, self.action_space))
                self.spend(act, max(steps, self.longest))
        running_statistics.freeze(self._problem.env)
        return bool(counts)

    def close(self) -> None:
        """End any worker processes. The next episode starts them again."""
        self._batch.close()

    @contextlib.contextmanager
    def for_claims(self) -> Iterator[None]:
        """Play independent episodes, in the very object that was passed if the user built it."""
        outer, steps = self._claiming, self._checking_steps(self.limit - self.steps)
        batch = self._batch if outer else self._supply.for_claims(self._salt(), steps, self._count)
        self._claiming = True
        try:
            with self._stepping(batch):
                yield
        finally:
            self._claiming = outer

    original = for_claims

    @contextlib.contextmanager
    def _stepping(self, batch: Batch) -> Iterator[None]:
        outer, self._batch = self._batch, batch
        try:
            yield
        finally:
            self._batch = outer

    def reset(self, count: int) -> Arrival:
        """Start `count` episodes, in place of any that were running."""
        if count > self.width and not isinstance(self._batch, NativeBatch):
            why = f", since {self._supply.objection}" if self._supply.objection else ""
            raise InputError(f"The learner runs {count} copies, but there are {self.width}{why}.")
        self._live = count
        return self._batch.reset(count, int(self.rng.integers(2**32)))

    def restart(self, done: np.ndarray) -> Arrival:
        """Start new episodes in the copies that are done, and return theirs alone."""
        return self._batch.restart(done)

    def step(self, actions: np.ndarray) -> Arrival:
        self._count(self._batch.price(len(actions)))
        arrival = self._batch.step(actions)
        if arrival.held is not None or (self.mission and arrival.ended.any()):
            self._count_held(arrival)
        if self.on_step:
            self.on_step(self.steps)
        if self.on_arrival:
            self.on_arrival(arrival)
        return arrival

    def _count(self, steps: int) -> None:
        if self.steps + steps > self.limit:
            raise BudgetError("The step budget is spent.")
        self.steps += steps

    def _count_held(self, arrival: Arrival) -> None:
        resting, formulas = arrival.held, self.constraints.formulas
        if arrival.account is None or (resting is not None and not resting.any()):
            return
        violated = arrival.account[:, :formulas] != 0
        if resting is None:  # Our own arrays do not say, but their flags do.
            assert self.mission is not None
            time, *flags = self.layout.clocks(arrival.observations).T
            still_open = self.mission.costs(self.mission.monitor.verdicts(time, flags)[1]) == 0
            resting = np.zeros(arrival.account.shape, bool)
            resting[:, :formulas] = arrival.ended[:, None] & still_open & ~violated
        self.held_counts = self.held_counts + resting.sum(axis=0)
        self.held_successes += int((resting.any(axis=1) & ~violated.any(axis=1)).sum())

    def actor(self, policy: Policy) -> Actor:
        return policy.episode_actor(self.rng)

    def episodes(self, act: Actor, count: int, observer: Observer | None = None) -> np.ndarray:
        """The total costs of `count` episodes, or of as many as the limit lets finish."""
        waves = [np.zeros((0, 1 + len(self.cost_limits)))]
        while count > 0 and (width := self._room(count)):
            waves.append(self._wave(act, width, observer))
            count -= width
        return np.concatenate(waves)

    def spend(self, act: Actor, steps: float, observer: Observer | None = None) -> np.ndarray:
        """The total costs of the episodes that fit in about `steps`."""
        start, length, waves = self.steps, float(self.longest), [self.episodes(act, 0)]
        # Episodes may be far shorter than the longest, so later waves go by the mean so far.
        paid_anyway = self.width if self.lockstep else 0
        with self.limited(start + max(int(2 * steps), paid_anyway and self.wave_steps)):
            while (left := start + steps - self.steps) > 0.05 * steps and (
                width := self._room(max(left / length, paid_anyway))
            ):
                waves.append(self._wave(act, width, observer))
                length = (self.steps - start) / max(sum(map(len, waves)), 1)
        return np.concatenate(waves)

    def _room(self, wanted: float) -> int:
        """How many episodes to run side by side, such that all can end within the limit."""
        left = self.limit - self.steps
        if self.lockstep:
            return int(min(wanted, self.width)) if left >= self.wave_steps else 0
        return int(min(wanted, self.width if self._bounded else 1, left / self.longest))

    @contextlib.contextmanager
    def limited(self, end: int) -> Iterator[None]:
        """Lower the limit for a while."""
        outer, self.limit = self.limit, min(self.limit, end)
        try:
            yield
        finally:
            self.limit = outer

    def state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "lengths": [self.longest, self._bounded],
            "generator": self.rng.bit_generator.state,
            "held": [self.held_successes, self.held_counts],
            "objection": self._supply.objection,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.rng.bit_generator.state = state["steps"], state["generator"]
        self.longest, self._bounded = state["lengths"]
        self.held_successes, self.held_counts = state.get("held", (0, self.held_counts))
        if state.get("objection") and self._supply.in_doubt:
            self._supply.give_up_copies(state["objection"])
            self._batch = self._supply.batch

    def _wave(self, act: Actor, width: int, observer: Observer | None) -> np.ndarray:
        seen = self.reset(width)
        totals, finished = np.zeros_like(seen.costs), []
        keep = None
        for time in itertools.count():
            if self.steps + self._batch.price(len(totals)) > self.limit:
                # Counting only the short episodes would bias an estimate.
                return np.zeros((0, totals.shape[1]))
            if isinstance(act, EpisodeActor):
                actions, keep = act(seen.observations, time, keep, seen.masks), None
            else:
                actions = act(seen.observations, time)
            arrival = self.step(actions)
            if observer:
                seen = seen if time else _with_late_signals(seen, arrival)
                observer(time, seen, actions, arrival)
            totals += arrival.costs
            seen = arrival
            if arrival.done.any():
                self.longest = max(self.longest, time + 1)
                finished.append(totals[arrival.done])
                if arrival.done.all():
                    break
                self._batch.keep(keep := ~arrival.done)
                seen, totals = arrival.only(~arrival.done), totals[~arrival.done]
        self._bounded = True
        totals = np.concatenate(finished)
        self.constraints.require_in_range(totals[:, 1:])
        return totals


def _with_late_signals(first: Arrival, second: Arrival) -> Arrival:
    signals = {
        name: np.where(np.isnan(values), second.signals[name], values)
        for name, values in first.signals.items()
    }
    return first._replace(signals=signals)
