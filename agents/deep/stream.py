"""Endless episodes for a learner, with the Lagrangian as their reward."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.errands import Errands
from stl_gym.agents.deep.experience import Experience, Moves, Situations
from stl_gym.agents.deep.forgiveness import Forgiveness
from stl_gym.agents.deep.guides.potential import Potential
from stl_gym.agents.deep.views import View
from stl_gym.sampling.simulator import Simulator

_SHORTEST_SPELL = 30


class Stream:
    """Some copies of the environment. `experience`, if set, keeps their moves."""

    def __init__(self, simulator: Simulator, width: int, view: View | None = None) -> None:
        self.simulator, self.width = simulator, width
        self.view = view or View(simulator.layout)
        self.return_scale: float | None = 1.0
        """Returns stay about this large, whatever the multipliers. None leaves rewards unscaled."""
        self.weights = np.zeros(1 + len(simulator.cost_limits))
        """The reward is `costs @ weights`, plus the fall of the potential at `-weights[0]`."""
        self.potential: Potential | None = None
        self.forgiveness: Forgiveness | None = None
        self.errands: Errands | None = None
        self.experience: Experience | None = None
        self.longest_spell: float | None = None
        """If set, episodes are `overdue` after a random number of steps, up to this."""
        self._violations, self._steps_left = np.zeros(width), np.full(width, np.inf)

    def set_prices(
        self, multipliers: np.ndarray, cost_scale: float, potential: Potential | None = None
    ) -> None:
        scale = self.return_scale / (cost_scale + multipliers.sum()) if self.return_scale else 1.0
        self.weights, self.potential = -scale * np.r_[1.0, multipliers], potential

    def rewards(self, moves: Moves) -> np.ndarray:
        """Over an episode the shaping sums to a constant, so the best policy stays the best."""
        moves = self.forgiveness(moves) if self.forgiveness else moves
        rewards = moves.costs @ self.weights
        if self.errands:
            rewards -= self.weights[1:].sum() * self.errands.progress(moves)
        if self.potential is None:
            return rewards
        rise = np.where(moves.done, 0, self.potential(moves.after)) - self.potential(moves.before)
        return rewards + self.weights[0] * np.where(np.isnan(rise), 0, rise)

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
        """What the learner sees, its rewards, the moves, and which episodes have no violation."""
        arrival = self.simulator.step(actions)
        moves = Moves.of(self.simulator, self._now, actions, arrival)
        if self.experience is not None:
            self.experience.add(moves)
        self._now, self._steps_left = moves.after, self._steps_left - 1
        self._violations += arrival.costs[:, 1:].sum(axis=1)
        seen = self._seen(arrival.observations, moves.after)
        return seen, self.rewards(moves), moves, self._violations == 0

    @property
    def overdue(self) -> np.ndarray:
        """The copies whose episodes had better be cut short."""
        return self._steps_left <= 0

    def _begin(self, copies: np.ndarray) -> None:
        self._violations[copies], self._steps_left[copies] = 0, np.inf
        if self.longest_spell:
            shares = self.simulator.rng.random(copies.sum())
            self._steps_left[copies] = _SHORTEST_SPELL ** (1 - shares) * self.longest_spell**shares

    def _seen(self, observations: Any, situations: Situations) -> Any:
        return observations if type(self.view) is View else self.shown(situations)
