"""The mesh solver, against independent optima, closed forms and simulation."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import stl_gym
from stl_gym.benchmarks.figures import catalogue
from stl_gym.benchmarks.figures.random_planes import KINDS, random_plane
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.core.task import Task
from stl_gym.envs.worlds.plane import read_plane
from stl_gym.exact.mesh.axis import Axis

STORED = json.loads(catalogue.PLANE_OPTIMA.read_text())["optima"]


def mission(*constraints, **plane):
    tables = [{"formula": formula, "threshold": value} for formula, value in constraints]
    content = {"plane": {"size": 3, "start": [1, 1], **plane}, "constraints": tables}
    return gym.make("STLGrid-v0", task=Task.from_dict("test", content))


# From another program's dynamic programming, with actions and states on a mesh of 0.05.
@pytest.mark.parametrize(("name", "known"), [("Stay", 6.375), ("Detour", 4.538)])
def test_known_optima_lie_within_the_stated_error(name, known):
    meter = StepMeter(0)
    best = stl_gym.solve(gym.make(f"STLPlane-{name}-v0", meter=meter))
    assert not best.exact
    assert abs(best.cost - known) <= best.error < 0.005 * known
    assert best.cost == pytest.approx(STORED[f"STLPlane-{name}-v0"]["cost"], rel=5e-4)
    assert best.simulated.cost == pytest.approx(known, rel=0.01)
    assert best.simulated.probabilities == pytest.approx([0.9], abs=0.01)


def test_two_constraints_bind_and_the_policy_meets_both():
    best = stl_gym.solve("STLPlane-Tradeoff-v0")
    assert best.probabilities == pytest.approx((0.9, 0.7))
    assert min(best.multipliers) > 1
    report = stl_gym.evaluate("STLPlane-Tradeoff-v0", best.policy, episodes=20_000)
    assert report.probabilities == pytest.approx((0.9, 0.7), abs=0.02)
    assert report.cost == pytest.approx(best.cost, rel=0.015)


def one_step_optimum(distance, deviation, threshold):
    """Either rest, or push by `u` to get past `distance` with the chance that this gives."""
    resting = norm.cdf(-distance / deviation)

    def cost(u):
        return u**2 * (threshold - resting) / (norm.cdf((u - distance) / deviation) - resting)

    least = distance + deviation * norm.ppf(threshold)
    return minimize_scalar(cost, bounds=(least, 1), method="bounded").fun


@pytest.mark.parametrize(
    ("formula", "threshold", "plane", "distance", "gain"),
    [
        ("X x > 1.537", 0.3, {}, 0.537, 1),
        ("X x > 1.537", 0.95, {}, 0.537, 1),
        ("X x <= 0", 0.95, {"start": [0.5, 1]}, 0.5, 1),
        ("X x > 1.5", 0.999, {}, 0.5, 1),
        ("X y < 0.487", 0.9, {"time_step": 0.5, "top_speed": 2, "noise": 0.3}, 0.513, 1),
        ("X x > 1.6", 0.3, {"robot": "momentum", "start": [1, 1, 0.2], "size": 4}, 0.4, 1),
        ("X vy > 0.2", 0.95, {"robot": "momentum", "size": 4, "acceleration": 0.5}, 0.2, 0.5),
    ],
)
def test_one_step_missions_match_their_closed_form(formula, threshold, plane, distance, gain):
    best = stl_gym.solve(mission((formula, threshold), **plane))
    known = one_step_optimum(distance / gain, 0.15 / gain, threshold)
    assert abs(best.cost - known) <= best.error < 0.08 * known


@pytest.mark.parametrize("robot", ["point", "momentum"])
def test_a_robot_can_press_against_a_wall(robot):
    best = stl_gym.solve(mission(("F[0,2] x <= 0", 0.99), robot=robot, size=4))
    assert best.simulated.probabilities[0] > 0.98


def test_without_noise_the_straight_way_is_within_the_error():
    best = stl_gym.solve(mission(("F[0,4] x > 2.6", 1), noise=0))
    assert abs(best.cost - 1.6**2 / 4) <= best.error < 0.1


@pytest.mark.parametrize("robot", ["point", "momentum"])
def test_a_step_on_the_lattice_has_the_true_mean_and_variance(robot):
    axis = Axis(read_plane({"robot": robot, "start": [5, 5], "top_speed": 2}), 0, 0.2)
    state = axis.states // 2
    aim = axis.resting_aims[state] + 1  # With the spline's weights, a move of 1.25 points.
    chances = np.array([1 / 32, 22 / 32, 9 / 32]) @ axis.transitions[aim - 1 : aim + 2].toarray()
    moves = 0.2 * (np.unravel_index(np.arange(axis.states), axis.shape)[0] - 26)
    assert chances @ moves == pytest.approx(0.25, abs=1e-6)
    assert math.sqrt(chances @ (moves - 0.25) ** 2) == pytest.approx(0.15, abs=1e-6)


def test_a_mission_that_is_settled_at_reset_costs_nothing():
    best = stl_gym.solve(mission(("F[0,3] x < 2", 1)))
    assert (best.cost, best.probabilities, best.simulated.cost) == (0, (1,), 0)


def test_unreachable_thresholds_say_what_can_be_reached():
    with pytest.raises(stl_gym.InfeasibleError, match="most that any policy") as caught:
        stl_gym.solve(mission(("X x > 1.9", 0.9)))
    assert caught.value.reachable == pytest.approx([norm.cdf(0.1 / 0.15)], abs=0.003)
    with pytest.raises(stl_gym.InfeasibleError, match="jointly"):
        stl_gym.solve(mission(("X x > 1.2", 0.6), ("X x < 0.8", 0.6)))


def test_what_no_mesh_holds_is_refused():
    with pytest.raises(stl_gym.NoModelError, match="unicycle"):
        stl_gym.solve("STLUnicycle-Patrol-v0")
    with pytest.raises(stl_gym.NoModelError, match="fence"):
        stl_gym.solve(mission(("X x > 1", 0.5), fence={"x": [0, 3]}))
    with pytest.raises(stl_gym.NoModelError, match="earlier values"):
        stl_gym.solve(mission(("X x > x[t-1]", 0.5)))
    with pytest.raises(stl_gym.InputError, match="'dp'"):
        stl_gym.solve("STLPlane-Stay-v0", "lp")
    for plane in {"size": 1e6}, {"robot": "momentum", "time_step": 0.01}, {"noise": 1e9}:
        with pytest.raises(stl_gym.LimitError, match="mesh"):
            stl_gym.solve(mission(("X x > 1", 0.5), **plane))


def test_random_missions_differ_repeat_and_bind():
    tasks = [random_plane(seed) for seed in (0, len(KINDS), 1, 4)]
    assert len({str(task.regions) for task in tasks}) == len(tasks)
    assert tasks[0] == random_plane(0)
    best = stl_gym.solve(gym.make("STLGrid-v0", task=tasks[-1]))
    assert best.cost > 1
    assert len(best.multipliers) == 2
    assert min(best.multipliers) > 0.1
