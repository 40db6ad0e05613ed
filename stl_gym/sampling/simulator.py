"""Counted, batched access to an environment through `reset` and `step` alone."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from stl_gym.envs.batched.native import native_vector_env
from stl_gym.envs.observation.spaces import select, stack
from stl_gym.errors import BudgetError, InputError
from stl_gym.policies import Policy
from stl_gym.policies.policy import EpisodeActor
from stl_gym.sampling.problem import Problem

_ARRAY_WIDTH, _COPY_WIDTH = 8192, 64


class Arrival(NamedTuple):
    """What a batch of copies returned. After a reset, the costs are zero."""

    observations: Any
    costs: np.ndarray
    """[copy, cost]: minus the reward, then each constraint's cost."""
    done: np.ndarray
    ended: np.ndarray
    """The inner episode is over for a reason other than the horizon."""
    signals: dict[str, np.ndarray]

    def only(self, copies: np.ndarray) -> Arrival:
        return Arrival(*(select(part, copies) for part in self))


Actor = Callable[[Any, int], np.ndarray]
"""From a batch of observations and the time to a batch of actions."""
Observer = Callable[[int, Arrival, np.ndarray, Arrival], None]
"""Is shown the time, what was seen, the actions, and what followed."""


class _Arrays:
    """Copies of a task file's finite environment, in its native vector environment."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        self.width = _ARRAY_WIDTH

    def reset(self, count: int, seed: int) -> Arrival:
        self._envs.resize(count)
        return self._arrival(*self._envs.reset(seed=seed), np.zeros(count), np.zeros(count, bool))

    def restart(self, done: np.ndarray) -> Arrival:
        result = self._envs.reset(options={"reset_mask": done})
        return self._arrival(*result, np.zeros(len(done)), ~done).only(done)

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
        return Arrival(
            observations, np.column_stack([-rewards, info["costs"]]), done, ended, signals
        )


class _Copies:
    """Copies of any environment, stepped in turn. The user's own object is the first."""

    def __init__(self, problem: Problem, alone: bool = False) -> None:
        self._problem, self._pool, self._live = problem, [problem.env], [problem.env]
        self._names = problem.mission.monitor.signals if problem.mission else ()
        self._constraints = len(problem.cost_limits)
        self.width = _COPY_WIDTH
        try:
            self._pool += [] if alone else [problem.make_copy()]
        except Exception as error:
            warnings.warn(
                f"The environment cannot be copied ({error}), so it is stepped alone, which is "
                "slow. Pass a function that builds it instead.",
                stacklevel=2,
            )
        if self._pool[-1] is problem.env:
            self.width = 1

    def reset(self, count: int, seed: int) -> Arrival:
        self._pool += [self._problem.make_copy() for _ in range(count - len(self._pool))]
        self._live = self._pool[:count]
        seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
        return self._first(
            [env.reset(seed=own) for env, own in zip(self._live, seeds, strict=True)]
        )

    def restart(self, done: np.ndarray) -> Arrival:
        return self._first([self._live[copy].reset() for copy in np.flatnonzero(done)])

    def _first(self, results: Sequence[tuple[Any, Any]]) -> Arrival:
        observations, infos = zip(*results, strict=True)
        costs, done = np.zeros((len(infos), 1 + self._constraints)), np.zeros(len(infos), bool)
        return Arrival(stack(observations), costs, done, done, self._signals(infos))

    def step(self, actions: np.ndarray) -> Arrival:
        plain = actions.tolist() if actions.ndim == 1 else actions
        results = [env.step(action) for env, action in zip(self._live, plain, strict=True)]
        if len(results[0]) != 5:
            raise InputError(
                "step must return five values. For six, use stl_gym.FromSafetyGymnasium."
            )
        observations, rewards, terminated, truncated, infos = zip(*results, strict=True)
        costs = np.column_stack([-np.array(rewards, float), [self._costs(info) for info in infos]])
        if not np.isfinite(costs).all():
            raise InputError("The environment returned a reward or a cost that is NaN or infinite.")
        ended = terminated
        if self._problem.layout.clock_sizes:  # The horizon terminates these too.
            ended = tuple(info.get("inner_ended", False) for info in infos)
        done = np.logical_or(terminated, truncated)
        return Arrival(
            stack(observations), costs, done, np.array(ended, bool), self._signals(infos)
        )

    def keep(self, mask: np.ndarray) -> None:
        self._live = [env for env, kept in zip(self._live, mask, strict=True) if kept]

    def _signals(self, infos: Sequence[Any]) -> dict[str, np.ndarray]:
        return {
            name: np.array([info["signals"].get(name, np.nan) for info in infos])
            for name in self._names
        }

    def _costs(self, info: dict[str, Any]) -> Any:
        key = "cost" if self._constraints == 1 else "costs"
        if key not in info:
            raise InputError(
                f"The environment's info has no {key!r}, which every step must report. It "
                f"has: {list(info)}."
            )
        costs = [info[key]] if type(info[key]) is float else np.ravel(info[key])
        if len(costs) != self._constraints:
            raise InputError(
                f"info[{key!r}] has {len(costs)} value(s) for {self._constraints} cost limit(s)."
            )
        return costs


