"""The player who sets the multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stl_gym.agents.settings import Settings

# Beyond these a multiplier is 0 or B for all purposes, and could not come back in time.
_LOWEST_LOGIT, _HIGHEST_LOGIT = -25.0, 8.0
_FIRST_STEP, _LEAST_STEP, _LARGEST_STEP = 0.25, 0.05, 1.0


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
    def start(cls, settings: Settings, cost_scale: float, count: int) -> ExponentiatedGradient:
        """`cost_scale` is a typical episode's cost, for each unit of constraint cost."""
        if settings.mixing == "average":  # The paper starts at the centre of the simplex.
            bound = settings.bound or 3 * (count + 1) * cost_scale
            return cls(bound, settings.rate or 2.0, np.zeros(count), np.zeros(count))
        bound = settings.bound or 1000 * count * cost_scale
        first = min(3 * cost_scale, bound / (count + 1))
        logits = np.full(count, np.log(first / (bound - count * first)))
        return cls(bound, settings.rate, logits, np.zeros(count))

    @property
    def multipliers(self) -> np.ndarray:
        weights = np.exp(self.logits)
        return self.bound * weights / (1 + weights.sum())

    def update(self, excess: np.ndarray) -> None:
        """Take the paper's gradient β: each constraint's cost minus its limit."""
        if self.rate is not None:
            self.moves = self.rate * excess
        else:
            steps = np.abs(self.moves) * np.where(self.moves * excess > 0, 1.2, 0.6)
            steps = np.where(self.moves == 0, _FIRST_STEP, steps.clip(_LEAST_STEP, _LARGEST_STEP))
            self.moves = steps * np.sign(excess)
        self.logits = (self.logits + self.moves).clip(_LOWEST_LOGIT, _HIGHEST_LOGIT)

    def within_bound(self, prices: np.ndarray) -> np.ndarray:
        """The multipliers nearest to the direction (objective, *constraints) that B allows."""
        return prices[1:] / max(prices[0], prices[1:].sum() / self.bound, 1e-300)
