"""A count of the steps of an environment and its copies, for harnesses to enforce budgets."""

from __future__ import annotations

import math
from typing import Any, Self

from stl_gym.errors import BudgetError


class StepMeter:
    """Given to an environment as `meter`. Copies of the environment share it."""

    def __init__(self, limit: float = math.inf) -> None:
        self.steps, self.limit = 0, limit

    def spend(self, steps: int) -> None:
        if self.steps + steps > self.limit:
            raise BudgetError(f"The budget of {self.limit:,} steps is spent.")
        self.steps += steps

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
