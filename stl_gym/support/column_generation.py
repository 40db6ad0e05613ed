"""The best mixture of given policies, and column generation, which asks for the right ones.

A policy enters as its *values*: the expected objective cost, then each constraint's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import highspy
import numpy as np

from stl_gym.errors import SolverError

Response = TypeVar("Response")
FEASIBLE_WITHIN = 1e-9


class Mixture(NamedTuple):
    """If the limits cannot be met, this is the cheapest of the mixtures that come closest."""

    weights: np.ndarray
    values: np.ndarray
    feasible: bool
    prices: np.ndarray
    """What a policy must be cheap in to help: (1, multipliers), or (0, ...) while infeasible."""


def _minimise(
    objective: np.ndarray, rows: np.ndarray, bounds: np.ndarray, simplex: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best x >= 0 with rows @ x <= bounds and sum(x[:simplex]) == 1, and the duals."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("small_matrix_value", 1e-12)
    for kind in ("primal", "dual"):
        solver.setOptionValue(f"{kind}_feasibility_tolerance", 1e-10)
    count, columns = len(objective), np.arange(len(objective), dtype=np.int32)
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, columns, objective)
    for row, bound in zip(rows, bounds, strict=True):
        solver.addRow(-np.inf, bound, count, columns, np.ascontiguousarray(row))
    solver.addRow(1, 1, simplex, columns[:simplex], np.ones(simplex))
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        status = solver.modelStatusToString(solver.getModelStatus())
        raise SolverError(f"The LP that mixes policies ended with the status {status!r}.")
    solution = solver.getSolution()
    return np.maximum(solution.col_value, 0), np.maximum(np.negative(solution.row_dual[:-1]), 0)


def best_mixture(values: np.ndarray, cost_limits: np.ndarray) -> Mixture:
    """The cheapest weights for the rows of `values` whose mean keeps within the limits."""
    count, constraints = len(values), len(cost_limits)
    rows = values[:, 1:].T
    with_slack = np.hstack([rows, -np.eye(constraints)])
    excess = np.r_[np.zeros(count), np.ones(constraints)]
    closest, shortage_prices = _minimise(excess, with_slack, cost_limits, count)
    reached = rows @ (closest[:count] / closest[:count].sum())
    feasible = bool((reached <= cost_limits + FEASIBLE_WITHIN).all())
    scale = np.abs(values[:, 0]).max() or 1.0
    bounds = np.where(reached > cost_limits, reached + 1e-12, cost_limits)
    weights, multipliers = _minimise(values[:, 0] / scale, rows, bounds, count)
    weights[weights < 1e-12] = 0
    weights /= weights.sum()
    prices = np.r_[1.0, multipliers * scale] if feasible else np.r_[0.0, shortage_prices]
    return Mixture(weights, weights @ values, feasible, prices)


class Pool(Generic[Response]):
    """Responses and their values."""

    def __init__(self, members: Sequence[tuple[Response, np.ndarray]] = ()) -> None:
        self.responses = [response for response, _ in members]
        self.values = [values for _, values in members]

    def add(self, response: Response, values: np.ndarray) -> None:
        self.responses.append(response)
        self.values.append(values)

    def mixture(self, cost_limits: np.ndarray) -> Mixture:
        return best_mixture(np.array(self.values), cost_limits)

    def support(self, weights: np.ndarray) -> tuple[list[Response], np.ndarray]:
        """The responses that have weight, and their weights."""
        return [self.responses[i] for i in np.flatnonzero(weights)], weights[weights > 0]

    def optimise(
        self,
        respond: Callable[[np.ndarray], tuple[Response, np.ndarray]],
        cost_limits: np.ndarray,
        tolerance: float = 1e-10,
        most: int | None = None,
    ) -> Mixture:
        """Add best responses to the mixture's prices until none is better, or `most` are added.

        With one constraint, this is the secant search on its multiplier.
        """
        if not self.responses:
            self.add(*respond(np.r_[1.0, np.zeros(len(cost_limits))]))
        last = np.inf if most is None else len(self.responses) + most
        while True:
            mixture = self.mixture(cost_limits)
            if len(self.responses) >= last:
                return mixture
            response, values = respond(mixture.prices)
            least = (np.array(self.values) @ mixture.prices).min()
            if values @ mixture.prices >= least - tolerance * (
                np.abs(mixture.values) @ mixture.prices
            ):
                return mixture
            self.add(response, values)
