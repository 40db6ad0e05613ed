"""The settings of the Lagrangian loop."""

from __future__ import annotations

from dataclasses import dataclass

from stl_gym import limits
from stl_gym.errors import InputError, choices

MIXINGS = ("lp", "single", "average")
# One-sided, this is 93%: most runs truly meet their thresholds, for well under 1% of the cost.
_DEFAULT_MARGIN = 1.5


@dataclass(frozen=True)
class Settings:
    """What is left at None is chosen from the budget and from the costs of random episodes."""

    mixing: str = "lp"
    """With "lp", a small LP weights the responses. "single" takes the cheapest one that meets the
    thresholds alone. "average" is the paper's uniform average."""
    bound: float | None = None
    """The paper's B: the most that the multipliers may sum to."""
    rate: float | None = None
    """The paper's η. Unless the mixing is "average", the default adapts to each constraint."""
    rounds: int | None = None
    """The paper's T, for each call of `learn`."""
    rollouts: int | None = None
    """The paper's N: episodes for each round's Monte Carlo estimate, if the budget allows."""
    confidence: float | None = None
    """If set, aim above the thresholds, and test the final policy on fresh episodes."""
    margin: float | None = None
    """Without `confidence`: the standard errors of its estimate by which the policy aims above the
    thresholds. 0 aims at the edge. The default is 1.5, and 0 with "average" mixing."""

    def __post_init__(self) -> None:
        if self.mixing not in MIXINGS:
            raise InputError(
                f"Unknown mixing {self.mixing!r}. {choices(str(self.mixing), MIXINGS)}"
            )
        for name in ("bound", "rate"):
            if (value := getattr(self, name)) is not None and limits.finite_number(
                name, value
            ) <= 0:
                raise InputError(f"{name} must be positive, got {value!r}.")
        for name in ("rounds", "rollouts"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, limits.whole_number(name, value, 1))
        if self.confidence is not None:
            limits.confidence_level(self.confidence)
        if self.margin is not None and limits.finite_number("margin", self.margin) < 0:
            raise InputError(
                f"margin counts standard errors and cannot be negative, got {self.margin!r}."
            )

    @property
    def standard_errors(self) -> float:
        """`margin`, with its default filled in."""
        if self.margin is not None:
            return self.margin
        return 0.0 if self.mixing == "average" else _DEFAULT_MARGIN
