"""The multipliers at which a network is trained, where they differ from the dual player's.

Near the optimal multipliers, giving up is often as good as trying, and a learner that gives up
forgets. The first round's unpriced response stands for giving up in the final mixture.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stl_gym.agents.deep.planners.potential import Planner
from stl_gym.support.column_generation import Pool

_CEILING = 10.0  # For the planner's search, in multiples of the loop's first multipliers.
_SAFE_SHARE = 0.1  # Of the ceiling: the search's first guess.
_PRICE_TOLERANCE, _MOST_PLANS, _MOST_IN_ALL = 3e-3, 4, 40  # The second grows with the constraints.
_REAL_PROGRESS = 0.2  # Violations less than those of the unpriced response.
WORTHWHILE = 1.25  # The mission must pay this many times its cost, or a learner drifts off it.
_LEAST_SHARE = 0.02  # Of the largest multiplier, so that one that is needed after all can grow.
_DELICATE = 2.0  # One episode's priced deviation, in multiples of the cost. 0.4 is usual.


class PlannedOptimum(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    members: list[np.ndarray]
    """The multipliers for which each plan of the mixture was made."""


def planned_optimum(
    planner: Planner | None, cost_limits: np.ndarray, first_multipliers: np.ndarray
) -> PlannedOptimum | None:
    """The best mixture of the planner's plans, if it meets the limits at bearable multipliers."""
    if not (planner and planner.knows_dynamics):
        return None
    ceiling, pool = _CEILING * first_multipliers, Pool[np.ndarray]()

    def respond(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        multipliers = prices[1:] / max(prices[0], (prices[1:] / ceiling).max())
        return multipliers, planner.forecast(multipliers)

    for share in (0, _SAFE_SHARE):
        pool.add(share * ceiling, planner.forecast(share * ceiling))
    most = min(_MOST_PLANS * len(ceiling) ** 2, _MOST_IN_ALL)
    mixture = pool.optimise(respond, cost_limits, _PRICE_TOLERANCE, most)
    members = pool.support(mixture.weights)[0]
    return PlannedOptimum(mixture.prices[1:], mixture.values, members) if mixture.feasible else None


def agenda(optimum: PlannedOptimum | None, imitates: bool) -> list[np.ndarray]:
    """The multipliers of the rounds after the unpriced one.

    With several constraints the optimum mixes plans that lie on all sides of one point, which
    the dual player's steps would seldom all find. So each of them is imitated once.
    """
    if optimum is None or not optimum.multipliers.any():
        return []
    usual = WORTHWHILE * np.maximum(optimum.multipliers, _LEAST_SHARE * optimum.multipliers.max())
    members = [multipliers for multipliers in optimum.members if multipliers.any()]
    return [usual, *members, usual] if imitates and len(usual) > 1 else [usual]


def is_delicate(optimum: PlannedOptimum | None) -> bool:
    """Whether small errors in the probabilities would be dear, as near their highest."""
    if optimum is None:
        return False
    rates = optimum.values[1:].clip(0, 1)
    deviation = optimum.multipliers @ np.sqrt(rates * (1 - rates))
    return bool(deviation > _DELICATE * abs(optimum.values[0]))


def worthwhile(
    multipliers: np.ndarray, values: np.ndarray, worth: float = WORTHWHILE
) -> np.ndarray:
    """Raised until some response beats the first of `values` [response, cost] `worth` times over.

    Only the constraints on which responses make progress are raised. Giving up keeps the others.
    """
    if len(values) < 2:
        return multipliers
    costs, gains = values[1:, 0] - values[0, 0], values[0, 1:] - values[1:, 1:]
    raised = (gains > _REAL_PROGRESS).any(axis=0)
    earned, other = gains @ (multipliers * raised), gains @ (multipliers * ~raised)
    progress = (gains > _REAL_PROGRESS).any(axis=1) & (earned > 0)
    needed = (worth * costs - other)[progress] / earned[progress]
    return np.where(raised, max(needed.min(), 1.0), 1) * multipliers if len(needed) else multipliers
