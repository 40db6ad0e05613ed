"""The constraints of a problem: its formulas first, and then any budgets or plain costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stl_gym.errors import InputError

CostRange = Sequence[float] | Sequence[Sequence[float] | None] | None
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Constraints:
    limits: np.ndarray
    """The most that each one's expected cost may be. For a formula, 1 - threshold."""
    formulas: int
    ranges: np.ndarray
    """[constraint, (low, high)]: what one episode's cost can add up to, or NaN if unknown."""

    @classmethod
    def of(cls, limits: np.ndarray, holder: Any, declared: CostRange) -> Constraints:
        """A declared range goes before the one that the holder's known model gives."""
        formulas = holder.mission.count if holder else 0
        count = len(limits) - formulas
        known = holder.cost_ranges() if holder and count else [None] * count
        pairs = zip(_listed(declared, count, formulas), known, strict=True)
        graded = [given or modelled or (np.nan, np.nan) for given, modelled in pairs]
        return cls(limits, formulas, np.array([(0.0, 1.0)] * formulas + graded).reshape(-1, 2))

    @property
    def graded(self) -> np.ndarray:
        """Which are no formulas, so that an episode's cost can be any number."""
        return np.arange(len(self.limits)) >= self.formulas

    @property
    def unbounded(self) -> np.ndarray:
        """Which have no known range. No sample can bound the mean of such a cost."""
        return np.isnan(self.ranges[:, 0])

    @property
    def provable(self) -> np.ndarray:
        """Which limits enough episodes could show to hold. A threshold of 1 is not among them."""
        return self.limits > self.ranges[:, 0]

    @property
    def widest_spreads(self) -> np.ndarray:
        """The largest standard deviation of an episode's cost, if its mean is at the limit."""
        low, high = self.ranges.T
        return np.sqrt(((self.limits - low) * (high - self.limits)).clip(0))

    def settled(self, account: np.ndarray, charged: np.ndarray) -> np.ndarray:
        """Episodes' costs, from the mission's account of them and from what their steps showed.

        Where the account is silent, a formula has failed, and a plain cost is the steps' sum.
        """
        return np.where(np.isnan(account), np.where(self.graded, charged, 1.0), account)

    def require_in_range(self, totals: np.ndarray) -> None:
        """`totals` is [episode, constraint]."""
        if self.formulas == len(self.limits):
            return
        low, high = self.ranges.T
        slack = _ROUNDING * (1 + np.abs(self.ranges).max(axis=1))
        outside = self.graded & ((totals < low - slack) | (totals > high + slack))
        for episode, number in np.argwhere(outside)[:1]:
            raise InputError(
                f"An episode's cost of constraint {number + 1} added up to "
                f"{totals[episode, number]:g}, outside its cost_range ({low[number]:g}, "
                f"{high[number]:g}). The range is for the sum over a whole episode."
            )


def _listed(declared: Any, count: int, formulas: int) -> list[tuple[float, float] | None]:
    if declared is None:
        return [None] * count
    wanted = (
        "cost_range must be (low, high), finite and with low < high, or a list with such a pair "
        f"for each of the {count} budget(s) or plain cost(s); got {declared!r}."
    )
    try:
        pairs = [declared] * count if np.isscalar(declared[0]) else list(declared)
        pairs = pairs[formulas:] if len(pairs) == formulas + count else pairs
        found = [None if pair is None else tuple(map(float, pair)) for pair in pairs]
        if len(found) == count and all(
            -np.inf < low < high < np.inf for low, high in filter(None, found)
        ):
            return [(pair[0], pair[1]) if pair else None for pair in found]
    except (LookupError, TypeError, ValueError):
        pass
    raise InputError(wanted)
