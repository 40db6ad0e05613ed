import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from stl_gym.envs.task_files import grid_env

PATROL = "STLGrid-Patrol-v0"


def walk(env, steps):
    seen = []
    for action in np.random.default_rng(steps).integers(9, size=steps):
        observation, reward, over, _, info = env.step(action)
        seen.append((observation.tolist(), reward, over, info["cost"], info["labels"]))
        if over:
            env.reset()
    return seen


def seeded():
    env = gym.make(PATROL)
    env.reset(seed=5)
    return env


def test_each_step_takes_one_number_from_the_generator_whoever_looks():
    env, generator = seeded(), np.random.default_rng(5)
    walk(env, 203)
    assert env.np_random.random() == generator.random(204)[-1]
    walk(env, 7)
    generator.random(7)
    assert env.np_random.bit_generator.state == generator.bit_generator.state


def test_a_generator_given_mid_episode_takes_over_at_once():
    env, generator = seeded(), np.random.Generator(np.random.MT19937(1))
    walk(env, 3)
    env.np_random = copy.deepcopy(generator)
    walk(env, 5)
    assert env.np_random.random() == generator.random(6)[-1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_deep_in_a_long_episode_goes_on_alike(clone):
    env = gym.make(PATROL, horizon=3000)
    env.reset(seed=0)
    walk(env, 2900)
    assert walk(clone(env), 200) == walk(env, 200)


def test_a_full_cache_changes_nothing(monkeypatch):
    expected = walk(seeded(), 300)
    monkeypatch.setattr(grid_env, "_CACHED_ENTRIES", 20)
    assert walk(seeded(), 300) == expected


def test_changing_what_a_step_returned_changes_no_later_step():
    env = gym.make(PATROL)
    expected = repr([env.reset(seed=0), env.step(8)])
    for observation, *_, info in env.reset(seed=0), env.step(8):
        observation[:], info["costs"][:] = 9, 9
        info["labels"].clear(), info["signals"].clear(), info.clear()
    assert repr([env.reset(seed=0), env.step(8)]) == expected


def test_stepping_loads_no_heavy_library():
    code = """
import sys, gymnasium as gym
env = gym.make("stl_gym:STLGrid-Reach-v0")
env.reset()
while not env.step(4)[2]: pass
print(*{"numba", "cvxpy", "matplotlib", "PIL", "torch", "scipy"} & set(sys.modules), end="")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == ""
