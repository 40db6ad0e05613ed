"""Lower bounds on a chance of success that stay valid whenever the sampling stops."""

from __future__ import annotations

import numpy as np

# The bets are these multiples of the best one for the hoped-for chance, which may be well off.
_STAKES = np.array([0.5, 1.0, 2.0])
_LEAST_STAKE, _MOST_STAKE = 1e-3, 0.95  # A stake of 1 loses all at the first failure.
_BISECTIONS = 50


def stakes(threshold: float, hoped: float) -> np.ndarray:
    """The shares of their wealth that three gamblers bet on each episode's success.

    The middle one makes Wald's likelihood ratio of `hoped` against `threshold`.
    """
    best = (hoped - threshold) / max(1 - threshold, 1e-12)
    return (best * _STAKES).clip(_LEAST_STAKE, _MOST_STAKE)


def anytime_bound(successes: int, trials: int, bets: np.ndarray, risk: float) -> float:
    """A bound that is ever too high, at any number of trials, with probability at most `risk`.

    At odds that are fair if the chance is m, the gamblers' mean wealth is a martingale. By Ville's
    inequality it ever reaches 1 / risk with probability at most `risk`. The bound is the
    largest m at which it has.
    """
    lost = (trials - successes) * np.log1p(-bets)
    needed = np.log(len(bets) / risk)
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        chance = (low + high) / 2
        wealth = np.logaddexp.reduce(lost + successes * np.log1p(bets * (1 - chance) / chance))
        low, high = (chance, high) if wealth >= needed else (low, chance)
    return low
