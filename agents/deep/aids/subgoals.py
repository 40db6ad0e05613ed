"""A cost for falling behind on the way to the subgoal that is due next.

Each step by which the robot drops further behind the deadline's pace costs a share of the
multiplier, and catching up pays it back. Being ahead earns nothing. So a beginner is led by its
progress, and a robot that keeps the pace sees the Lagrangian alone, and learns to be cheap.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.pace import Pacemaker
from stl_gym.agents.deep.obligations.tracker import Tracker

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

# The share of a subgoal's time that the pace leaves unused: its range, and its change in a round.
_LEAST_SPARE, _MOST_SPARE, _MORE_SPARE, _LESS_SPARE = 0.12, 0.6, 0.06, 0.02
# With a far deadline, the pace is too slow to teach much, and a robot at rest before an obstacle
# needs noise to find the way on. Nearer deadlines get a share of each remedy.
_FAR, _LEAST_SHARE, _FIRST_SPARE, _LASTING_NOISE = 1000, 0.3, 0.45, 0.35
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
        share = float(np.clip(tracker.last_deadline / _FAR, _LEAST_SHARE, 1))
        self.lasting_noise, self._more_spare = share * _LASTING_NOISE, share * _MORE_SPARE
        self._pacemaker = Pacemaker(tracker, share * _FIRST_SPARE)
        self._limits = np.array(tracker.mission.cost_limits[: tracker.mission.count])
        self._prices, self._failures = np.zeros(0), np.full(len(self._limits), np.inf)
        self._is_past_start = False
        self._steps, self._totals = 0, np.zeros(1 + len(self._limits))

    def attach(self, driver: Driver) -> bool:
        # A slow robot would rest before its goal and wait for the noise. A quick one sways in its
        # gait, and would pay for each sway.
        self._pacemaker.start(driver.stream.width, keeps_leads=driver.repeats == 1)
        self._was_broken = np.zeros((driver.stream.width, len(self._limits)), bool)
        return True

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The multipliers fall once the training episodes succeed, so that the cost takes over.

        Those episodes are many, where a round's estimate rests on a few.
        """
        if not (self._steps and self._prices.any()):
            return multipliers
        totals = self._totals * self._horizon / self._steps
        effort, failures = totals[0] - values[0, 0], totals[1:]
        learned = failures <= _LENIENCE * self._limits + 0.01
        stalled, self._failures = failures > _REAL_FALL * self._failures, failures
        missed = values[:, 1 : 1 + len(failures)]
        self._revise_pace(missed, bool(learned.all()), bool(stalled.any()))
        # A high price hides the cost, so it rises only while the failures do not fall.
        factors = np.where(learned, _FALL, np.where(stalled, _RISE, 1))
        prices = np.maximum(self._prices * factors, _WORTHWHILE * effort)
        if effort > 0 and (missed[-1] < 1).all():
            prices = np.minimum(prices, _AMPLE * effort)
        return np.r_[prices, multipliers[len(prices) :]]

    def _revise_pace(self, missed: np.ndarray, learned: bool, stalled: bool) -> None:
        """`missed` [response, formula] are the failures with no noise, which may be slower."""
        spare, under_way = self._pacemaker.spare, (missed < 1).all(axis=1).any()
        if (np.maximum(missed[-1], self._failures) <= self._limits).all():
            spare -= _LESS_SPARE
        elif learned or (stalled and (under_way or self._is_past_start)):
            spare += self._more_spare
        self._pacemaker.spare = float(np.clip(spare, _LEAST_SPARE, _MOST_SPARE))

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        self._prices, self._is_past_start = multipliers[: len(self._limits)], progress > _START
        self._steps, self._totals = 0, np.zeros_like(self._totals)

    def begin_episodes(self, copies: np.ndarray) -> None:
        self._pacemaker.forget(copies)

    def charge(self, moves: Moves) -> np.ndarray:
        step, times = self._tracker.follow(moves), moves.before.clocks[:, 0]
        self._steps += len(times)
        failures = (step.broken & ~self._was_broken) | step.lost  # A lasting one counts once.
        self._totals += np.r_[moves.costs[:, 0].sum(), failures.sum(axis=0)]
        self._was_broken = step.broken
        costs = moves.costs.copy()
        costs[:, 1 : 1 + len(self._limits)] += self._pacemaker.delays(step, times) / self._horizon
        return costs

    def state(self) -> list[Any]:
        pace, prices = self._pacemaker.state(), (self._prices, self._failures)
        return [*pace[:3], *prices, self._steps, self._totals, *pace[3:], self._is_past_start]

    def restore(self, state: list[Any]) -> None:
        self._pacemaker.restore([*state[:3], *state[7:9]])
        self._prices, self._failures, self._steps, self._totals = state[3:7]
        self._is_past_start = any(state[9:])