class Simulator:
    """Steps copies of an environment, counts every step, and refuses to pass `limit`.

    A learner gets this and nothing else: the spaces, the mission, and samples.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, alone: bool = False) -> None:
        self.observation_space, self.action_space = problem.observation_space, problem.action_space
        self.layout, self.mission, self.horizon = problem.layout, problem.mission, problem.horizon
        self.cost_limits, self.stationary = problem.cost_limits, problem.stationary
        self.rng, self._problem, self.jobs = rng, problem, 1
        self.held_successes, self.held_counts = 0, np.zeros(len(self.cost_limits), int)
        self.steps, self.limit = 0, math.inf
        self.longest = self.horizon or 1
        """The horizon, or else the longest episode so far."""
        self._bounded = self.horizon is not None  # Whether we have seen an episode end.
        self.on_step: Callable[[int], None] | None = None
        self._copies = _Copies(problem, alone=True) if alone else _batch(problem)
        self.width = self._copies.width
        """The most copies that can run at once."""

    @property
    def late_signals(self) -> tuple[str, ...]:
        """The signals with no value at reset. They are NaN there, and the monitor waits."""
        return () if isinstance(self._copies, _Arrays) else self._problem.late_signals

    def reset(self, count: int) -> Arrival:
        """Start `count` episodes, in place of any that were running."""
        return self._copies.reset(count, int(self.rng.integers(2**32)))

    def restart(self, done: np.ndarray) -> Arrival:
        """Start new episodes in the copies that are done, and return theirs alone."""
        return self._copies.restart(done)

    def step(self, actions: np.ndarray) -> Arrival:
        if self.steps + len(actions) > self.limit:
            raise BudgetError("The step budget is spent.")
        self.steps += len(actions)
        arrival = self._copies.step(actions)
        if self.mission and arrival.ended.any():
            self._count_held(arrival)
        if self.on_step:
            self.on_step(self.steps)
        return arrival

    def actor(self, policy: Policy) -> Actor:
        return policy.episode_actor(self.rng)

    @contextlib.contextmanager
    def original(self) -> Iterator[None]:
        """Run episodes in the very object that the user passed, if we did not write it."""
        outer = self._copies, self.width
        if isinstance(self._copies, _Copies):
            self._copies, self.width = _Copies(self._problem, alone=True), 1
        try:
            yield
        finally:
            self._copies, self.width = outer

    def _count_held(self, arrival: Arrival) -> None:
        assert self.mission is not None
        last = arrival.only(arrival.ended)
        time, *flags = self.layout.decode(last.observations)[1].T
        failed, held = self.mission.monitor.verdicts(time, flags)
        resting = (self.mission.costs(failed | held) == 0) & (last.costs[:, 1:] == 0)
        self.held_counts = self.held_counts + resting.sum(axis=0)
        unviolated = (failed == 0) & ~last.costs[:, 1:].any(axis=1)
        self.held_successes += int((resting.any(axis=1) & unviolated).sum())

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
        with self.limited(start + int(2 * steps)):
            while (left := start + steps - self.steps) > 0.05 * steps and (
                width := self._room(left / length)
            ):
                waves.append(self._wave(act, width, observer))
                length = (self.steps - start) / max(sum(map(len, waves)), 1)
        return np.concatenate(waves)

    def _room(self, wanted: float) -> int:
        """How many episodes to run side by side, such that all can end within the limit."""
        return int(
            min(
                wanted, self.width if self._bounded else 1, (self.limit - self.steps) / self.longest
            )
        )

    @contextlib.contextmanager
    def limited(self, end: int) -> Iterator[None]:
        """Lower the limit for a while."""
        outer, self.limit = self.limit, min(self.limit, end)
        try:
            yield
        finally:
            self.limit = outer

    def state(self) -> dict[str, Any]:
        lengths = [self.longest, self._bounded]
        return {"steps": self.steps, "lengths": lengths, "generator": self.rng.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.rng.bit_generator.state = state["steps"], state["generator"]
        self.longest, self._bounded = state["lengths"]

    def _wave(self, act: Actor, width: int, observer: Observer | None) -> np.ndarray:
        seen = self.reset(width)
        totals, finished = np.zeros_like(seen.costs), []
        keep = None
        for time in itertools.count():
            if self.steps + len(totals) > self.limit:
                # Counting only the short episodes would bias an estimate.
                return np.zeros((0, totals.shape[1]))
            if isinstance(act, EpisodeActor):
                actions, keep = act(seen.observations, time, keep), None
            else:
                actions = act(seen.observations, time)
            arrival = self.step(actions)
            if observer:
                observer(time, seen, actions, arrival)
            totals += arrival.costs
            seen = arrival
            if arrival.done.any():
                self.longest = max(self.longest, time + 1)
                finished.append(totals[arrival.done])
                if arrival.done.all():
                    break
                self._copies.keep(keep := ~arrival.done)
                seen, totals = arrival.only(~arrival.done), totals[~arrival.done]
        self._bounded = True
        return np.concatenate(finished)


def _batch(problem: Problem) -> _Arrays | _Copies:
    envs = native_vector_env(problem.env, 1, gym.vector.AutoresetMode.DISABLED, signals=True)
    return _Copies(problem) if envs is None else _Arrays(envs)
