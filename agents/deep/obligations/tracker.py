"""Follows what the formulas still ask of each copy, and goes on after a violation."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.agenda import Agenda, agenda_of, has_goals
from stl_gym.agents.deep.obligations.conditions import Conditions
from stl_gym.agents.deep.obligations.progression import normal_form, pardoned
from stl_gym.agents.margins import MarginReader, predicates_of, typical_steps
from stl_gym.logic import syntax as s
from stl_gym.logic.mission import Mission

_CACHED = 100_000


class Step:
    """One step of all copies. Its arrays are [copy, formula].

    Attributes:
        agendas: what was asked before the step.
        clearances: the least margin, after it, of the conditions that had to be kept, as a share
            of that margin's spread.
        broken: whether it broke something, or missed a deadline.
        failures: the mission's own costs.
        finished: [copy], whether it left nothing to be asked.
        lost: whether the formula would fail if the episode ended here.
    """

    def __init__(
        self, agendas: list[list[Agenda]], distances: np.ndarray, failures: np.ndarray
    ) -> None:
        self.agendas, self._distances, self.failures = agendas, distances, failures
        shape = len(agendas), len(agendas[0])
        self.clearances = np.full(shape, np.inf)
        self.broken, self.lost = np.zeros(shape, bool), np.zeros(shape, bool)
        self.finished = np.zeros(len(agendas), bool)
        self._joined: dict[tuple[int, ...], np.ndarray] = {}

    def distances(self, conditions: tuple[int, ...]) -> np.ndarray:
        """[before or after, copy]: to where all of these hold, in typical steps."""
        if conditions not in self._joined:
            self._joined[conditions] = np.linalg.norm(self._distances[:, conditions], axis=1)
        return self._joined[conditions]


class Tracker:
    """`surveyed` moves say how far a signal goes in a typical step."""

    def __init__(self, mission: Mission, surveyed: Moves | None) -> None:
        self.mission, monitor = mission, mission.monitor
        conditions: list[s.Formula] = []
        self._formulas = [normal_form(one, mission.horizon, conditions) for one in monitor.formulas]
        self.has_goals = any(map(has_goals, self._formulas))
        seen = surveyed.after.signals if surveyed else np.zeros((0, len(monitor.signals)))
        steps = typical_steps(seen - surveyed.before.signals if surveyed else seen)
        read = MarginReader(predicates_of(conditions), monitor.signals, steps).calibrate(seen)
        self._measure = Conditions(conditions, read, mission.horizon)
        starts = seen[surveyed.before.clocks[:, 0] == 0] if surveyed else seen
        self.spreads = self._measure.spreads(seen, starts)
        """How far each condition's margin varies in random episodes, in typical steps."""
        self._advance = functools.lru_cache(_CACHED, typed=True)(pardoned)
        self._agenda = functools.lru_cache(_CACHED)(agenda_of)
        self._left: dict[int, list[Any]] = {}
        self._latest: tuple[Any, Step] | None = None
        self._distances = np.zeros(0)
        self.together = np.zeros((len(conditions), len(conditions)), bool)
        """Which conditions have been seen to hold at the same time."""

    @property
    def clashes(self) -> set[tuple[int, int]]:
        """The pairs of which the first has held, but never along with the second."""
        apart = self.together.diagonal()[:, None] & ~self.together
        return {(first, second) for first, second in np.argwhere(apart).tolist()}

    @property
    def last_deadline(self) -> int:
        """Of the subgoals that are asked at the start, if no condition holds there."""
        truths = (False,) * len(self.together)
        agendas = (agenda_of(pardoned(one, 0, truths)[0]) for one in self._formulas)
        return max((time for agenda in agendas for time in agenda.deadlines), default=0)

    def follow(self, moves: Moves) -> Step:
        """Each of several aids may ask about the same step. The first has the true costs."""
        if self._latest is None or self._latest[0] is not moves.after:
            self._latest = moves.after, self._step(moves)
        return self._latest[1]

    def _step(self, moves: Moves) -> Step:
        times, before = moves.before.clocks[:, 0], self._distances
        if not times.all():
            # A signal with no value at reset takes its next one.
            signals = moves.before.signals
            signals = np.where(np.isnan(signals), moves.after.signals, signals)
            margins, before = self._measure(signals, times)
            for copy in np.flatnonzero(times == 0).tolist():
                truths = tuple((margins[:, copy] > 0).tolist())
                self._left[copy] = [self._advance(one, 0, truths)[0] for one in self._formulas]
        margins, self._distances = self._measure(moves.after.signals, times + 1)
        self.together |= (margins > 0) @ (margins > 0).T
        agendas = [list(map(self._agenda, self._left[copy])) for copy in range(len(times))]
        failures = moves.costs[:, 1 : 1 + self.mission.count]
        step = Step(agendas, np.array([before, self._distances]), failures)
        shares = margins.T / self.spreads
        rows = zip(times.tolist(), shares.tolist(), (margins.T > 0).tolist(), strict=True)
        for copy, (time, own, truths) in enumerate(rows):
            left = self._left[copy]
            was_open = left.count(True) < len(left)
            for formula, agenda in enumerate(agendas[copy]):
                left[formula], broke = self._advance(left[formula], time + 1, tuple(truths))
                if broke:
                    step.broken[copy, formula] = True
                if agenda.keeps:
                    step.clearances[copy, formula] = min(own[number] for number in agenda.keeps)
                if moves.ended[copy] and left[formula] is not True:
                    fails = self.mission.early_end == "fail" or bool(
                        self._agenda(left[formula]).deadlines
                    )
                    step.lost[copy, formula] = fails or broke
            if was_open and left.count(True) == len(left):
                step.finished[copy] = True
        return step
