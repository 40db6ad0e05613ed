"""What a run reports: each round, and whether the final policy meets its thresholds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

_MISSED_CERTIFICATES = 0.02


@dataclass(frozen=True)
class Round:
    """One round's multipliers, and the estimate of the response to them, if an episode ended."""

    round: int
    steps: int
    multipliers: tuple[float, ...]
    cost: float | None
    probabilities: tuple[float, ...] | None

    def flat(self) -> dict[str, float | None]:
        """One number for each column."""
        row: dict[str, float | None] = {"round": self.round, "steps": self.steps, "cost": self.cost}
        for i, multiplier in enumerate(self.multipliers):
            row[f"multiplier_{i + 1}"] = multiplier
            row[f"probability_{i + 1}"] = self.probabilities[i] if self.probabilities else None
        return row


@dataclass(frozen=True)
class Outcome:
    """The agent's own account of its policy, from samples. Sequences follow the constraints."""

    cost: float | None
    probabilities: tuple[float, ...] | None
    met: bool
    """Whether the estimates meet the thresholds."""
    message: str
    cause: str | None = None
    """If not met or not certified: "budget", "bound", "unreachable" or "interrupted"."""
    lower_bounds: tuple[float, ...] | None = None
    """With `confidence`: bounds on the probabilities, valid together at that confidence."""
    certified: tuple[bool, ...] | None = None
    episodes: int = 0
    """The number of fresh episodes behind the bounds."""


def certifiable_limits(
    cost_limits: np.ndarray, confidence: float, tests: int, estimates: int
) -> np.ndarray:
    """The violation rates to aim at, so that the certificate nearly always succeeds.

    The margin covers the width of the bound after `tests` episodes, the luck of those episodes,
    and the error of the weights, which were fitted on about `estimates` episodes.
    """
    count, tests, estimates = len(cost_limits), max(tests, 1), max(estimates, 1)
    width = NormalDist().inv_cdf(1 - (1 - confidence) / count) / np.sqrt(tests)
    luck = NormalDist().inv_cdf(1 - _MISSED_CERTIFICATES / count) * np.sqrt(
        1 / tests + 1 / estimates
    )
    rates = cost_limits.clip(0, 1)
    margins = (width + luck) * np.sqrt(rates * (1 - rates)) + 1 / tests
    return np.where(cost_limits < 1, np.maximum(cost_limits - margins, 0), cost_limits)


def likely_cause(
    history: Sequence[Round], bound: float, bound_is_low: bool, missed: np.ndarray
) -> tuple[str, str]:
    """Why the constraints marked in `missed` were not met, and what to do about it."""
    rounds = [one for one in history if one.probabilities is not None]
    budget = "budget", "The likely cause is the budget: train for more steps."
    if not rounds or max(sum(one.multipliers) for one in rounds) < 0.8 * bound:
        return budget
    if bound_is_low:
        return (
            "bound",
            f"The likely cause is the bound B = {bound:.4g}, which the multipliers reached: "
            "raise it.",
        )
    late = np.array([one.probabilities for one in rounds[len(rounds) // 2 :]])[:, missed].sum(
        axis=1
    )
    first, second = late[: len(late) // 2], late[len(late) // 2 :]
    if len(late) < 4 or late.max() < 0.01 or second.mean() > first.mean() + 0.02:
        return budget
    return "unreachable", (
        "The thresholds are likely unreachable: the responses stopped improving, although the "
        "penalty dwarfed the cost. Lower them, or check with stl_gym.solve."
    )
