"""Teaching a network the guide's plan, on the states that following the plan leads to."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.experience import Experience, Situations
from stl_gym.agents.deep.guides.potential import Potential
from stl_gym.agents.deep.plain_driver import Driver
from stl_gym.agents.deep.survey import random_actions
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.simulator import Arrival

_MOST_STEPS, _MOST_UPDATES = 12_000, 400
_STRAYING = 0.25  # How far the teacher strays, so that the way back to the plan is taught too.
_HOMING_ROUNDS, _HOMING_MOVE = 4, 0.1
_GAIN = 0.04  # What the plan must promise over the best response, as a share of its value.


class Coach:
    """Takes over the rounds in which the multipliers home in, and those where the plan is ahead."""

    def __init__(self) -> None:
        self._homing: list[np.ndarray] | None = []
        self._starts: list[np.ndarray] = []
        self._promise: list[Any] | None = None
        self._misjudged = 0.0  # By how much the last coached response was dearer than planned.

    def is_due(self, potential: Potential, multipliers: np.ndarray, best: float) -> bool:
        """`best` is the least priced cost of the responses so far."""
        if not multipliers.any():
            return True
        if self._homing is not None:
            self._homing.append(np.log(multipliers + 1e-300))
            moves = np.diff(self._homing, axis=0)[-2:]
            onward = (np.abs(moves[-1:]) > _HOMING_MOVE) & (moves[-1:] * moves[:1] > 0)
            if len(moves) < 2 or (onward.any() and len(self._homing) <= _HOMING_ROUNDS):
                return True
            self._homing = None
        return self._planned(potential) + self._misjudged < best - _GAIN * abs(best)

    def _planned(self, potential: Potential) -> float:
        return float(np.mean(potential(Situations(*self._starts)))) if self._starts else np.nan

    def teach(
        self, driver: Driver, potential: Potential, multipliers: np.ndarray, steps: int
    ) -> None:
        """The teacher drives, and then the pupil, as in DAgger (Ross and others, 2011)."""
        stream, simulator = driver.stream, driver.stream.simulator
        uniform, rng = UniformPolicy(simulator.layout, simulator.action_space), simulator.rng
        lessons = Experience(simulator)

        def teacher(observations: Any, time: int, keep: Any = None) -> np.ndarray:
            inner, clocks = simulator.layout.decode(observations)
            planned = potential.actions(Situations(inner, clocks, np.zeros((len(inner), 0))))
            random, share = (
                random_actions(uniform, observations, rng),
                _STRAYING * rng.random(len(inner)),
            )
            if planned.dtype.kind != "f":
                return np.where(rng.random(len(inner)) < share / 2, random, planned)
            return np.asarray(planned + (share * (random - planned).T).T, random.dtype)

        def observe(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
            for store in (lessons, stream.experience):
                if store is not None:
                    store.record(time, seen, actions, arrival)

        for pupil in (False, True):
            act = simulator.actor(driver.snapshot()) if pupil else teacher
            simulator.spend(act, min(steps, _MOST_STEPS) / 2, observe)
            if not len(lessons):
                return
            visited = lessons.moves.before
            driver.imitate(
                visited, potential.actions(visited), min(_MOST_UPDATES, len(lessons) // 8)
            )
        self._starts = list(visited.only(visited.clocks[:, 0] == 0))
        self._promise = [self._planned(potential), np.r_[1.0, multipliers]]

    def review(self, values: np.ndarray) -> None:
        if self._promise:
            planned, prices = self._promise
            self._misjudged, self._promise = float(values @ prices - planned), None

    def state(self) -> list[Any]:
        return [self._homing, self._starts, self._promise, self._misjudged]

    def restore(self, state: list[Any]) -> None:
        self._homing, self._starts, self._promise, self._misjudged = state
