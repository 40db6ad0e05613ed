"""A mission: formulas, their thresholds, and the rule for when an episode is over."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic.monitor import Letter, Monitor, MonitorState
from stl_gym.logic.syntax import Formula

Formulas = str | Formula | Sequence[str | Formula]
Thresholds = float | Sequence[float]


class Mission:
    """What an episode must achieve. `early_end` says how to judge one that ends too soon."""

    def __init__(
        self,
        formula: Formulas,
        threshold: Thresholds,
        horizon: int | None = None,
        definitions: Mapping[str, str] | None = None,
        early_end: str = "hold",
        *,
        dt: float | None = None,
        env_dt: float | None = None,
        time_limit: int | None = None,
    ) -> None:
        self.monitor = Monitor(formula, definitions)
        self.count = len(self.monitor.formulas)
        given: Any = threshold if np.ndim(threshold) else [threshold] * max(self.count, 1)
        self.thresholds = tuple(limits.probability("threshold", value) for value in given)
        if len(self.thresholds) != self.count:
            raise InputError(
                f"Give one threshold for each formula: got {self.count} formula(s) "
                f"and {len(self.thresholds)} threshold(s)."
            )
        self.cost_limits = tuple(1 - value for value in self.thresholds)
        needed = max(self.monitor.horizon, 1)
        self.horizon = needed if horizon is None else limits.whole_number("horizon", horizon, 1)
        if self.horizon < needed:
            raise InputError(f"horizon is {horizon}, but the formula needs {needed} steps.")
        limits.enforce("HORIZON", self.horizon, "the horizon")
        if early_end not in ("hold", "fail"):
            raise InputError(f"early_end must be 'hold' or 'fail', got {early_end!r}.")
        self.early_end = early_end
        self.everything = (1 << self.count) - 1

    @classmethod
    def without_formula(cls, horizon: int) -> Mission:
        """A mission that only counts time, for problems whose constraints are plain costs."""
        return cls([], [], horizon)

    def failures_at_end(self, state: MonitorState, letter: Letter) -> int:
        """The mask of failed formulas, if the episode ends in `state`, which has read `letter`."""
        if self.early_end == "hold":
            while state.failed | state.held != self.everything:
                state = self.monitor.advance(state, letter)
        return self.everything & ~state.held

    def costs(self, failures: np.ndarray) -> np.ndarray:
        """Masks as rows of 0.0 and 1.0."""
        return ((failures[..., None] >> np.arange(self.count)) & 1).astype(float)

    def advance(
        self, state: MonitorState, letter: Letter, ended: bool
    ) -> tuple[MonitorState, bool, dict[str, Any]]:
        """Read one observation: the next state, whether the episode is over, and the costs."""
        after = self.monitor.advance(state, letter)
        over = ended or after.time == self.horizon
        failed = self.failures_at_end(after, letter) if ended else after.failed
        # A failure known at reset is charged on the first step.
        fresh = failed & ~state.failed if state.time > 0 else failed * (after.time > 0)
        costs = np.array([fresh >> i & 1 for i in range(self.count)], float)
        info: dict[str, Any] = {"cost": float(fresh.bit_count()), "costs": costs}
        if over:
            info["is_success"] = not failed
        return after, over, info
