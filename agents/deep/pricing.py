"""The multipliers at which a network is trained, where they differ from the dual player's.

Near the optimal multipliers, giving up is often as good as trying, and a learner that gives up
forgets. The first round's unpriced response stands for giving up in the final mixture.
"""

from __future__ import annotations

import numpy as np

from stl_gym.agents.deep.scout import PlannedOptimum

CEILING = 10.0  # For the guide's search, in multiples of the loop's first multipliers.
_REAL_PROGRESS = 0.2  # Violations less than those of the unpriced response.
_WORTHWHILE = 1.25  # The mission must pay this many times its cost, or a learner drifts off it.
_LEAST_SHARE = 0.02  # Of the largest multiplier, so that one that is needed after all can grow.
_DELICATE = 2.0  # One episode's priced deviation, in multiples of the cost. 0.4 is usual.


def agenda(optimum: PlannedOptimum | None, coached: bool) -> list[np.ndarray]:
    """The multipliers of the rounds after the unpriced one.

    With several constraints the optimum mixes plans that lie on all sides of one point, which
    the dual player's steps would seldom all find. So a coach teaches each of them once.
    """
    if optimum is None or not optimum.multipliers.any():
        return []
    usual = _WORTHWHILE * np.maximum(optimum.multipliers, _LEAST_SHARE * optimum.multipliers.max())
    members = [multipliers for multipliers in optimum.members if multipliers.any()]
    return [usual, *members, usual] if coached and len(usual) > 1 else [usual]


def is_delicate(optimum: PlannedOptimum | None) -> bool:
    """Whether small errors in the probabilities would be dear, as near their highest."""
    if optimum is None:
        return False
    rates = optimum.values[1:].clip(0, 1)
    deviation = optimum.multipliers @ np.sqrt(rates * (1 - rates))
    return bool(deviation > _DELICATE * abs(optimum.values[0]))


def worthwhile(multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Raised until some response beats the first of `values` [response, cost] by a clear margin.

    Only the constraints on which responses make progress are raised. Giving up keeps the others.
    """
    if len(values) < 2:
        return multipliers
    costs, gains = values[1:, 0] - values[0, 0], values[0, 1:] - values[1:, 1:]
    raised = (gains > _REAL_PROGRESS).any(axis=0)
    earned, other = gains @ (multipliers * raised), gains @ (multipliers * ~raised)
    progress = (gains > _REAL_PROGRESS).any(axis=1) & (earned > 0)
    needed = (_WORTHWHILE * costs - other)[progress] / earned[progress]
    return np.where(raised, max(needed.min(), 1.0), 1) * multipliers if len(needed) else multipliers
