"""A small cost for each step that breaks a formula, in place of one large one.

A penalty worth a whole episode drowns the rewards of a critic that looks a hundred steps ahead,
and after it the rest of the episode teaches nothing. Near misses pay a part, so that the critic
finds the edge without having to cross it.
"""

from __future__ import annotations

import numpy as np

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.tracker import Tracker

_WHOLE_PENALTY = 0.1  # Breaking the formula for this share of an episode costs the multiplier.
_NEAR = 0.05  # The reach of a near miss, as a share of its margin's spread.
_FIRST_DISCOUNT = 0.97
_HIGHEST_PRICE = 3.0  # Times the first multiplier, or the latest cost.


class ViolationCost(Aid):
    name, rewrites_costs = "violation cost", True

    def __init__(self, tracker: Tracker, may_fall: bool) -> None:
        self._tracker, horizon = tracker, tracker.mission.horizon
        self._share = min(1 / (_WHOLE_PENALTY * horizon), 1)
        # An early end must cost more than all that the learner can see ahead.
        self._fall = min(LONG_HORIZON / horizon, 1)
        self._first: np.ndarray | None = None
        if horizon > LONG_HORIZON and not may_fall:  # A fall has to be seen coming.
            self.discounts = _FIRST_DISCOUNT, 1.0

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A beginner fails at any price. A huge one would only make it freeze."""
        if self._first is None:
            self._first = multipliers
        ceiling = _HIGHEST_PRICE * np.maximum(self._first, np.abs(values[-1:, 0]).sum())
        ceiling[self._tracker.mission.count :] = np.inf
        return np.asarray(np.minimum(multipliers, ceiling))

    def charge(self, moves: Moves) -> np.ndarray:
        step, costs = self._tracker.follow(moves), moves.costs.copy()
        failures = step.failures
        charges = np.logaddexp2(0, -step.clearances / (_NEAR * np.log(2)))  # 1 on the edge.
        charges = np.log2(1 + charges)  # A far stray would drown all else.
        charges = self._share * np.maximum(charges, np.maximum(step.broken, failures))
        falls = moves.ended[:, None] & (step.lost | (failures > 0))
        charges = np.where(falls, np.maximum(self._fall, charges), charges)
        costs[:, 1 : 1 + len(failures.T)] += charges - failures
        return costs

    def state(self) -> np.ndarray | None:
        return self._first

    def restore(self, state: np.ndarray | None) -> None:
        self._first = state
