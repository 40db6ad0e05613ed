"""A price that starts low and rises, for long missions that only set limits.

Doing nothing often keeps a limit, and at a high price a beginner learns just that. At a low one it
first learns to move, and is then pressed inside the limit. The share of its steps that may break
the limit falls through the training, and the price rises faster while it is above that share.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.aids.violation_cost import WHOLE_PENALTY, fall_share
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.deep.obligations.tracker import Tracker
from stl_gym.agents.deep.views import FeatureView
from stl_gym.agents.pricing import WORTHWHILE

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

# What a step on the edge pays, in the costs of a typical step: the least, by the training's share.
_RAMP = (0.0, 0.9), np.log([0.045, 0.7])
_HIGHEST = 30.0
_TIGHTENING = 0.4, 1.1  # The shares of the training between which the allowance falls.
_LAST_RESORT = 0.55, 0.8  # Between these, it rises to the highest if no response is half way there.
_FOOTING, _MOST_FALLS = 0.2, 3  # By this share of the training, so many in a horizon are too many.
_HASTE = 5.0  # The rise of the price's logarithm over a whole training, for each unit of excess.
_CHECKED_FROM = 0.8  # The share of the training from which responses must keep the limits.


class PriceRamp(Aid):
    name = "price ramp"

    def __init__(self, tracker: Tracker, surveyed: Moves) -> None:
        self._tracker, mission = tracker, tracker.mission
        self._limits = np.array(mission.cost_limits[: mission.count])
        self._surcharges, self._peaks = np.zeros((2, mission.count))
        self._fall = 0.0
        self._progress = np.zeros(2)  # Before and after the latest round.
        self._steps, self._totals = 0, np.zeros(3 + mission.count)
        self._count(surveyed, np.zeros((1, mission.count)))

    def attach(self, driver: Driver) -> bool:
        self._stream = driver.stream
        return True

    def _count(self, moves: Moves, broken: np.ndarray) -> None:
        costs = moves.costs[:, 0]
        self._steps += len(costs)
        self._totals += np.r_[costs.sum(), np.abs(costs).sum(), moves.ended.sum(), broken.sum(0)]

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        horizon, count = self._tracker.mission.horizon, len(self._limits)
        cost, size, ends, *breaks = horizon * self._totals / max(self._steps, 1)
        if not size:
            return multipliers
        self.cost_size, (before, progress) = size, self._progress
        if before <= _FOOTING < progress and ends > _MOST_FALLS:
            # It lunges and falls. Charged from the start, a fall would keep others from moving.
            self._fall = size * fall_share(horizon)
        self._peaks = np.maximum(self._peaks, breaks)
        allowed = (1 + self._peaks) ** np.interp(progress, _TIGHTENING, (1, 0))
        excess = np.log((1 + np.array(breaks)) / (1 + allowed)).clip(0, 2)
        # With no noise, a response may keep the limits where training fails.
        if progress > _CHECKED_FROM:
            excess = np.where(values[-1, 1 : 1 + count] > self._limits, np.maximum(excess, 1), 0)
            if excess.any():
                self._hide_failures()
        self._surcharges += _HASTE * (progress - before) * excess
        weights = np.exp(np.interp(progress, *_RAMP) + self._surcharges)
        if not (values[1:, 1 : 1 + count] <= (1 + self._limits) / 2).all(axis=1).any():
            if progress >= _LAST_RESORT[0]:
                self._hide_failures()
            weights *= np.maximum(_HIGHEST / weights, 1) ** np.interp(
                progress, _LAST_RESORT, (0, 1)
            )
        prices = np.minimum(weights, _HIGHEST) * WHOLE_PENALTY * size
        if ends:  # An early end must not be the cheap way out.
            prices = np.maximum(prices, WORTHWHILE * cost)
        return np.r_[prices, multipliers[count:]]

    def _hide_failures(self) -> None:
        """A learner that always fails may keep a limit only once a flag says that it has failed."""
        if isinstance(view := self._stream.view, FeatureView):
            self._stream.view = view.pinning(self._tracker.mission.monitor.failure_flags)

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        self._progress = np.array([min(self._progress[1], progress), progress])
        if steps:
            self._steps, self._totals = 0, np.zeros_like(self._totals)

    def charge(self, moves: Moves) -> np.ndarray:
        step = self._tracker.follow(moves)
        self._count(moves, step.broken)
        if not self._fall:
            return moves.costs
        costs = moves.costs.copy()
        costs[:, 0] += self._fall * step.lost.any(axis=1)
        return costs

    def state(self) -> list[Any]:
        arrays = self._surcharges, self._peaks, self._progress, self._totals
        return [self._steps, self._fall, *arrays]

    def restore(self, state: list[Any]) -> None:
        self._steps, self._fall, *arrays = state
        self._surcharges, self._peaks, self._progress, self._totals = map(np.copy, arrays)
