"""Endless episodes for a learner, with the Lagrangian as their reward."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.experience import Experience, Moves, Situations
from stl_gym.agents.deep.views import View
from stl_gym.sampling.simulator import Simulator


class Stream:
    """Some copies of the environment. `experience`, if set, keeps their moves, as charged."""

    def __init__(self, simulator: Simulator, width: int, view: View | None = None) -> None:
        self.simulator, self.width = simulator, width
        self.view = view or View(simulator.layout)
        self.return_scale: float | None = 1.0
        """Returns stay about this large, whatever the multipliers. None leaves rewards unscaled."""
        self.weights = np.zeros(1 + len(simulator.cost_limits))
        """The reward is `costs @ weights`. Shaping counts as a part of the objective cost."""
        self.aids: list[Aid] = []
        self.experience: Experience | None = None
        self._violations = np.zeros(width)

    def set_prices(self, multipliers: np.ndarray, cost_scale: float) -> None:
        scale = self.return_scale / (cost_scale + multipliers.sum()) if self.return_scale else 1.0
        self.weights = -scale * np.r_[1.0, multipliers]

    def rewards(self, charged: Moves) -> np.ndarray:
        shaping = sum(aid.shaping(charged) for aid in self.aids)
        return np.asarray(charged.costs @ self.weights + self.weights[0] * shaping)

    def shown(self, situations: Situations) -> Any:
        return self.view.show(situations.inner, situations.clocks)

    def reset(self) -> Any:
        self._begin(np.ones(self.width, bool))
        arrival = self.simulator.reset(self.width)
        self._now = Situations.of(self.simulator, arrival)
        return self._seen(arrival.observations, self._now)

    def restart(self, done: np.ndarray) -> Any:
        self._begin(done)
        arrival = self.simulator.restart(done)
        fresh = Situations.of(self.simulator, arrival)
        self._now = Situations(*(part.copy() for part in self._now))
        for part, values in zip(self._now, fresh, strict=True):
            part[done] = values
        return self._seen(arrival.observations, fresh)

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray, Moves, np.ndarray]:
        """What the learner sees, and the results of `advance`."""
        results = self.advance(actions)
        return self.latest(), *results

    def latest(self) -> Any:
        """What the learner sees after the latest step, before any restart."""
        return self._seen(self._arrival.observations, self._now)

    def advance(self, actions: np.ndarray) -> tuple[np.ndarray, Moves, np.ndarray]:
        """The rewards, the moves, and which episodes have no violation."""
        arrival = self._arrival = self.simulator.step(actions)
        moves = charged = Moves.of(self.simulator, self._now, actions, arrival)
        for aid in self.aids:
            charged = charged._replace(costs=aid.charge(charged))
        if self.experience is not None:
            self.experience.add(charged)
        self._now, mission = moves.after, self.simulator.mission
        self._violations += arrival.costs[:, 1:][:, : mission and mission.count].sum(axis=1)
        return self.rewards(charged), moves, self._violations == 0

    @property
    def overdue(self) -> Any:
        """The copies whose episodes should be truncated."""
        return functools.reduce(operator.or_, (aid.overdue() for aid in self.aids), False)

    def _begin(self, copies: np.ndarray) -> None:
        self._violations[copies] = 0
        for aid in self.aids:
            aid.begin_episodes(copies)

    def _seen(self, observations: Any, situations: Situations) -> Any:
        return observations if type(self.view) is View else self.shown(situations)
