"""A mission: formulas, their thresholds, budgets, and the rule for when an episode is over."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.errors import FormulaWarning, InputError
from stl_gym.logic.budgets import Budgets
from stl_gym.logic.collapse import empty_windows
from stl_gym.logic.monitor import Formulas, Letter, Monitor, MonitorState

__all__ = ["Formulas", "Mission", "Thresholds"]

Thresholds = float | Sequence[float]


class Mission:
    """What an episode must achieve. `early_end` says how to judge one that ends too soon.

    With `dt`, bare bounds are seconds; without it, those with a unit use `env_dt`. `time_limit` is
    the default horizon of unbounded formulas.

    Attributes:
        count: the number of formulas. The methods here give the costs of those alone.
        cost_limits: one for each formula, and then one for each of the `budgets`.
    """

    budgets = Budgets()  # For missions that were pickled without any.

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
        budgets: Mapping[str, float] | None = None,
    ) -> None:
        if horizon is not None:
            horizon = limits.whole_number("horizon", horizon, 1)
        self.monitor = Monitor(
            formula, definitions, dt=dt, env_dt=env_dt, horizon=horizon, time_limit=time_limit
        )
        self.count = len(self.monitor.formulas)
        given: Any = threshold if np.ndim(threshold) else [threshold] * max(self.count, 1)
        self.thresholds = tuple(limits.probability("threshold", value) for value in given)
        if len(self.thresholds) != self.count:
            raise InputError(
                f"Give one threshold for each formula: got {self.count} formula(s) "
                f"and {len(self.thresholds)} threshold(s)."
            )
        self.budgets = Budgets(budgets, definitions)
        self.cost_limits = (
            *(1 - value for value in self.thresholds),
            *self.budgets.limits.values(),
        )
        if self.monitor.unbounded and self.monitor.end is None:
            raise InputError(
                "An operator without a bound runs to the end of the episode, and there is no time "
                "limit to say when that is. Give a horizon, or a bound as in G[0,100]."
            )
        self.horizon = self.monitor.end or max(self.monitor.horizon, 1)
        limits.enforce("HORIZON", self.horizon, "the horizon")
        for one in self.monitor.formulas:
            for note in empty_windows(one, self.horizon):
                warnings.warn(note, FormulaWarning, stacklevel=2)
        if early_end not in ("hold", "fail"):
            raise InputError(f"early_end must be 'hold' or 'fail', got {early_end!r}.")
        self.early_end = early_end
        self.everything = (1 << self.count) - 1

    @classmethod
    def without_formula(cls, horizon: int) -> Mission:
        """A mission that only counts time, for problems whose constraints are plain costs."""
        return cls([], [], horizon)

    def over(self, signals: Mapping[str, Any]) -> Mission:
        """The mission in a world whose signals take only these values.

        There, flags can hold what `x[t-1]` needs, so that a state and the flags say everything.
        """
        monitor = self.monitor.over(signals)
        if monitor is self.monitor:
            return self
        mission = copy.copy(self)
        mission.monitor = monitor
        return mission

    def failures_at_end(
        self, state: MonitorState, letter: Letter, then: Iterable[Letter] = ()
    ) -> int:
        """The mask of failed formulas, if the episode ends in `state`, which has read `letter`.

        Held values give the same letter again, unless a signal is read at an earlier time. `then`
        has the letters that follow in that case, of which the last repeats.
        """
        if self.early_end != "hold":
            return self.everything & ~state.held
        for letter in then:
            state = self.monitor.advance(state, letter)
        return self.everything & ~self.monitor.settled(state, letter)

    def failures_at_end_many(
        self, times: np.ndarray, flags: np.ndarray, letters: np.ndarray
    ) -> np.ndarray:
        """`failures_at_end` for copies with flags [flag, copy] and letters [atom, copy]."""
        failed, held = self.monitor.verdicts(times, flags)
        if self.early_end == "hold" and len(held := np.array(held)):
            rows = map(tuple, flags.T.tolist())
            states = zip(times.tolist(), rows, failed.tolist(), held.tolist(), strict=True)
            last = map(tuple, letters.T.tolist())
            held[:] = list(map(self.monitor.settled, map(MonitorState._make, states), last))
        return self.everything & ~held

    def costs(self, failures: np.ndarray) -> np.ndarray:
        """Masks as rows of 0.0 and 1.0."""
        return ((failures[..., None] >> np.arange(self.count)) & 1).astype(float)

    def advance(
        self, state: MonitorState, letter: Letter, ended: bool, then: Iterable[Letter] = ()
    ) -> tuple[MonitorState, bool, dict[str, Any]]:
        """Read one observation: the next state, whether the episode is over, and the costs."""
        after = self.monitor.advance(state, letter)
        over = ended or after.time == self.horizon
        failed = self.failures_at_end(after, letter, then) if ended else after.failed
        # A failure known at reset is charged on the first step.
        fresh = failed & ~state.failed if state.time > 0 else failed * (after.time > 0)
        costs = np.array([fresh >> i & 1 for i in range(self.count)], float)
        info: dict[str, Any] = {"cost": float(fresh.bit_count()), "costs": costs}
        info["formulas_held"] = self.everything & ~failed if ended else after.held
        if over:
            info["is_success"] = not failed
        return after, over, info
