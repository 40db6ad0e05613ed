"""What a run reports: each round, and whether the final policy meets its thresholds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from stl_gym.evaluation.members import Member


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
    """The agent's estimates for its policy. Sequences have one entry for each constraint."""

    cost: float | None
    """The mean cost of an episode: minus the return."""
    probabilities: tuple[float, ...] | None
    met: bool
    """Whether the estimates meet the thresholds. Only a certificate is a guarantee."""
    message: str
    """The result in words."""
    cause: str | None = None
    """If not met or not certified: "budget", "bound", "stalled", "unreachable" (only on proof),
    "threshold", "range", "interrupted" or "changed"."""
    lower_bounds: tuple[float, ...] | None = None
    """With `confidence`: bounds on the probabilities, valid together at that confidence."""
    certified: tuple[bool, ...] | None = None
    """With `confidence`: whether each bound reaches its threshold."""
    episodes: int = 0
    """The number of fresh episodes behind the bounds."""
    errors: tuple[float, ...] | None = None
    """The standard errors of the probabilities."""
    held_shares: tuple[float, ...] | None = None
    """The share of each formula's successes that rest on signals held after an early end."""
    method: str | None = None
    """What did the work, such as "ppo + mesh plan + imitation"."""
    members: tuple[Member, ...] = ()
    """The responses that the policy mixes, by estimate."""
    mixed_cost: float | None = None
    """With "single" mixing: the estimated cost of the best mixture, for comparison."""

    @property
    def expected_return(self) -> float | None:
        """Minus `cost`."""
        return None if self.cost is None else 0.0 - self.cost

    @property
    def constraint_costs(self) -> tuple[float, ...] | None:
        """Each constraint's expected cost: for a budget, what is spent."""
        return self.probabilities and tuple(1 - value for value in self.probabilities)

    @property
    def cost_bounds(self) -> tuple[float, ...] | None:
        """`lower_bounds`, as upper bounds on `constraint_costs`."""
        return self.lower_bounds and tuple(1 - value for value in self.lower_bounds)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"members": [member._asdict() for member in self.members]}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Outcome:
        members = [Member(**tupled(member)) for member in fields.get("members", ())]
        return cls(**tupled(fields | {"members": members}))


def tupled(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(one) if isinstance(one, list) else one for key, one in fields.items()}
