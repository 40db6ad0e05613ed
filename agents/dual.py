"""The player who sets the multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stl_gym.agents.settings import Settings

# Beyond these a multiplier is 0 or B for all purposes, and could not come back in time.
_LOWEST_LOGIT, _HIGHEST_LOGIT = -25.0, 8.0
# Steps of a multiplier's logarithm. Growth times shrinkage is under 1, so a zigzag dies down.
_FIRST_STEP, _LEAST_STEP, _LARGEST_STEP = 0.25, 0.05, 1.0
_GROWTH, _SHRINKAGE = 1.2, 0.6
# An excess of this many standard errors earns a whole step. By its sign alone, estimates from a few
# episodes would settle where the median meets the limit, and not the mean.
_CLEAR_EXCESS = 1.5
# In typical episode costs. At the first multiplier, success is worth its cost on most tasks. The
# default bound is there only to keep the multipliers finite.
FIRST_MULTIPLIER, _LOOSE_BOUND = 3, 1000
_AVERAGE_RATE = 2.0


@dataclass
class ExponentiatedGradient:
    """Multipliers on the paper's simplex: k of them and one slack entry, summing to `bound`.

    The state is their logarithm, relative to the slack's. With no `rate`, each constraint's rate
    is set anew in each round, so that its logarithm moves by a step that grows while the
    direction stays and shrinks when it turns. That homes in on the multiplier at which the
    response crosses the limit, whatever the scale of the costs.
    """

    bound: float
    rate: float | None
    logits: np.ndarray
    moves: np.ndarray

    @classmethod
    def start(
        cls, settings: Settings, cost_scale: float | np.ndarray, count: int
    ) -> ExponentiatedGradient:
        """`cost_scale` is a typical episode's cost, for each unit of a constraint's cost."""
        scales = np.broadcast_to(cost_scale, count)
        if settings.mixing == "average":  # The paper starts at the centre of the simplex.
            bound = settings.bound or FIRST_MULTIPLIER * (count + 1) * float(scales.mean())
            return cls(bound, settings.rate or _AVERAGE_RATE, np.zeros(count), np.zeros(count))
        bound = settings.bound or _LOOSE_BOUND * float(scales.sum())
        first = np.minimum(FIRST_MULTIPLIER * scales, bound / (count + 1))
        return cls(bound, settings.rate, np.log(first / (bound - first.sum())), np.zeros(count))

    @property
    def multipliers(self) -> np.ndarray:
        weights = np.exp(self.logits)
        return self.bound * weights / (1 + weights.sum())

    def update(self, excess: np.ndarray, noise: np.ndarray | float = 0.0) -> None:
        """Take the paper's gradient β: the constraints' costs less their limits, within `noise`."""
        if self.rate is not None:
            change = self.moves = self.rate * excess
        else:
            last = np.where(self.moves == 0, _FIRST_STEP, np.abs(self.moves))
            steps = last * np.where(self.moves * excess > 0, _GROWTH, _SHRINKAGE)
            steps = np.where(self.moves == 0, _FIRST_STEP, steps.clip(_LEAST_STEP, _LARGEST_STEP))
            self.moves = steps * np.sign(excess)
            strength = excess / np.maximum(np.abs(excess), _CLEAR_EXCESS * noise + 1e-300)
            # A step that depends on a noisy sign would bring the median back.
            change = np.where(np.greater(noise, 0), last, steps) * strength
        self.logits = (self.logits + change).clip(_LOWEST_LOGIT, _HIGHEST_LOGIT)

    def move_to(self, multipliers: np.ndarray) -> None:
        """Go on from other multipliers, or from the nearest that B allows."""
        shares = self.within_bound(np.r_[1.0, multipliers]) / self.bound
        slack = max(1 - shares.sum(), np.exp(-_HIGHEST_LOGIT))
        self.logits = np.log(np.maximum(shares / slack, np.exp(_LOWEST_LOGIT)))

    def within_bound(self, prices: np.ndarray) -> np.ndarray:
        """The multipliers nearest to the direction (objective, *constraints) that B allows."""
        return prices[1:] / max(prices[0], prices[1:].sum() / self.bound, 1e-300)
