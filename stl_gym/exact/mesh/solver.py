"""The optimum of a mission in the plane: on two meshes, and then checked by simulation."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stl_gym.envs.batched.plane_vector_env import PlaneVectorEnv
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.errors import InputError
from stl_gym.exact.mesh.policy import MeshPolicy
from stl_gym.exact.mesh.product import Actions, MeshProduct
from stl_gym.exact.mesh.resolution import choose_resolution
from stl_gym.exact.solution import Solution, infeasible
from stl_gym.policies import MixedPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.support import progress
from stl_gym.support.column_generation import Mixture, Pool

# Of column generation, times the mesh's coarseness: under a tenth of its error.
_TOLERANCE = 0.0015
# A lattice blurs even a robot without noise, which would make a threshold of 1 look unreachable.
_BLUR = 1e-5
_MOST_SWEEPS = 300
_CACHED_ENTRIES = 50_000_000
_EPISODES, _LEAST_EPISODES = 20_000, 500
_STANDARD_ERRORS = 3  # A simulation that differs by less agrees with the mesh.


class Simulation(NamedTuple):
    """What a mesh's policy does in the true, continuous environment."""

    cost: float
    probabilities: tuple[float, ...]
    episodes: int


class MeshOptimum:
    """The cheapest mixture on one mesh. A response is known by its prices, as tables are large."""

    def __init__(
        self,
        product: MeshProduct,
        cost_limits: np.ndarray,
        tolerance: float,
        hints: Sequence[np.ndarray] = (),
    ) -> None:
        self.product, self.cost_limits = product, cost_limits
        cached = max(_CACHED_ENTRIES // max(len(product), 1), 1)
        self._actions = functools.lru_cache(cached)(lambda key: product.best_actions(np.array(key)))
        self._values: dict[tuple[float, ...], np.ndarray] = {}
        pool = Pool([self.respond(prices) for prices in hints])
        self.mixture: Mixture = pool.optimise(self.respond, cost_limits, tolerance, _MOST_SWEEPS)
        self.prices, self.weights = pool.support(self.mixture.weights)

    def actions(self, prices: np.ndarray) -> Actions:
        return self._actions(tuple(prices))

    def respond(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if tuple(prices) not in self._values:
            self._values[tuple(prices)] = self.product.values(self.actions(prices))
        return prices, self._values[tuple(prices)]

    def dual_value(self, prices: np.ndarray) -> float:
        """The least Lagrangian at these prices: a lower bound on the mesh's optimum."""
        return float((self.respond(prices)[1] - np.r_[0, self.cost_limits]) @ prices)


def solve_on_mesh(problem: Problem, method: str = "auto") -> Solution:
    """`solve` for a robot in the plane."""
    env, cost_limits = problem.core, problem.cost_limits
    assert isinstance(env, PlaneEnv)
    if method == "lp":
        raise InputError("A mission in the plane is too large for the LP. Use the method 'dp'.")
    if env.plane.noise == 0:
        cost_limits = np.maximum(cost_limits, _BLUR)
    resolution = choose_resolution(env.plane, env.mission)
    tolerance = _TOLERANCE * resolution.coarseness
    with progress.stage("Solving on the coarse mesh"):
        product = MeshProduct(env.plane, env.mission, resolution.coarse)
        coarse = MeshOptimum(product, cost_limits, tolerance)
    with progress.stage("Solving on the fine mesh"):
        product = MeshProduct(env.plane, env.mission, resolution.fine)
        fine = MeshOptimum(product, cost_limits, tolerance, coarse.prices)
    if not fine.mixture.feasible:
        error = infeasible(fine.respond, cost_limits, env.mission, tolerance)
        error.args = (f"{error} These figures are those of a mesh of {resolution.fine:.3g}.",)
        raise error

    cost, prices = float(fine.mixture.values[0]), fine.mixture.prices
    other = coarse.mixture.values[0] if coarse.mixture.feasible else coarse.dual_value(prices)
    unconverged = max(cost - fine.dual_value(prices), 0)
    least = resolution.least_error(fine.mixture.values[1:], prices[1:])
    error_of_mesh = max(resolution.error_factor * abs(cost - other), least) + unconverged
    responses = [
        MeshPolicy(env.layout, env.action_space, product, fine.actions(one)) for one in fine.prices
    ]
    policy = MixedPolicy(responses, fine.weights)
    with progress.stage("Checking the policy in simulation"):
        simulated, surprise = _check(env, policy, fine.mixture)
    return Solution(
        cost=cost + 0.0,
        probabilities=tuple((1 - fine.mixture.values[1:]).tolist()),
        multipliers=tuple(np.abs(prices[1:]).tolist()),
        policy=policy,
        method="dp",
        states=len(product),
        exact=False,
        error=float(max(error_of_mesh, surprise)),
        simulated=simulated,
    )


def _check(env: PlaneEnv, policy: MixedPolicy, mixture: Mixture) -> tuple[Simulation, float]:
    """Simulate the policy. Also returns how far it is from the mesh's claim, if beyond chance.

    That distance is in the Lagrangian, so a probability that falls short counts at its price.
    """
    rng, means, variance, episodes = np.random.default_rng(0), 0 * mixture.values, 0.0, 0
    for weight, response in policy.components():
        count = max(round(weight * _EPISODES), _LEAST_EPISODES)
        envs = PlaneVectorEnv(env, count)
        envs.meter = None  # These are no learner's steps.
        observations, _ = envs.reset(seed=int(rng.integers(2**32)))
        totals = np.zeros((count, len(means)))
        for _ in range(env.horizon):
            observations, rewards, _, _, info = envs.step(response.act(observations, rng))
            totals += np.column_stack([-rewards, info["costs"]])
        means, episodes = means + weight * totals.mean(axis=0), episodes + count
        variance += weight**2 * (totals @ mixture.prices).var() / count
    distance = abs((means - mixture.values) @ mixture.prices)
    simulated = Simulation(float(means[0]), tuple((1 - means[1:]).tolist()), episodes)
    return simulated, distance if distance > _STANDARD_ERRORS * np.sqrt(variance) else 0.0
