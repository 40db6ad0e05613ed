"""Budgets beside formulas, from the wrappers to the solver and the tabular learners."""

import copy
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from scipy.optimize import linprog

import stl_gym
from stl_gym.agents import LagrangianAgent

from toys import Script, Walk, play

HORIZON, GOAL, THRESHOLD, LIMIT = 8, 4, 0.8, 3.0
FEES, ENERGY = np.array([0.0, 1.0, 0.3]), np.array([0.0, 0.2, 1.5])


def track():
    """Five cells. Resting is free, the train is dear and frugal, and the car cheap and thirsty."""
    moves = np.zeros((5, 3, 5))
    for cell, (action, chance) in itertools.product(range(5), enumerate([0.0, 0.8, 0.9])):
        moves[cell, action, min(cell + 1, GOAL)] += chance
        moves[cell, action, cell] += 1 - chance
    return moves


def trip(limit=LIMIT):
    definitions = {"energy": "0.2 * a + 0.55 * a * (a - 1)"}
    return stl_gym.STLWrapper(
        stl_gym.FiniteEnv(track(), np.tile(FEES, (5, 1))),
        f"F[0,{HORIZON}] cell == {GOAL}",
        THRESHOLD,
        {"cell": 0, "a": "action"},
        definitions=definitions,
        budgets={"energy": limit},
    )


def occupancy_lp(moves, start, goal, horizon, fees, spending, threshold, limit):
    """The textbook LP over [time, has reached the goal, state, action], with none of our code."""
    states, actions, _ = moves.shape
    kernel = np.zeros((2, states, actions, 2, states))
    kernel[0, :, :, 0], kernel[0, :, :, 1], kernel[1, :, :, 1] = moves * ~goal, moves * goal, moves
    kernel = kernel.reshape(-1, 2 * states)
    leaving = np.kron(np.eye(2 * states), np.ones(actions))
    flow = np.kron(np.eye(horizon), leaving) - np.kron(np.eye(horizon, k=-1), kernel.T)
    reached = np.r_[np.zeros((horizon - 1) * len(kernel)), kernel[:, states:].sum(axis=1)]
    cost, spent = (
        np.resize(np.broadcast_to(x, (states, actions)), len(reached)) for x in (fees, spending)
    )
    entering = np.eye(len(flow))[start]
    result = linprog(cost, [-reached, spent], [-threshold, limit], flow, entering)
    return result.fun, -result.ineqlin.marginals


def trip_optimum():
    return occupancy_lp(track(), 0, np.arange(5) == GOAL, HORIZON, FEES, ENERGY, THRESHOLD, LIMIT)


@pytest.mark.parametrize("method", ["dp", "lp"])
def test_the_optimum_is_that_of_an_independent_lp(method):
    optimum, multipliers = trip_optimum()
    best = stl_gym.solve(trip(), method)
    assert (multipliers > 0.1).all()  # Both constraints bind.
    assert best.cost == pytest.approx(optimum, abs=1e-7)
    assert best.multipliers == pytest.approx(multipliers, abs=1e-5)
    assert best.constraint_costs == pytest.approx((1 - THRESHOLD, LIMIT))
    report = stl_gym.evaluate(trip(), best.policy)
    assert report.exact
    assert (report.cost, *report.constraint_costs) == pytest.approx((optimum, 0.2, LIMIT))


