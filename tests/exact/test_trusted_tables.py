"""A result is exact only if `step` really follows the table of transitions."""

import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

import stl_gym
from stl_gym.envs.batched.native import native_vector_env
from stl_gym.envs.task_files.grid_env import GridEnv
from stl_gym.policies import ModelPolicy

DOWN, RIGHT = 1, 2
WAY = {0: DOWN, 4: DOWN, 8: RIGHT, 9: DOWN, 13: RIGHT, 14: RIGHT}


def mission(lake, s=0, threshold=0.9):
    return stl_gym.STLWrapper(lake, "F[0,8] s == 15", threshold, {"s": s})


def shortest_way(observation):
    return WAY.get(int(observation[0]), 0)


def judged(lake):
    env = mission(lake)
    return stl_gym.evaluate(env, ModelPolicy(env.layout, env.action_space, shortest_way))


def lake_with(step=None, reset=None, **members):
    """A subclass whose methods are given the inherited one as `usual`."""
    if step:
        members["step"] = lambda self, a: step(self, a, super(type(self), self).step)
    if reset:
        members["reset"] = lambda self, **o: reset(self, super(type(self), self).reset(**o))
    return type("Lake", (FrozenLakeEnv,), members)(is_slippery=False)


def windy(lake, action, usual):
    return usual(0 if lake.np_random.random() < 0.3 else action)


def late_wind(lake, action, usual):
    lake.time += 1
    return usual(0 if lake.time == 7 and lake.s == 10 else action)


def sticky(lake, action, usual):
    return usual(0 if (lake.lastaction, lake.s) == (0, 13) else action)


def cracking(lake, action, usual):
    result = usual(action)
    lake.P[5][0] = [(1.0, 5, -1.0, True)]
    return result


def tiring(lake, action, usual):
    lake.total += 1
    return usual(0 if lake.total > 10_000 else action)


def start_clock(lake, result):
    lake.time = 0
    return result


def start_elsewhere(lake, result):
    lake.s = 1
    return 1, result[1]


def patched(layer):
    """Replaces a method of one layer of a stock lake by one that only ever goes left."""
    env = gym.make("FrozenLake-v1", is_slippery=False)
    target = env if layer == "wrapper" else env.unwrapped
    usual = target.step
    target.step = lambda action: usual(0)
    return env


FALSE_TABLES = {
    "wind": lambda: lake_with(windy),
    "rare wind": lambda: lake_with(lambda _, a, usual: usual(0 if random.random() < 1e-9 else a)),
    "wind at one time and place": lambda: lake_with(late_wind, start_clock),
    "the last action counts": lambda: lake_with(sticky),
    "the table changes": lambda: lake_with(cracking),
    "earlier episodes count": lambda: lake_with(tiring, total=0),
    "another reward": lambda: lake_with(lambda _, a, usual: (usual(a)[0], 5, False, False, {})),
    "another start": lambda: lake_with(reset=start_elsewhere),
    "patched instance": lambda: patched("lake"),
    "patched wrapper": lambda: patched("wrapper"),
}


@pytest.mark.parametrize("case", FALSE_TABLES)
def test_a_table_that_step_does_not_follow_is_not_trusted(case):
    with pytest.raises(stl_gym.NoModelError):
        stl_gym.solve(mission(FALSE_TABLES[case]()))


def test_a_windy_lake_is_sampled():
    report = judged(lake_with(windy))
    lake, arrived = lake_with(windy), 0
    for seed in range(1000):
        cell, _ = lake.reset(seed=seed)
        for _ in range(8):
            cell = lake.step(shortest_way([cell]))[0]
        arrived += cell == 15
    assert not report.exact
    assert report.probabilities[0] == pytest.approx(arrived / 1000, abs=0.06)
    assert report.probabilities[0] < 0.7


