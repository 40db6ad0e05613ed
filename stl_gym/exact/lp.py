"""The reference solver: the linear program over occupancy measures."""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from stl_gym import limits
from stl_gym.errors import SolverError
from stl_gym.exact.product import Product

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}


def solve_lp(
    product: Product, cost_limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The optimal occupancy [state, action], its costs and the multipliers. None if infeasible."""
    actions = product.model.action_count
    limits.enforce("LP_VARIABLES", len(product) * actions, "the size of the LP", "Use method='dp'.")
    transitions, step_costs = product.explicit()
    violations = transitions[:, len(product) :] @ product.automaton.verdicts
    costs = np.pad(step_costs, [(0, 0), (0, product.width - step_costs.shape[1])])
    costs[:, 1 : 1 + violations.shape[1]] += violations
    leaving = sparse.kron(sparse.eye_array(len(product)), np.ones((1, actions)))
    entering = np.zeros(len(product))
    entering[: len(product.initial)] = product.initial

    occupancy = cp.Variable(len(costs), nonneg=True)
    flow = (leaving - transitions[:, : len(product)].T) @ occupancy == entering
    within_limits = costs[:, 1:].T @ occupancy <= cost_limits
    problem = cp.Problem(cp.Minimize(costs[:, 0] @ occupancy), [flow, within_limits])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The status is reported below.
            problem.solve(solver=cp.HIGHS, **_TOLERANCES)
    except (cp.SolverError, ValueError) as error:
        raise SolverError(f"HiGHS could not solve the LP ({error}). Try method='dp'.") from error
    if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return None
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"The LP ended with the status {problem.status!r}. Try method='dp'.")
    solution = np.asarray(occupancy.value)
    return solution.reshape(-1, actions), solution @ costs, np.ravel(within_limits.dual_value)
