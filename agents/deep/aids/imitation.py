"""Imitation (DAgger): fitting a network to the plan's actions, where following them leads."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.aids.plan import PlanShaping
from stl_gym.agents.deep.experience import Experience, Moves, Situations
from stl_gym.agents.deep.plain_driver import Driver
from stl_gym.agents.deep.planners.potential import Potential
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.simulator import Actor, Arrival, Simulator
from stl_gym.support.row_index import as_integers, distinct_rows

_MOST_STEPS, _LESSONS = 18_000, 60_000
# Updates after each stage. The teacher drives in the first, and the pupil in the others.
_FIRST_COURSE, _LATER_COURSE, _UNPRICED_COURSE = (700, 700, 700), (300, 500), (200,)
_STRAYING = 0.15  # How far the teacher strays, so that the way back to the plan is taught too.
_JITTER = 0.25  # Of a typical step. A mesh has an answer for places that were never visited.
_DRIFT = 1.35  # Multipliers that have moved by this factor may ask for another route.
_GAIN = 0.05  # What the plan must promise over the recent responses, as a share of their value.
_RECENT = 3


class Imitation(Aid):
    """Takes over the first rounds, and later those in which the plan is ahead of the learner."""

    name = "imitation"

    def __init__(self, plan: PlanShaping) -> None:
        self._plan = plan
        self._taught: np.ndarray | None = None
        self._starts: list[np.ndarray] = []
        self._promise: float | None = None
        self._misjudged: list[float] = []  # How much dearer than planned the pupils were.
        self._since: list[np.ndarray] = []  # The costs of the responses since the last lesson.

    def attach(self, driver: Driver) -> bool:
        if driver.imitates:
            driver.expect_imitation()
        self._plan.is_imitated = driver.imitates
        return driver.imitates

    def teach(self, driver: Driver, multipliers: np.ndarray, steps: int) -> bool:
        potential = self._plan.potential
        if self._plan.is_new:
            self._taught = None
        if potential is None or not self._is_due(potential, multipliers):
            return False
        self._give_course(driver, potential, multipliers, steps)
        return True

    def _is_due(self, potential: Potential, multipliers: np.ndarray) -> bool:
        if self._taught is None or not self._taught.any():
            return True
        if len(self._since) < _RECENT:
            return bool(
                (
                    np.maximum(multipliers, self._taught)
                    > _DRIFT * np.minimum(multipliers, self._taught)
                ).any()
            )
        recent = np.mean(self._since[-_RECENT:], axis=0) @ np.r_[1.0, multipliers]
        planned = self._planned(potential) + np.mean(self._misjudged or [0.0])
        return bool(planned < recent - _GAIN * abs(recent))

    def _planned(self, potential: Potential) -> float:
        return float(np.mean(potential(Situations(*self._starts)))) if self._starts else np.nan

    def _give_course(
        self, driver: Driver, potential: Potential, multipliers: np.ndarray, steps: int
    ) -> None:
        """The teacher drives, and then the pupil, as in DAgger (Ross and others, 2011)."""
        stream, simulator = driver.stream, driver.stream.simulator
        first = self._taught is None or not self._taught.any()
        course: tuple[int, ...] = _FIRST_COURSE if first else _LATER_COURSE
        course = course if multipliers.any() else _UNPRICED_COURSE
        driven, self._taught, self._since = Experience(simulator), multipliers, []

        def observe(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
            for store in (driven, stream.experience):
                if store is not None:
                    store.record(time, seen, actions, arrival)

        for stage, updates in enumerate(course):
            act = simulator.actor(driver.snapshot()) if stage else _teacher(simulator, potential)
            simulator.spend(act, min(steps, _MOST_STEPS) / len(course), observe)
            if not len(driven):
                return
            lessons = _lessons(driven.moves, potential.smooth, simulator.rng)
            driver.imitate(lessons, potential.actions(lessons), min(updates, len(driven) // 4))
        visited = driven.moves.before
        self._starts = list(visited.only(visited.clocks[:, 0] == 0))
        self._promise = self._planned(potential) if multipliers.any() else None

    def review(self, values: np.ndarray) -> None:
        self._since.append(values)
        if self._promise is not None and self._taught is not None:
            self._misjudged.append(float(values @ np.r_[1.0, self._taught]) - self._promise)
        self._promise = None

    def state(self) -> list[Any]:
        return [self._taught, self._starts, self._promise, self._misjudged, self._since]

    def restore(self, state: list[Any]) -> None:
        self._taught, self._starts, self._promise, self._misjudged, self._since = state


def _teacher(simulator: Simulator, potential: Potential) -> Actor:
    uniform, rng = UniformPolicy(simulator.layout, simulator.action_space), simulator.rng

    def act(observations: Any, time: int) -> np.ndarray:
        inner, clocks = simulator.layout.decode(observations)
        planned = potential.actions(Situations(inner, clocks, np.zeros((len(inner), 0))))
        random, share = uniform.act(observations, rng), _STRAYING * rng.random(len(inner))
        if planned.dtype.kind != "f":
            return np.where(rng.random(len(inner)) < share, random, planned)
        return np.asarray(planned + (share * (random - planned).T).T, random.dtype)

    return act


def _lessons(moves: Moves, jittered: bool, rng: np.random.Generator) -> Situations:
    """The situations to teach. Rare ones come up more often than they were met."""
    if not jittered:
        kinds = distinct_rows(np.hstack([as_integers(moves.before.inner), moves.before.clocks]))[1]
        shares = np.bincount(kinds)[kinds] ** -0.5
        return moves.before.only(rng.choice(len(kinds), len(kinds), p=shares / shares.sum()))
    step = np.sqrt(np.mean((moves.after.inner - moves.before.inner) ** 2.0, axis=0))
    lessons = moves.before.only(
        rng.integers(len(moves.done), size=min(_LESSONS, 10 * len(moves.done)))
    )
    return lessons._replace(
        inner=lessons.inner + rng.normal(0, _JITTER * step, lessons.inner.shape)
    )
