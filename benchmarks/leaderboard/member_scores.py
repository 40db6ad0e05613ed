"""Scoring a mixture member by member.

If each episode drew its member, the share that gives up would vary, and a sound mixture would
often seem to miss its threshold: by 0.02 in one of six scores on 200 episodes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stl_gym.evaluation.reports import Report
from stl_gym.policies import Policy

_FEWEST_EPISODES = 20  # For a member, however small its weight.


class Score(NamedTuple):
    cost: float
    probabilities: tuple[float, ...]
    exact: bool
    episodes: int


def score(
    evaluate: Callable[[Any, int | None], Report],
    policy: Any,
    episodes: int | None,
    by_member: bool = True,
) -> Score:
    """The members share the episodes by their weights. With None, the score is exact."""
    members = policy.components() if isinstance(policy, Policy) else []
    members = [(weight, member) for weight, member in members if weight > 0]
    if not (by_member and episodes and len(members) > 1):
        report = evaluate(policy, episodes)
        return Score(report.cost, tuple(report.probabilities), report.exact, report.episodes)
    total: Any = 0.0
    for weight, member in members:
        report = evaluate(member, min(max(round(weight * episodes), _FEWEST_EPISODES), episodes))
        total += weight * np.r_[report.cost, report.probabilities]
    return Score(float(total[0]), tuple(total[1:].tolist()), False, episodes)