def test_storm_agrees(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    written = stl_gym.export(trip(), tmp_path / "trip.drn")
    model = stormpy.build_model_from_drn(str(written.model))
    result = stormpy.model_checking(model, stormpy.parse_properties(written.query)[0])
    assert float(result[model.initial_states[0]]) == pytest.approx(trip_optimum()[0], abs=1e-3)


def test_a_budget_out_of_reach_is_named():
    with pytest.raises(stl_gym.InfeasibleError, match="budget -1 for 'energy' is unreachable: 0 "):
        stl_gym.solve(trip(-1))
    with pytest.raises(stl_gym.InfeasibleError, match=r"budgets \(0.8000, 0.1000\) are jointly"):
        stl_gym.solve(trip(0.1))


def test_a_known_model_bounds_the_total():
    assert trip().cost_ranges() == [pytest.approx((0, HORIZON * 1.5))]
    unknown = stl_gym.STLWrapper(
        Walk(), "G[0,6] x < 3", 0.9, {"x": 0}, budgets={"x": 1, "x > 1": 1}
    )
    assert unknown.cost_ranges() == [None, (0, 6)]


GRID = '''
map = """
S.hh.g
..hh..
......
"""
horizon = 10
[[constraints]]
formula = "F[0,10] g"
threshold = 0.9
[[budgets]]
signal = "h"
limit = 0.8
'''


@pytest.fixture
def grid_file(tmp_path):
    (tmp_path / "mud.toml").write_text(GRID)
    return tmp_path / "mud.toml"


def grid_optimum(path):
    model = stl_gym.make(path).unwrapped.finite_model()
    moves = (model.chances[0, ..., None] * np.eye(18)[model.next_states[0]]).sum(axis=2)
    fees, spending = [1, 1, 1, 1, 2, 2, 2, 2, 0], moves @ model.signals["h"]
    return occupancy_lp(moves, 12, model.signals["g"] > 0, 10, fees, spending, 0.9, 0.8)


def test_the_command_line_solves_a_task_file(cli, grid_file):
    result = json.loads(cli("solve", grid_file, "--json")[1])
    assert result["cost"] == pytest.approx(grid_optimum(grid_file)[0])
    assert result["budgets"] == [{"signal": "h", "limit": 0.8, "spent": pytest.approx(0.8)}]


@pytest.mark.parametrize("oracle", ["q", "model"])
def test_tables_learn_to_within_two_percent(grid_file, oracle):
    env = stl_gym.make(grid_file)
    report = stl_gym.evaluate(env, LagrangianAgent(env, oracle, seed=0).learn(200_000))
    assert report.cost == pytest.approx(grid_optimum(grid_file)[0], rel=0.02)
    assert report.constraint_costs[0] <= 0.105
    assert report.constraint_costs[1] <= 0.81


PLANE = """
[plane]
size = [10, 10]
start = [1, 1]
[regions]
g = { x = [0, 2], y = [0, 2] }
[[constraints]]
formula = "G[0,5] g"
threshold = 0.9
[[budgets]]
signal = "g"
limit = 3
[[budgets]]
signal = "x"
limit = 9
"""


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("text", [GRID, PLANE], ids=["grid", "plane"])
def test_native_batches_spend_as_single_environments_do(tmp_path, text, mode):
    (path := tmp_path / "task.toml").write_text(text)
    env, envs = stl_gym.make(path), gym.make_vec("STLGrid-v0", 1, task=path, autoreset_mode=mode)
    assert env.reset(seed=1)[1]["costs"].tolist() == envs.reset(seed=1)[1]["costs"][0].tolist()
    action, spent = 1 if text is GRID else np.array([0.4, 0.0]), 0
    for _ in range(env.unwrapped.horizon):
        info, infos = env.step(action)[4], envs.step(np.array([action]))[4]
        infos, spent = infos.get("final_info", infos), spent + info["costs"][1:]
        assert info["costs"] == pytest.approx(infos["costs"][0])
        assert info["cost"] == pytest.approx(infos["cost"][0]) == pytest.approx(sum(info["costs"]))
    assert spent.all()
    assert info["budget_totals"] == pytest.approx(spent)
    if text is PLANE:
        if mode is AutoresetMode.NEXT_STEP:  # That step is only a reset.
            assert not envs.step(np.array([action]))[4]["costs"].any()
        with pytest.raises(stl_gym.NoModelError, match="budget"):
            stl_gym.solve(env)


def test_the_sum_runs_from_time_1_to_the_end_of_the_episode():
    calls = []
    signals = {"x": lambda observation, info: calls.append(1) or observation[0], "hazard": "cost"}
    inner = Script([9, 1, 2, 4], info={"cost": 0.5})
    env = stl_gym.STLWrapper(inner, "G[0,5] x > 1", 0.9, signals, budgets={"x": 5, "hazard": 2})
    assert env.cost_limits == pytest.approx((0.1, 5, 2))
    assert env.reset()[1]["costs"].tolist() == [0, 0, 0]
    infos = [step[4] for step in play(copy.deepcopy(env), lambda _: 0)]
    assert [info["costs"].tolist() for info in infos] == [[1, 1, 0.5], [0, 2, 0.5], [0, 4, 0.5]]
    assert [info["cost"] for info in infos] == [2.5, 2.5, 4.5]
    assert infos[-1]["budget_totals"].tolist() == [7, 1.5]
    assert len(calls) == 5  # Once for each observation, though two constraints read it.


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_wrapper_spends_as_single_wrappers_do(mode):
    arguments = "G[0,4] x < 3", 0.9, {"x": 0, "v": "speed", "a": "action"}
    budgets = {"v": 1, "x + a": 2}
    envs = gym.vector.SyncVectorEnv([Walk] * 2, autoreset_mode=mode)
    envs = stl_gym.STLVectorWrapper(envs, *arguments, budgets=budgets)
    single = stl_gym.STLWrapper(Walk(), *arguments, budgets=budgets)
    expected = [step[4] for step in play(single, lambda _: 1)]
    envs.reset()
    for _ in range(2):
        for wanted in expected:
            info = envs.step(np.array([0, 1]))[4]
            for key in "costs", "cost", "budget_totals":
                assert np.array_equal(info.get("final_info", info)[key][1], wanted[key])
        if mode is AutoresetMode.NEXT_STEP:
            assert not envs.step(np.array([0, 1]))[4]["costs"].any()
        elif mode is AutoresetMode.DISABLED:
            envs.reset()


@pytest.mark.parametrize(
    ("budgets", "message"),
    [
        ({"enrgy": 1}, "reads 'enrgy', which is no signal. Did you mean 'energy'"),
        ({"energy": np.nan}, "The budget for 'energy'"),
        ({"F[0,2] x > 1": 1}, "several times"),
        ({"x[t-1]": 1}, "several times"),
        ({"x +": 1}, "does not name a signal"),
        ([("energy", 1)], "must map names"),
        ({"1 / x": 1}, "NaN or infinite"),
    ],
)
def test_bad_budgets_are_refused(budgets, message):
    signals = {"x": 0, "energy": "speed"}
    with pytest.raises(stl_gym.InputError, match=message):
        play(stl_gym.STLWrapper(Walk(), "G[0,6] x < 3", 0.9, signals, budgets=budgets), lambda _: 0)


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
def test_a_saved_agent_keeps_its_budgets(tmp_path):
    options = {"definitions": {"row": "floor(s / 4)"}, "budgets": {"row": 30}}
    env = stl_gym.STLWrapper(gym.make("FrozenLake-v1"), "F[0,20] s == 15", 0.1, {"s": 0}, **options)
    LagrangianAgent(env, "q", seed=0).learn(2000).save(tmp_path / "agent.zip")
    loaded = LagrangianAgent.load(tmp_path / "agent.zip")
    assert loaded.env.unwrapped.budgets == {"row": 30}
    assert stl_gym.evaluate(loaded.env, loaded).exact


def test_failures_are_explained_beside_a_budget():
    signals, pole = {"a": 2, "v": 1}, gym.make("CartPole-v1")
    env = stl_gym.STLWrapper(pole, "G[0,30] abs(a) < 0.05", 0.9, signals, budgets={"v": 3})
    assert "abs(a)" in str(stl_gym.explain(env, lambda seen: 0, episodes=3))
