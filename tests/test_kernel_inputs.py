"""Nothing from outside reaches compiled code unchecked, and ordinary input stays within bounds.

CI runs this file once more with NUMBA_BOUNDSCHECK=1.
"""

import os

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.tabular.memory import Memory
from stl_gym.agents.tabular.qlearning import QLearning
from stl_gym.exact.mesh.product import MeshProduct
from stl_gym.exact.product import Product
from stl_gym.policies import TablePolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator
from stl_gym.support.compiled import compiled
from stl_gym.support.row_index import RowIndex


@compiled
def _entry(array, index):
    return array[index]


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="bounds checks are off")
def test_the_bounds_checks_are_really_on():
    with pytest.raises(IndexError):
        _entry(np.zeros(3), 3)


def lake_mission(lake, **options):
    return stl_gym.STLWrapper(lake, "F[0,20] s == 15", 0.1, {"s": 0}, **options)


@pytest.mark.parametrize(
    "outcomes",
    [
        [(1.0, 16, 0, False)],
        [(1.0, -1, 0, False)],
        [(1.0, 2**40, 0, False)],
        [(np.nan, 1, 0, False)],
        [(1.5, 1, 0, False), (-0.5, 2, 0, False)],
        [(1.0, 1)],
        [],
    ],
)
def test_a_broken_table_is_refused(outcomes):
    lake = FrozenLakeEnv()
    lake.P[3][2] = outcomes
    with pytest.raises(stl_gym.NoModelError):
        stl_gym.solve(lake_mission(lake))


def test_starts_outside_the_space_are_refused():
    lake = FrozenLakeEnv()
    lake.initial_state_distrib = np.eye(40)[39]
    with pytest.raises(stl_gym.NoModelError, match="16 entries"):
        stl_gym.solve(lake_mission(lake))


def test_rows_of_another_width_are_refused():
    index = RowIndex(np.zeros((1, 2), int))
    for look_up in index.find, index.add:
        with pytest.raises(stl_gym.InputError, match="shape"):
            look_up(np.zeros((1, 3), int))


def test_the_solvers_check_prices_and_actions():
    product = Product.of(*Problem("STLGrid-Reach-v0").known_model())
    with pytest.raises(stl_gym.InputError, match="prices"):
        product.best_response(np.ones(3))
    with pytest.raises(stl_gym.InputError, match="actions"):
        product.occupancy([np.full(len(product), 9)], np.ones(1))
    env = stl_gym.make("STLPlane-Stay-v0").unwrapped
    mesh = MeshProduct(env.plane, env.mission, 0.4)
    with pytest.raises(stl_gym.InputError, match="prices"):
        mesh.best_actions(np.array([1, np.nan]))
    cost, violation = mesh.values(mesh.best_actions(np.array([1.0, 100])))
    assert 5 < cost < 10
    assert violation < 0.1


def test_vector_environments_check_their_arrays():
    envs = gym.make_vec("STLGrid-Reach-v0", 4)
    envs.reset(seed=0)
    for actions in [0, 0, 0, 9], [0, 0, 0, -1], [0, 0]:
        with pytest.raises(stl_gym.InputError):
            envs.step(np.array(actions))

    class Short(gym.vector.VectorWrapper):
        def step(self, actions):
            observations, rewards, terminated, truncated, info = self.env.step(actions)
            return observations, rewards, terminated[:1], truncated[:1], info

    poles = gym.make_vec("CartPole-v1", 4, vectorization_mode="sync")
    envs = stl_gym.STLVectorWrapper(Short(poles), "G[0,30] x < 1", signals={"x": 0})
    envs.reset(seed=0)
    with pytest.raises(stl_gym.InputError, match="4 Booleans"):
        envs.step(np.zeros(4, int))
    envs, ends = stl_gym.STLVectorWrapper(poles, "G[0,12] x < 1", signals={"x": 0}), 0
    envs.reset(seed=0)
    for step in range(40):
        ends += envs.step(np.array([0, 1, step % 2, step % 2]))[2].sum()
    assert ends >= 12


@pytest.mark.parametrize("times", [[0, 1, 3], [0, 0, 2.5], [0, 1e-6, 9, 9]])
def test_dense_time_stays_inside_its_arrays(times, monkeypatch):
    monkeypatch.setattr("stl_gym.logic.dense_loops._LONGEST_IN_PYTHON", 0)
    formula = "G (x >= 0 and once[0,99] x >= 0 and H[50,99] x < 0) and F[0,2] x >= 0"
    assert stl_gym.check(formula, {"time": times, "x": range(len(times))}, time_unit="s").holds


@pytest.fixture(scope="module")
def learner():
    simulator, oracle = (
        Simulator(Problem("STLGrid-Reach-v0"), np.random.default_rng(0)),
        QLearning(),
    )
    return simulator, oracle, oracle.best_response(simulator, np.array([10.0]), 5000)


@pytest.mark.parametrize("column", range(5))
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_damaged_memory_is_refused(learner, column, value):
    simulator, oracle, _ = learner
    state = oracle.state()
    Memory(simulator, None).restore(state)
    moves = state["moves"].rows.copy()
    moves[0, column] = value
    with pytest.raises(stl_gym.InputError, match="stored memory"):
        Memory(simulator, None).restore(state | {"moves": RowIndex(moves)})


def test_a_table_with_unknown_actions_is_refused(learner):
    _, oracle, table = learner
    wrong = TablePolicy(table.layout, table.action_space, table.index, table.actions + 9)
    with pytest.raises(stl_gym.InputError, match="actions"):
        oracle.replayed(wrong)


def test_a_memory_refuses_a_clock_that_skips(learner):
    simulator = learner[0]
    seen, actions = simulator.reset(2), np.zeros(2, int)
    with pytest.raises(stl_gym.InputError, match="rise by one"):
        Memory(simulator, None).record(1, seen, actions, simulator.step(actions))


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
@pytest.mark.parametrize("oracle", ["q", "model"])
@pytest.mark.parametrize("task", ["grid", "lake"])
def test_whole_runs_stay_within_bounds(oracle, task):
    env = stl_gym.make("STLGrid-Reach-v0")
    if task == "lake":  # Early ends, a budget, and moves that are not known to be stationary.
        env = lake_mission(FrozenLakeEnv(), budgets={"s": 80}, stationary=False)
    agent = LagrangianAgent(env, oracle, seed=0).learn(100_000 if task == "grid" else 15_000)
    report = stl_gym.evaluate(env, agent)
    assert report.exact
    assert report.cost == pytest.approx(stl_gym.solve(env).cost, rel=0.1, abs=0.2)
