"""How far a learner looks ahead, and how long its episodes last, as its training goes on."""

from __future__ import annotations

from stl_gym.agents.deep.scout import Scout
from stl_gym.sampling.simulator import Simulator

_SIGHT_SHARE = 1 / 6  # Of an episode, with a plan that knows only the signals.
_LONG_FIRST_DISCOUNT, _ERRAND_DISCOUNTS = 0.97, (0.9, 0.95)
_FIRST_SPELL = 100  # Steps.
_FULL_SPELLS_FROM = 0.4  # As a share of the training.


def discounts(scout: Scout, simulator: Simulator, shaped: bool) -> tuple[float, float]:
    """The first and the highest. The better the guidance, the less a learner looks ahead."""
    if scout.errands:
        return _ERRAND_DISCOUNTS
    if not shaped:
        return _LONG_FIRST_DISCOUNT if scout.forgiveness else 1.0, 1.0
    sight = 1.0 if scout.knows_dynamics else max(_SIGHT_SHARE * simulator.longest, 1.0)
    return 1 - 1 / sight, 1.0


def longest_spell(scout: Scout, simulator: Simulator, share_done: float) -> float | None:
    """The steps after which a training episode is cut short, at the latest.

    In whole long episodes a beginner would learn to make do where it has strayed or toppled, and
    all copies would show it the same time at once.
    """
    if not scout.trains_in_spells or simulator.lockstep:
        return None
    growth = min(share_done / _FULL_SPELLS_FROM, 1)
    return float(_FIRST_SPELL ** (1 - growth) * (2 * simulator.longest) ** growth)
