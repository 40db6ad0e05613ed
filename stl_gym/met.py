"""The one meaning of "met", for reports, the leaderboard and the docs."""

from __future__ import annotations

from collections.abc import Iterable

TOLERANCE = 0.015
"""How far a probability may fall short. An optimal policy sits exactly on its threshold, so
without this, half of its measurements would miss. A certificate allows no shortfall."""
_ROUNDING = 1e-9


def is_met(probabilities: Iterable[float], thresholds: Iterable[float]) -> bool:
    """Whether each probability, exact or measured on fresh episodes, is within the tolerance."""
    pairs = zip(probabilities, thresholds, strict=True)
    return all(value >= threshold - TOLERANCE - _ROUNDING for value, threshold in pairs)
