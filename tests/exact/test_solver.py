import itertools
import subprocess
import sys

import cvxpy
import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym import InfeasibleError, NoModelError, STLWrapper, evaluate, solve
from stl_gym.exact.product import Product
from stl_gym.policies import TablePolicy
from stl_gym.sampling.problem import Problem

from toys import Opaque

REFERENCE = [
    ("STLGrid-Reach-v0", 0.5, 4.163238, [8.3265]),
    ("STLGrid-Reach-v0", 0.9, 7.493828, [8.3265]),
    ("STLGrid-Patrol-v0", 0.7, 16.874615, [46.2749]),
    ("errand.toml", None, 11.447467, None),
    ("shortcut.toml", None, 6.191925, None),
]
SUITE = {
    "STLCartPole-Park-v0": None,
    "STLCliffWalking-Margin-v0": 66.953813,
    "STLFrozenLake-Cross-v0": 27.994685,
    "STLGrid-Avoid-v0": 12.227061,
    "STLGrid-Deadlines-v0": 17.023875,
    "STLGrid-KeyDoor-v0": 14.125060,
    "STLGrid-Maze-v0": 38.808983,
    "STLGrid-Minefield-v0": 85.298925,
    "STLGrid-Patrol-v0": 16.874615,
    "STLGrid-Reach-v0": 7.493828,
    "STLGrid-Recharge-v0": 14.466815,
    "STLGrid-Response-v0": 12.530264,
    "STLGrid-Sequence-v0": 23.013839,
    "STLGrid-Slalom-v0": 771.037802,
    "STLGrid-Tradeoff-v0": 6.853546,
    "STLGrid-Windows-v0": 9.760212,
    "STLPendulum-Dip-v0": None,
    "STLTaxi-Refuel-v0": -2.082638,
}


@pytest.mark.parametrize("method", ["lp", "dp"])
@pytest.mark.parametrize(("task", "threshold", "cost", "multipliers"), REFERENCE)
def test_reference_optima(task, threshold, cost, multipliers, method, data):
    env = stl_gym.make(data / task if "." in task else task, threshold=threshold)
    best = solve(env, method)
    assert best.cost == pytest.approx(cost, abs=1e-6)
    assert best.probabilities == pytest.approx(env.thresholds, abs=1e-8)
    if multipliers:
        assert best.multipliers == pytest.approx(multipliers, abs=1e-4)
    report = evaluate(env, best.policy)
    assert report.exact
    assert (report.cost, *report.probabilities) == pytest.approx(
        (best.cost, *best.probabilities), abs=1e-6
    )


def test_a_large_hall():
    from stl_gym.benchmarks.figures.speed import hall

    assert solve(hall(64)).cost == pytest.approx(115.447052, abs=1e-6)


def test_every_grid_has_a_pinned_optimum():
    assert {task for task in stl_gym.task_ids() if task.startswith("STLGrid")} <= set(SUITE)


@pytest.mark.parametrize("task", SUITE)
def test_suite_optima_are_pinned_and_binding(task):
    env = stl_gym.make(task)
    if SUITE[task] is None:
        with pytest.raises(NoModelError):
            solve(env)
        return
    best = solve(env)
    assert best.cost == pytest.approx(SUITE[task], abs=1e-6)
    assert evaluate(env, best.policy).cost == pytest.approx(best.cost, abs=1e-6)
    assert min(best.multipliers) > 0.1
    assert best.probabilities == pytest.approx(env.thresholds)
    if best.states < 3000:
        assert solve(env, "lp").cost == pytest.approx(best.cost, abs=1e-6)


def random_problem(seed, periods):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet([0.3] * 4, (periods, 4, 3))
    return transitions, rng.normal(size=(periods, 4, 3)), rng.dirichlet([1] * 4)