def test_a_patched_class_is_audited(monkeypatch):
    usual = FrozenLakeEnv.step
    monkeypatch.setattr(FrozenLakeEnv, "step", lambda lake, action: usual(lake, 0))
    with pytest.raises(stl_gym.NoModelError, match="another result"):
        stl_gym.solve(mission(gym.make("FrozenLake-v1")))


class OwnLake(gym.Env):
    """Written from scratch, with shifted spaces and its own way to draw."""

    observation_space = gym.spaces.Discrete(16, start=100)
    action_space = gym.spaces.Discrete(4, start=-2)

    def __init__(self):
        lake = FrozenLakeEnv()
        self.initial_state_distrib = lake.initial_state_distrib
        self.P = {
            s + 100: {a - 2: [(p, t + 100, r, e) for p, t, r, e in row[a]] for a in row}
            for s, row in lake.P.items()
        }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 100
        return self.cell, {}

    def step(self, action):
        listed = self.P[self.cell][action]
        outcome = self.np_random.choice(len(listed), p=[one[0] for one in listed])
        _, self.cell, reward, ended = listed[outcome]
        return self.cell, reward, ended, False, {}


def test_honest_code_of_any_kind_stays_exact():
    stock = stl_gym.solve(mission(gym.make("FrozenLake-v1"), threshold=0.01))
    own = stl_gym.STLWrapper(OwnLake(), "F[0,8] s == 115", 0.01, {"s": 0})
    best = stl_gym.solve(own)
    assert best.cost == pytest.approx(stock.cost)
    assert stl_gym.evaluate(own, best.policy).exact
    for lake in lake_with(render=lambda _: None), lake_with(lambda _, a, usual: usual(a)):
        report = judged(lake)
        assert (report.exact, report.probabilities) == (True, (1.0,))


def test_a_signal_must_be_a_function_of_the_observation():
    lake, calls = gym.make("FrozenLake-v1", is_slippery=False), itertools.count()
    lake.reset(seed=0)
    for signal in (
        lambda observation, info: lake.unwrapped.s,
        lambda observation, info: observation + random.random(),
        lambda observation, info: next(calls),
    ):
        with pytest.raises(stl_gym.NoModelError, match="observation alone"):
            stl_gym.solve(mission(lake, signal))
    assert lake.unwrapped.s == 0
    goal = mission(
        lake, lambda observation, info: 15 * (lake.unwrapped.desc.flat[observation] == b"G")
    )
    assert stl_gym.solve(goal).cost == pytest.approx(-1)


def test_our_own_environments_can_be_changed_too():
    class Stuck(GridEnv):
        def step(self, action):
            return super().step(8)

    grid, lake = stl_gym.make("STLGrid-Reach-v0").unwrapped, mission(FrozenLakeEnv())
    plane, stuck = stl_gym.make("STLPlane-Stay-v0").unwrapped, Stuck(grid.task)
    for env in grid, lake, plane:
        env.step = lambda action, usual=env.step: usual(0 * action)
    for env in grid, lake, plane, stuck:
        assert native_vector_env(env, 2) is None
        with pytest.raises(stl_gym.NoModelError, match="step"):
            stl_gym.solve(env)


@pytest.mark.parametrize("method", ["dp", "lp"])
def test_the_solver_keeps_to_the_action_masks(method):
    def masks(lake):  # The usual first move is barred, which leaves only the way along the top.
        return np.array([False, lake.s != 0, True, False])

    lake = lake_with(action_masks=masks)
    env = stl_gym.STLWrapper(lake, "F[0,8] s == 4", 0.5, {"s": 0})
    with pytest.raises(stl_gym.InfeasibleError, match=r"0\.0000 is the most"):
        stl_gym.solve(env, method)
    env = mission(lake)
    policy, (observation, _), over = stl_gym.solve(env, method).policy, env.reset(seed=0), False
    while not over:
        assert not policy.action_probabilities(observation[None])[0, ~masks(lake)].any()
        observation, _, over, _, info = env.step(policy.predict(observation)[0])
    assert info["is_success"]
