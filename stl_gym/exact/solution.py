"""What a solver returns, and what it raises if the thresholds are out of reach."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stl_gym.errors import InfeasibleError
from stl_gym.logic.mission import Mission
from stl_gym.policies import Policy
from stl_gym.support.column_generation import FEASIBLE_WITHIN, Pool

Responder = Callable[[np.ndarray], tuple[Any, np.ndarray]]
"""From the prices of the costs to the cheapest policy and its expected costs."""


@dataclass(frozen=True)
class Solution:
    """An optimum. The sequences have one entry for each constraint."""

    cost: float
    probabilities: tuple[float, ...]
    """One minus the constraint's expected cost: for a formula, the chance that it holds."""
    multipliers: tuple[float, ...]
    policy: Policy
    method: str
    states: int
    """The number of reachable product states."""
    exact: bool = True
    """False for a continuous task, which is solved on a mesh."""
    error: float = 0.0
    """The estimated error of `cost`, if it is not exact."""
    simulated: Any = None
    """If it is not exact: what the policy achieved in simulation."""

    @property
    def constraint_costs(self) -> tuple[float, ...]:
        return tuple(1 - value for value in self.probabilities)

    def gap(self, cost: float) -> float | None:
        """`cost / optimum - 1`, signed so that costlier is positive. None if the optimum is 0."""
        return relative_gap(cost, self.cost)


def relative_gap(cost: float, optimum: float) -> float | None:
    if abs(optimum) < 1e-12:
        return 0.0 if abs(cost) < 1e-12 else None
    return (cost - optimum) / abs(optimum)


def best_alone(best_response: Responder, constraints: int) -> np.ndarray:
    """The best that each constraint can reach when the others are ignored."""
    return 1 - np.array([best_response(row)[1] @ row for row in np.eye(1 + constraints)[1:]])


def infeasible(
    best_response: Responder, cost_limits: np.ndarray, mission: Mission, tolerance: float = 1e-10
) -> InfeasibleError:
    """The error that says what can be reached instead."""
    best, wanted = best_alone(best_response, len(cost_limits)), 1 - cost_limits
    formulas, names, reachable = mission.count, list(mission.budgets.limits), best.tolist()
    lines = []
    for i in np.flatnonzero(best < wanted - FEASIBLE_WITHIN):
        which = f" of constraint {i + 1}" if len(best) > 1 else ""
        if i < formulas:
            digits = next(d for d in range(4, 12) if round(best[i], d) < wanted[i])
            lines.append(
                f"The threshold {wanted[i]:.10g}{which} is unreachable: "
                f"{best[i]:.{digits}f} is the most that any policy achieves."
            )
        else:
            kind, which = (
                ("budget", f" for {names[i - formulas]!r}") if names else ("cost limit", which)
            )
            lines.append(
                f"The {kind} {cost_limits[i]:.10g}{which} is unreachable: "
                f"{1 - best[i]:.6g} is the least."
            )
    if not lines:
        closest = 1 - Pool[Any]().optimise(best_response, cost_limits, tolerance).values[1:]
        for values in (wanted, best, closest):  # The other constraints are told as costs.
            values[formulas:] = 1 - values[formulas:]
        kinds = "thresholds and budgets" if names else "thresholds" if formulas else "cost limits"
        lines.append(
            f"The {kinds} {_listed(wanted)} are jointly unreachable. Each alone can reach "
            f"{_listed(best)}, and together the closest is {_listed(closest)}."
        )
    return InfeasibleError(" ".join(lines), reachable)


def _listed(values: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4f}' for value in values)})"