@pytest.mark.parametrize("seed", range(12))
def test_dp_matches_the_lp_with_several_constraints(seed):
    formulas = ["G[0,4] (s == 0 -> F[0,2] s == 1)", "s < 3 U[1,5] s == 2", "F[2,4] G[0,1] s > 0"]
    inner = stl_gym.FiniteEnv(*random_problem(seed, 6))

    def env(thresholds):
        return STLWrapper(inner, formulas, thresholds, {"s": 0})

    uniform = stl_gym.policies.UniformPolicy(env(0).layout, inner.action_space)
    task = env(np.minimum(np.add(evaluate(env(0), uniform).probabilities, 0.01), 1))
    lp, dp = solve(task, "lp"), solve(task, "dp")
    assert dp.cost == pytest.approx(lp.cost, abs=1e-7)
    assert dp.multipliers == pytest.approx(lp.multipliers, abs=1e-4)
    report = evaluate(task, dp.policy)
    assert report.cost == pytest.approx(lp.cost, abs=1e-7)
    assert (np.subtract(report.probabilities, task.thresholds) > -1e-8).all()


def test_time_dependent_arrays_against_all_paths():
    transitions, costs, initial = random_problem(0, 3)
    env = STLWrapper(
        stl_gym.FiniteEnv(transitions, costs, initial), "s > 0 U[1,3] s == 3", 0.5, {"s": 0}
    )
    cost = probability = 0
    for path in itertools.product(range(4), repeat=4):
        chance = initial[path[0]] * np.prod(
            [transitions[t, path[t], t, path[t + 1]] for t in range(3)]
        )
        cost += chance * sum(costs[t, path[t], t] for t in range(3))
        probability += chance * env.formulas[0].holds({"s": path})

    def action_is_time(observation):
        return observation[1]

    report = evaluate(env, action_is_time)
    assert report.exact
    assert (report.cost, *report.probabilities) == pytest.approx((cost, probability))
    assert evaluate(env, action_is_time, 3000).probabilities[0] == pytest.approx(
        probability, abs=0.03
    )


@pytest.mark.parametrize("method", ["lp", "dp"])
def test_the_gamble_is_taken_30_percent_of_the_time(method):
    env = stl_gym.ConstrainedFiniteEnv(np.ones((1, 2, 1)), [[0, -1]], [[[0, 1]]], 0.3, horizon=1)
    best = solve(env, method)
    assert (best.cost, *best.multipliers) == pytest.approx((-0.3, 1))
    assert best.policy.action_probabilities(np.array([[0, 0]]))[0] == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize("early_end", ["hold", "fail"])
def test_toy_text_solutions_hold_in_the_real_environment(early_end):
    formula = "F[0,12] G[0,2] cell >= 9"
    env = STLWrapper(gym.make("FrozenLake-v1"), formula, 0.15, {"cell": 0}, early_end=early_end)
    best = solve(env)
    sampled = evaluate(env, best.policy, 4000)
    assert not sampled.exact
    assert (sampled.cost, *sampled.probabilities) == pytest.approx(
        (best.cost, *best.probabilities), abs=0.025
    )


def test_the_policy_is_a_distribution_everywhere():
    env = gym.make("STLGrid-Reach-v0")
    best = solve(env, "lp")
    everything = np.indices(env.observation_space.nvec).reshape(5, -1).T
    chances = best.policy.action_probabilities(everything)
    assert (chances >= 0).all()
    assert np.allclose(chances.sum(axis=1), 1)
    occupancy = np.array([[-1e-12, 2.0], [0, -1e-15]])
    cleaned = TablePolicy.from_occupancy(env.layout, env.action_space, best.policy.index, occupancy)
    assert cleaned.chances.tolist() == [[0, 1], [0.5, 0.5]]


@pytest.mark.parametrize("method", ["lp", "dp"])
def test_unreachable_thresholds_say_what_can_be_reached(method, data):
    with pytest.raises(InfeasibleError, match=r"0\.8003 is the most") as caught:
        solve(gym.make("STLGrid-Patrol-v0", threshold=0.9), method)
    assert caught.value.reachable == pytest.approx([0.800325], abs=1e-6)
    with pytest.raises(InfeasibleError, match=r"0\.9998 is the most"):
        solve(gym.make("STLGrid-Reach-v0", threshold=1), method)
    with pytest.raises(InfeasibleError, match="jointly unreachable"):
        solve(gym.make("STLGrid-Tradeoff-v0", threshold=0.9), method)
    assert solve(gym.make("STLGrid-Reach-v0", threshold=0), method).cost == 0


