"""The one meaning of "met", for reports, the leaderboard and the docs."""

from __future__ import annotations

from collections.abc import Iterable

TOLERANCE = 0.015
"""How far a probability may fall short and be *near*. An optimal policy sits exactly on its
threshold, so half of its measurements miss, and a ranking must allow for that."""
_ROUNDING = 1e-9


def is_met(probabilities: Iterable[float], thresholds: Iterable[float]) -> bool:
    """Whether each probability, exact or measured, is at least its threshold."""
    pairs = zip(probabilities, thresholds, strict=True)
    return all(value >= threshold - _ROUNDING for value, threshold in pairs)


def is_near(probabilities: Iterable[float], thresholds: Iterable[float]) -> bool:
    """Whether each threshold is met, or missed by at most `TOLERANCE`."""
    return is_met(probabilities, [threshold - TOLERANCE for threshold in thresholds])
