"""A cost for falling behind on the way to the subgoal that is due next.

When a subgoal comes due, its distance and its deadline set a steady pace. Each step by which the
robot drops further behind that pace costs a share of the multiplier, and catching up pays it
back. Being ahead earns nothing. So a beginner is led by its progress, and a robot that keeps its
deadlines sees the Lagrangian alone, and learns to be cheap.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.agenda import Agenda, Goal
from stl_gym.agents.deep.obligations.tracker import Step, Tracker

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

# The share of a subgoal's time that the pace leaves unused: its range, and its change in a round.
_LEAST_SPARE, _MOST_SPARE, _SPARE_STEP = 0.12, 0.4, 0.04
_MOST_HASTE = 2.0  # Times the usual pace.
_SLOWEST = 0.01  # Typical steps in a step.
_MEMORY = 500  # Subgoals, over which the usual pace is averaged.
_SIGHT_SHARE, _LONGEST_SIGHT, _LAST_DISCOUNT = 1 / 6, 33, 0.98
_WORTHWHILE = 5.0  # Times its cost. Hurrying costs more for each metre than the average.
_AMPLE = 7.0  # Times its cost: the most, once a response has succeeded.
_REAL_FALL = 0.8  # Of the failures in a round.
_START = 0.4  # The share of the training in which a faster pace would not help yet.
_RISE, _FALL = 1.3, 0.65  # Of a multiplier in a round.
_LENIENCE = 3  # Times the allowed failures, for a learner that explores.


class SubgoalReward(Aid):
    name, rewrites_costs = "subgoal reward", True

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._horizon = tracker, tracker.mission.horizon
        sight = np.clip(_SIGHT_SHARE * self._horizon, 1, _LONGEST_SIGHT)
        self.discounts = 1 - 1 / sight, _LAST_DISCOUNT if self._horizon > LONG_HORIZON else 1.0
        self._distance, self._time, self._spare = 0.0, 0.0, _LEAST_SPARE
        self._limits = np.array(tracker.mission.cost_limits[: tracker.mission.count])
        self._prices, self._failures = np.zeros(0), np.full(len(self._limits), np.inf)
        self._choices: dict[str, int] = {}
        self._is_past_start = False
        self._steps, self._totals = 0, np.zeros(1 + len(self._limits))

    def attach(self, driver: Driver) -> bool:
        shape = driver.stream.width, self._tracker.mission.count
        self._goals: dict[tuple[int, int], tuple[Goal | None, Agenda]] = {}
        self._paces, self._arrivals = np.zeros(shape), np.zeros(shape)
        self._was_broken = np.zeros(shape, bool)
        return True

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The multipliers fall once the training episodes succeed, so that the cost takes over.

        Those episodes are many, where a round's estimate rests on a few.
        """
        if not (self._steps and self._prices.any()):
            return multipliers
        totals = self._totals * self._horizon / self._steps
        cost, failures = totals[0], totals[1:]
        learned = failures <= _LENIENCE * self._limits + 0.01
        # A response has no noise, and may then be slower.
        late = (values[-1, 1 : 1 + len(failures)] > _LENIENCE * self._limits).any()
        stalled = self._is_past_start and (failures > _REAL_FALL * self._failures).any()
        change = (1 if late else -0.25) if learned.all() else 0.5 * stalled
        self._spare = float(np.clip(self._spare + _SPARE_STEP * change, _LEAST_SPARE, _MOST_SPARE))
        # A high price hides the cost, so it rises only while the failures do not fall.
        factors = np.where(learned, _FALL, np.where(failures < self._failures, 1, _RISE))
        self._failures = failures
        effort = cost - values[0, 0]
        prices = np.maximum(self._prices * factors, _WORTHWHILE * effort)
        if effort > 0 and not (values[-1, 1 : 1 + len(failures)] >= 1).any():
            prices = np.minimum(prices, _AMPLE * effort)
        return np.r_[prices, multipliers[len(prices) :]]

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        self._prices, self._is_past_start = multipliers[: len(self._limits)], progress > _START
        self._steps, self._totals = 0, np.zeros_like(self._totals)

    def begin_episodes(self, copies: np.ndarray) -> None:
        self._goals = {key: goal for key, goal in self._goals.items() if not copies[key[0]]}

    def charge(self, moves: Moves) -> np.ndarray:
        step, times = self._tracker.follow(moves), moves.before.clocks[:, 0]
        self._steps += len(times)
        failures = (step.broken & ~self._was_broken) | step.lost  # A lasting one counts once.
        self._totals += np.r_[moves.costs[:, 0].sum(), failures.sum(axis=0)]
        self._was_broken = step.broken
        distances = np.zeros((2, *self._paces.shape))
        for copy, agendas in enumerate(step.agendas):
            for formula, agenda in enumerate(agendas):
                if goal := self._due((copy, formula), agenda, step, int(times[copy])):
                    distances[:, copy, formula] = step.distances(goal.conditions)[:, copy]
        left = self._arrivals - times[:, None] - np.arange(2)[:, None, None]
        # Past the planned arrival, waiting must cost more than any next subgoal could.
        allowed = left * np.where(left < 0, _MOST_HASTE * self._usual_pace, self._paces)
        before, after = np.maximum(distances - allowed, 0)
        costs = moves.costs.copy()
        costs[:, 1 : 1 + len(after.T)] += (after - before) / self._usual_pace / self._horizon
        return costs

    @property
    def _usual_pace(self) -> float:
        return max(self._distance / self._time, _SLOWEST) if self._time else 1.0

    def _due(self, key: tuple[int, int], agenda: Agenda, step: Step, time: int) -> Goal | None:
        """The most urgent subgoal, which stays due until it is decided.

        Of several, it is always the one that was nearest the first time. The learner is not told
        of the choice, so it could not follow one that varied.
        """
        goal, known = self._goals.get(key, (None, None))
        if agenda is known:
            return goal
        urgent = agenda.urgent(self._tracker.clashes) if agenda.goals else []
        if goal in urgent:
            self._goals[key] = goal, agenda
            return goal
        earlier, earlier_pace = goal, self._paces[key]
        self._paces[key], self._arrivals[key] = 0, self._horizon
        if not urgent:
            self._goals[key] = None, agenda
            return None
        distances = [step.distances(one.conditions)[0, key[0]] for one in urgent]
        choices = str([one.conditions for one in urgent])
        goal = urgent[self._choices.setdefault(choices, int(np.argmin(distances)))]
        self._goals[key] = goal, agenda
        if not goal.is_hold:
            # Subgoals that are due later get an equal part of the time, and those that are due
            # together each need their spare.
            span = min((end - time) / (1 + n) for n, end in enumerate(agenda.deadlines))
            span *= (1 - self._spare) ** max(agenda.deadlines.count(goal.deadline), 1)
            span = max(span, goal.opens - time, 1)
            distance = step.distances(goal.conditions)[0, key[0]]
            if goal.deadline > time:
                self._distance += distance - self._distance / _MEMORY
                self._time += span - self._time / _MEMORY
            else:  # It is overdue already, so its deadline sets no pace.
                span = max(distance / self._usual_pace, 1)
            if earlier and earlier.deadline == goal.deadline and goal.opens <= time:
                # The time that was gained is kept as spare, and not spent on dawdling.
                span = np.clip(distance / max(earlier_pace, self._usual_pace), 1, span)
            self._paces[key] = min(distance / span, _MOST_HASTE * self._usual_pace)
            self._arrivals[key] = time + span
        return goal

    def state(self) -> list[Any]:
        prices = self._prices, self._failures, self._steps, self._totals
        order = self._tracker.together, self._choices, self._is_past_start
        return [self._distance, self._time, self._spare, *prices, *order]

    def restore(self, state: list[Any]) -> None:
        self._distance, self._time, self._spare = state[:3]
        self._prices, self._failures, self._steps, self._totals = state[3:7]
        if len(state) > 7:
            self._tracker.together, self._choices = state[7].copy(), dict(state[8])
            self._is_past_start = state[9]