def test_an_inaccurate_status_reaches_the_user(monkeypatch):
    monkeypatch.setattr(cvxpy.Problem, "status", cvxpy.OPTIMAL_INACCURATE)
    with pytest.raises(stl_gym.SolverError, match="optimal_inaccurate"):
        solve("STLGrid-Reach-v0", "lp")


@pytest.mark.parametrize(
    ("task", "constraint"), [("STLGrid-Patrol-v0", 0), ("STLGrid-Tradeoff-v0", 1)]
)
def test_the_frontier_matches_the_lp_at_any_threshold(task, constraint):
    probabilities, costs = np.transpose(stl_gym.frontier(task, constraint))
    thresholds = list(stl_gym.make(task).thresholds)
    for thresholds[constraint] in np.linspace(0.05, probabilities[-1] - 1e-4, 7):
        expected = solve(stl_gym.make(task, threshold=thresholds), "lp").cost
        assert np.interp(thresholds[constraint], probabilities, costs) == pytest.approx(
            expected, abs=1e-5
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Opaque(gym.make("STLGrid-Reach-v0")), "Opaque"),
        (
            lambda: STLWrapper(gym.wrappers.ClipReward(gym.make("FrozenLake-v1"), 0, 0.5), "true"),
            "ClipReward",
        ),
        (
            lambda: STLWrapper(
                gym.make("FrozenLake-v1"), "p", 0.5, {"p": lambda _, info: info.get("p", 0)}
            ),
            "info",
        ),
        (lambda: STLWrapper(gym.make("Taxi-v4", fickle_passenger=True), "true"), "fickle"),
    ],
)
def test_a_model_that_may_be_wrong_is_refused(build, message):
    with pytest.raises(NoModelError, match=message):
        solve(build())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.full((2, 1, 2), 0.4), np.zeros((2, 1))), r"transitions\[0, 0\] is not a distribution"),
        ((np.ones((1, 2, 1)), np.zeros((2, 1))), "axes"),
        ((np.ones((1, 1, 1)), [[np.nan]]), "NaN"),
        ((np.ones((3, 1, 1, 1)), np.zeros((2, 1, 1))), "differ in length"),
        ((np.ones((1, 1, 1)), [[0]], 1), "below 1"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(stl_gym.InputError, match=message):
        stl_gym.FiniteEnv(*arguments)


@pytest.mark.skipif(sys.platform != "linux", reason="uses ulimit")
@pytest.mark.parametrize(
    ("side", "formula", "limit"),
    [
        (200, "F[0,2000] g", "PRODUCT_STATES"),
        (3, "G[0,200] (x < 1 -> F[60,60] g)", "MONITOR_ENTRIES"),
    ],
)
def test_oversized_products_are_refused_within_2_gb(side, formula, limit, tmp_path):
    cells = "\n".join(["g" + "." * (side - 1), *["." * side] * (side - 2), "S" + "." * (side - 1)])
    path = tmp_path / "large.toml"
    path.write_text(
        f'map = """\n{cells}"""\n[[constraints]]\nformula = "{formula}"\nthreshold = 0.5'
    )
    command = [
        "bash",
        "-c",
        'ulimit -v 2000000; exec "$@"',
        "-",
        sys.executable,
        "-m",
        "stl_gym",
        "solve",
        path,
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("Error: Too large")
    assert limit in result.stderr


@pytest.mark.parametrize("task", ["STLGrid-Tradeoff-v0", "STLFrozenLake-Cross-v0"])
def test_a_best_response_does_not_depend_on_those_before(task):
    model = Problem(task).known_model()
    used = Product.of(*model)
    for prices in np.random.default_rng(0).choice([0, 1, 30.0], (8, used.width)):
        actions, values = used.best_response(prices)
        assert values @ prices == pytest.approx(
            Product.of(*model).best_response(prices)[1] @ prices
        )
        transitions, costs = used.explicit()
        pairs = np.arange(len(used)) * used.model.action_count + actions
        mass = used.occupancy([actions], np.ones(1))[:, 0]
        verdicts = (mass @ transitions[pairs])[len(used) :] @ used.automaton.verdicts
        assert values == pytest.approx([*(mass @ costs[pairs]), *verdicts])
