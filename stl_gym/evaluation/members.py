"""The members of a mixture, of which one is drawn for each episode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_GIVING_UP = 0.2  # A member that reaches less than this share of a threshold is not trying.


class Member(NamedTuple):
    """`probabilities` is 1 minus each constraint's expected cost."""

    weight: float
    cost: float
    probabilities: tuple[float, ...]


def members_of(
    weights: Sequence[float] | np.ndarray, values: Sequence[np.ndarray] | np.ndarray
) -> tuple[Member, ...]:
    """Those with weight, the heaviest first. `values` is [member, cost]."""
    pairs = sorted(zip(weights, values, strict=True), key=lambda pair: -pair[0])
    return tuple(
        Member(float(weight), float(own[0]) + 0.0, tuple((1 - own[1:]).tolist()))
        for weight, own in pairs
        if weight > 0
    )


def giving_up_note(members: Sequence[Member], thresholds: Sequence[float]) -> str:
    """What to tell the user if some members do not try for a formula, or "".

    `thresholds` are those of the formulas.
    """
    if len(members) < 2:
        return ""
    chances = np.array([member.probabilities[: len(thresholds)] for member in members])
    idle = chances < _GIVING_UP * np.array(thresholds)
    idle &= ~idle.all(axis=0)  # If none succeeds, none has chosen not to.
    share = np.array([member.weight for member in members]) @ idle.any(axis=1)
    if share < 0.0005:  # It would read as 0.0%.
        return ""
    return (
        f"In {share:.1%} of episodes the policy gives up on a formula on purpose, since that is "
        'cheaper. With mixing="single" it always tries.'
    )
