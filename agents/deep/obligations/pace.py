"""The subgoal that is due for each copy, and how far the robot has fallen behind on the way."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.obligations.agenda import Agenda, Goal
from stl_gym.agents.deep.obligations.tracker import Step, Tracker

_MOST_HASTE = 2.0  # Times the usual pace.
_SLOWEST = 0.01  # Typical steps in a step.
_MEMORY = 500  # Subgoals, over which the usual pace is averaged.


class Pacemaker:
    """When a subgoal comes due, its distance and its deadline set a steady pace.

    Attributes:
        spare: the share of a subgoal's time that the pace leaves unused.
    """

    def __init__(self, tracker: Tracker, spare: float) -> None:
        self._tracker, self.spare = tracker, spare
        self._distance = self._time = 0.0
        self._choices: dict[str, int] = {}

    def start(self, copies: int, keeps_leads: bool) -> None:
        """With `keeps_leads`, a robot that is ahead of the pace may rest at no cost."""
        self._keeps_leads = keeps_leads
        shape = copies, self._tracker.mission.count
        self._agendas, self._goals = np.full((2, *shape), None)
        self._paces, self._arrivals, self._openings = np.zeros((3, *shape))
        self._targets = np.full(shape, -1)
        self._numbers: dict[tuple[int, ...], int] = {}  # Of the subgoals' conditions.

    def forget(self, copies: np.ndarray) -> None:
        self._agendas[copies] = self._goals[copies] = None

    @property
    def usual_pace(self) -> float:
        return max(self._distance / self._time, _SLOWEST) if self._time else 1.0

    def delays(self, step: Step, times: np.ndarray) -> np.ndarray:
        """[copy, formula]: the steps at the usual pace that this one lost, or else made up."""
        for copy, (agendas, known) in enumerate(zip(step.agendas, self._agendas, strict=True)):
            for formula, agenda in enumerate(agendas):
                if agenda is not known[formula]:
                    self._choose((copy, formula), agenda, step, int(times[copy]))
        distances = np.zeros((2, *self._paces.shape))
        for conditions, number in self._numbers.items():
            if (aims := self._targets == number).any():
                distances += aims * step.distances(conditions)[..., None]
        left = self._arrivals - times[:, None] - np.arange(2)[:, None, None]
        # Past the planned arrival, waiting must cost more than any next subgoal could.
        allowed = left * np.where(left < 0, _MOST_HASTE * self.usual_pace, self._paces)
        before, after = np.maximum(distances - allowed, 0) * (self._targets >= 0)
        if not self._keeps_leads:
            on_pace = times[:, None] + 1 + distances[1] / np.maximum(self._paces, 1e-9)
            self._arrivals = np.minimum(self._arrivals, np.maximum(on_pace, self._openings))
        return np.asarray((after - before) / self.usual_pace)

    def _choose(self, key: tuple[int, int], agenda: Agenda, step: Step, time: int) -> None:
        """The most urgent subgoal comes due, and stays so until it is decided.

        Of several, it is always the one that was nearest the first time. The learner is not told
        of the choice, so it could not follow one that varied.
        """
        self._agendas[key], earlier = agenda, self._goals[key]
        urgent = agenda.urgent(self._tracker.clashes) if agenda.goals else []
        if earlier in urgent:
            return
        self._goals[key], self._targets[key], horizon = None, -1, self._tracker.mission.horizon
        pace, arrival, opening = 0.0, float(horizon), horizon
        if urgent:
            distances = [step.distances(one.conditions)[0, key[0]] for one in urgent]
            choices = str([one.conditions for one in urgent])
            choice = self._choices.setdefault(choices, int(np.argmin(distances)))
            self._goals[key] = goal = urgent[choice]
            self._targets[key] = self._numbers.setdefault(goal.conditions, len(self._numbers))
            if not goal.is_hold:
                distance = distances[choice]
                span = self._span(goal, agenda, distance, time)
                if earlier and earlier.deadline == goal.deadline and goal.opens <= time:
                    # The time that was gained is kept as spare, and not spent on dawdling.
                    span = np.clip(distance / max(self._paces[key], self.usual_pace), 1, span)
                pace = min(distance / span, _MOST_HASTE * self.usual_pace)
                arrival, opening = time + span, goal.opens
        self._paces[key], self._arrivals[key], self._openings[key] = pace, arrival, opening

    def _span(self, goal: Goal, agenda: Agenda, distance: float, time: int) -> float:
        """The steps that the way to a subgoal may take. They count toward the usual pace."""
        if goal.deadline <= time:  # It is overdue already, so its deadline sets no pace.
            return max(distance / self.usual_pace, 1)
        # Subgoals that are due later get an equal part of the time, and those that are due
        # together each need their spare.
        span = min((end - time) / (1 + n) for n, end in enumerate(agenda.deadlines))
        span *= (1 - self.spare) ** max(agenda.deadlines.count(goal.deadline), 1)
        span = max(span, goal.opens - time, 1)
        self._distance += distance - self._distance / _MEMORY
        self._time += span - self._time / _MEMORY
        return span

    def state(self) -> list[Any]:
        return [self._distance, self._time, self.spare, self._tracker.together, self._choices]

    def restore(self, state: list[Any]) -> None:
        self._distance, self._time, self.spare, *order = state
        if order:
            self._tracker.together, self._choices = order[0].copy(), dict(order[1])
