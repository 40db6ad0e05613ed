"""The cheapest policy that meets the thresholds, and the whole trade-off around it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stl_gym.envs.core.known_steps import require_known_steps
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.errors import InputError, SolverError, choices
from stl_gym.exact.product import Product
from stl_gym.exact.solution import Solution, best_alone, infeasible, relative_gap
from stl_gym.policies import TablePolicy
from stl_gym.sampling.problem import EnvSource, Problem
from stl_gym.support import progress
from stl_gym.support.column_generation import Pool

__all__ = [
    "METHODS",
    "FrontierPoint",
    "Solution",
    "frontier",
    "highest_probabilities",
    "relative_gap",
    "solve",
]

METHODS = ("auto", "dp", "lp")
# Column generation needs many sweeps when there are many constraints, and a small LP is quick.
_LP_FROM_CONSTRAINTS, _LP_UP_TO_VARIABLES = 8, 50_000


def solve(env: EnvSource, method: str = "auto") -> Solution:
    """The exact optimum of a finite environment whose dynamics are known.

    "lp" is the occupancy-measure LP, in cvxpy. "dp" reaches the same value by backward induction
    and column generation, and suits large tasks. Raises `InfeasibleError` if no policy will do.
    A mission in the plane is solved on a mesh, and its `Solution` says how far off it may be.
    """
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. {choices(str(method), METHODS)}")
    with progress.shown(progress.at_terminal()), progress.stage("Solving"):
        return _solve(Problem(env), method)


def _solve(problem: Problem, method: str) -> Solution:
    if isinstance(problem.core, PlaneEnv):
        from stl_gym.exact.mesh.solver import solve_on_mesh

        require_known_steps(problem.env)
        return solve_on_mesh(problem, method)
    model, mission = problem.known_model()
    product, cost_limits = Product.of(model, mission), problem.cost_limits
    if method == "auto":
        small = len(product) * product.model.action_count <= _LP_UP_TO_VARIABLES
        method = "lp" if small and len(cost_limits) >= _LP_FROM_CONSTRAINTS else "dp"
    actions = None
    if method == "lp":
        with progress.stage("Loading the LP solver"):
            from stl_gym.exact.lp import solve_lp

        try:
            result = solve_lp(product, cost_limits)
        except SolverError:  # HiGHS sometimes gives up on an infeasible LP without saying why.
            if Pool[np.ndarray]().optimise(product.best_response, cost_limits).feasible:
                raise
            result = None
        if result is None:
            raise infeasible(product.best_response, problem.cost_limits, mission)
        occupancy, values, multipliers = result
    else:
        pool = Pool([product.best_response(np.eye(product.width)[0])])
        if (missed := pool.values[0][1:] > cost_limits).any():
            # A safe policy that also minds its cost saves a sweep over one that is only safe.
            pool.add(*product.best_response(np.r_[1.0, product.cost_range * missed]))
        mixture = pool.optimise(product.best_response, cost_limits)
        if not mixture.feasible:
            raise infeasible(product.best_response, problem.cost_limits, mission)
        responses, weights = pool.support(mixture.weights)
        occupancy = product.occupancy(responses, weights)
        actions = np.column_stack(responses)
        values = mixture.values
        multipliers = mixture.prices[1:]
    index = product.table_index()
    if model.taken is not None:  # The policy names no masked action.
        taken = model.taken[product.keys() % model.state_count]
        actions = taken if actions is None else np.take_along_axis(taken, actions.astype(int), 1)
    return Solution(
        cost=float(values[0]) + 0.0,
        probabilities=tuple((1 - values[1:]).tolist()),
        multipliers=tuple(np.abs(multipliers).tolist()),
        policy=TablePolicy.from_occupancy(
            problem.layout, problem.action_space, index, occupancy, actions
        ),
        method=method,
        states=len(product),
    )


def highest_probabilities(product: Product) -> np.ndarray:
    """The best that each constraint can reach when the others are ignored."""
    return best_alone(product.best_response, product.width - 1)


class FrontierPoint(NamedTuple):
    probability: float
    cost: float


def frontier(env: EnvSource, constraint: int = 0, tolerance: float = 1e-6) -> list[FrontierPoint]:
    """The corners of the least cost as a function of one constraint's threshold.

    Other constraints keep their thresholds. Straight lines between the corners are within
    `tolerance` of the true curve, as a share of its range of costs.
    """
    problem = Problem(env)
    model, mission = problem.known_model()
    product = Product.of(model, mission)
    if constraint not in range(product.width - 1):
        raise InputError(f"constraint must be below {product.width - 1}, got {constraint!r}.")
    free = np.array([0, 1 + constraint])
    held = np.setdiff1d(np.arange(product.width), free)

    def cheapest(direction: np.ndarray) -> np.ndarray:
        """The (cost, violation) that minimises `direction` with the other constraints met."""

        def respond(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            full = np.zeros(product.width)
            full[free], full[held] = prices[0] * direction, prices[1:]
            values = product.best_response(full)[1]
            return values[free], np.r_[values[free] @ direction, values[held]]

        if not len(held):
            return respond(np.ones(1))[0]
        pool = Pool[np.ndarray]()
        mixture = pool.optimise(respond, problem.cost_limits[held - 1])
        if not mixture.feasible:
            raise infeasible(product.best_response, problem.cost_limits, mission)
        return mixture.weights @ np.array(pool.responses)

    corners = [cheapest(np.array([1.0, 0.0])), cheapest(np.array([0.0, 1.0]))]
    slack = max(tolerance, 1e-10) * abs(corners[1][0] - corners[0][0]) + 1e-12
    gaps = [(corners[0], corners[1])]
    while gaps:
        cheap, safe = gaps.pop()
        if cheap[1] - safe[1] > 1e-11:
            direction = np.array([1.0, max(safe[0] - cheap[0], 0) / (cheap[1] - safe[1])])
            if (middle := cheapest(direction)) @ direction < cheap @ direction - slack:
                corners.append(middle)
                gaps += [(cheap, middle), (middle, safe)]
    # The two ends may be ties that another corner beats.
    kept: list[np.ndarray] = []
    for corner in sorted(corners, key=lambda point: (round(point[1], 11), point[0])):
        if not kept or corner[0] < kept[-1][0] - 1e-12:
            kept.append(corner)
    return [
        FrontierPoint(float(1 - violation), float(cost) + 0.0) for cost, violation in kept[::-1]
    ]
