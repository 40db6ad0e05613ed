"""Random truncation of long training episodes.

Otherwise all copies would show a learner the same time at once, and in very long episodes a
beginner would spend its steps where it has strayed or fallen over. Most episodes also end soon
after their mission is over, since resting is quick to learn.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.tracker import Tracker
from stl_gym.sampling.simulator import Simulator

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

_SHORTEST, _FIRST_LONGEST = 30, 100  # Decisions.
_FULL_ENDS, _AFTER_END = 0.25, 10  # The share that goes on after its mission; else, decisions.
_FULL_FROM = 0.4  # As a share of the training.


class Truncation(Aid):
    name = "truncation"

    def __init__(self, simulator: Simulator, tracker: Tracker) -> None:
        # Short episodes would hide the later subgoals of a mission that takes its time.
        self._shortens = simulator.longest > 2 * max(LONG_HORIZON, tracker.last_deadline)
        self._tracker = tracker
        self._simulator, self._longest, self._staggers = simulator, 0.0, True

    def attach(self, driver: Driver) -> bool:
        self._steps_left = np.full(driver.stream.width, np.inf)
        self._repeats = driver.repeats
        return driver.truncates

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        growth, self._staggers = min(progress / _FULL_FROM, 1), True
        first = _FIRST_LONGEST * self._repeats
        self._longest = first ** (1 - growth) * (2 * self._simulator.longest) ** growth

    def begin_episodes(self, copies: np.ndarray) -> None:
        shares, horizon = self._simulator.rng.random(copies.sum()), self._simulator.longest
        if self._shortens:
            shortest = _SHORTEST * self._repeats
            self._steps_left[copies] = shortest ** (1 - shares) * self._longest**shares
        else:  # Cutting a round's first episodes is enough.
            self._steps_left[copies] = shares * horizon if self._staggers else np.inf
        self._staggers = False

    def charge(self, moves: Moves) -> np.ndarray:
        self._steps_left -= 1
        if (finished := self._tracker.follow(moves).finished).any():
            cut = finished & (self._simulator.rng.random(len(finished)) > _FULL_ENDS)
            self._steps_left[cut] = np.minimum(self._steps_left[cut], _AFTER_END * self._repeats)
        return moves.costs

    def overdue(self) -> np.ndarray:
        return self._steps_left <= 0
