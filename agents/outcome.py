"""What a run reports: each round, and whether the final policy meets its thresholds."""

from __future__ import annotations

from dataclasses import dataclass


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
    """Whether the estimates meet the thresholds. Only a certificate is a guarantee."""
    message: str
    cause: str | None = None
    """If not met or not certified: "budget", "bound", "unreachable" or "interrupted"."""
    lower_bounds: tuple[float, ...] | None = None
    """With `confidence`: bounds on the probabilities, valid together at that confidence."""
    certified: tuple[bool, ...] | None = None
    episodes: int = 0
    """The number of fresh episodes behind the bounds."""
    errors: tuple[float, ...] | None = None
    """The standard errors of the probabilities."""
    held_shares: tuple[float, ...] | None = None
    """The share of each formula's successes that rest on signals held after an early end."""
    method: str | None = None
    """What did the work, such as "ppo + mesh plan + imitation"."""
