"""A count of all the steps that missions take in this process, for harnesses to enforce budgets."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from stl_gym.errors import BudgetError


class StepMeter:
    def __init__(self) -> None:
        self.steps = 0
        self.limit = math.inf

    def spend(self, steps: int) -> None:
        if self.steps + steps > self.limit:
            raise BudgetError(f"The budget of {self.limit:,} steps is spent.")
        self.steps += steps

    @contextlib.contextmanager
    def budget(self, limit: float) -> Iterator[None]:
        """Count from zero and refuse steps beyond `limit`. The outer count is restored after."""
        outer = self.steps, self.limit
        self.steps, self.limit = 0, limit
        try:
            yield
        finally:
            self.steps, self.limit = outer


METER = StepMeter()
