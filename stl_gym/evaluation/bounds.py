"""Lower bounds on the mean of independent scores that lie between 0 and 1."""

from __future__ import annotations

from typing import Any

import numpy as np

# The bets are these multiples of the best one for the hoped-for chance, which may be well off.
_STAKES = np.array([0.5, 1.0, 2.0])
_LEAST_STAKE, _MOST_STAKE = 1e-3, 0.95  # A stake of 1 loses all at the first failure.
ANY_STAKES = _MOST_STAKE / 2.0 ** np.arange(8)
"""For scores of unknown spread. One of them is near the best."""
_BISECTIONS = 50
_LEVELS = 2048  # A score's shortfall is rounded up by at most a thousandth of itself.


def clopper_pearson(successes: Any, trials: int, risk: float) -> np.ndarray:
    """Lower bounds on chances of success, each too high with probability at most `risk`."""
    from scipy.special import betaincinv

    hits = np.asarray(successes)
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, risk), 0.0)


def stakes(threshold: float, hoped: float) -> np.ndarray:
    """The shares of their wealth that three gamblers bet on each episode's success.

    The middle one makes Wald's likelihood ratio of `hoped` against `threshold`.
    """
    best = (hoped - threshold) / max(1 - threshold, 1e-12)
    return (best * _STAKES).clip(_LEAST_STAKE, _MOST_STAKE)


def betting_bound(scores: np.ndarray, bets: np.ndarray, risk: float) -> float:
    """A bound that is ever too high, at any number of scores, with probability at most `risk`.

    At odds that are fair if the mean is m, the gamblers' mean wealth is a martingale. By Ville's
    inequality it ever reaches 1 / risk with probability at most `risk`. The bound is the
    largest m at which it has (Waudby-Smith and Ramdas, 2024).
    """
    fractions, powers = np.frexp(1 - scores)
    shortfalls = np.ldexp(np.ceil(fractions * _LEVELS) / _LEVELS, powers)
    levels, counts = np.unique(1 - shortfalls, return_counts=True)
    return _fair_mean(levels, counts, bets, risk)


def anytime_bound(successes: int, trials: int, bets: np.ndarray, risk: float) -> float:
    """`betting_bound` for scores of 0 and 1."""
    return _fair_mean(np.array([0.0, 1.0]), np.array([trials - successes, successes]), bets, risk)


def _fair_mean(levels: np.ndarray, counts: np.ndarray, bets: np.ndarray, risk: float) -> float:
    needed = np.log(len(bets) / risk)
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        mean = (low + high) / 2
        wealth = np.logaddexp.reduce(np.log1p(np.outer(bets, levels / mean - 1)) @ counts)
        low, high = (mean, high) if wealth >= needed else (low, mean)
    return low
