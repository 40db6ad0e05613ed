"""The settings of the Lagrangian loop."""

from __future__ import annotations

from dataclasses import dataclass

from stl_gym import limits
from stl_gym.errors import InputError, choices

MIXINGS = ("lp", "average")


@dataclass(frozen=True)
class Settings:
    """What is left at None is chosen from the budget and from the costs of random episodes."""

    mixing: str = "lp"
    """With "lp", a small LP weights the responses. "average" is the paper's uniform average."""
    bound: float | None = None
    """The paper's B: the most that the multipliers may sum to."""
    rate: float | None = None
    """The paper's η. With "lp" mixing, the default adapts to each constraint."""
    rounds: int | None = None
    """The paper's T, for each call of `learn`."""
    rollouts: int | None = None
    """The paper's N: episodes for each round's Monte Carlo estimate, if the budget allows."""
    confidence: float | None = None
    """If set, aim above the thresholds, and test the final policy on fresh episodes."""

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
