"""Gymnasium types an info array by its first copy, which must not round the others."""

import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import stl_gym
from stl_gym.envs.wrappers.vector_info import keep_info_exact


class Pusher(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(1)

    def __init__(self, force):
        self.info = {"force": force, "deep": {"force": force}, "all": np.array([force])}

    def reset(self, *, seed=None, options=None):
        return 0, self.info

    def step(self, action):
        return 0, 0.0, True, False, self.info


def pushers(*forces, kind=SyncVectorEnv, **options):
    return kind([functools.partial(Pusher, force) for force in forces], **options)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_signals_and_budgets_keep_their_fractions(kind, mode):
    sources = {"a": "force", "b": ("deep", "force"), "c": ("all", 0)}
    formulas = [f"G[0,1] {name} < 0.5" for name in sources]
    inner = pushers(0, 0.9, kind=kind, autoreset_mode=mode)
    envs = stl_gym.STLVectorWrapper(inner, formulas, 0.9, sources, budgets={"a": 1})
    envs.reset()
    info = envs.step(np.zeros(2, int))[4]
    envs.close()
    assert info.get("final_info", info)["costs"].tolist() == [[0, 0, 0, 0], [1, 1, 1, 0.9]]


@pytest.mark.parametrize(
    "forces",
    [(False, 2, 0.5), (np.float32(0), 1e-60), (np.uint8(1), -300), (np.int8(0), np.float16(0.5))],
)
def test_any_kinds_of_number_can_be_mixed(forces):
    envs = pushers(*forces)
    keep_info_exact(envs)
    info = pickle.loads(pickle.dumps(envs)).reset()[1]
    assert info["force"].tolist() == info["all"][:, 0].tolist() == list(forces)
