"""A vector environment as the agent's environment."""

import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

import stl_gym
from stl_gym import STLVectorWrapper, STLWrapper
from stl_gym.agents import LagrangianAgent
from stl_gym.sampling.simulator import Problem, Simulator

from toys import Gamble, Walk, farthest

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
MISSION = "G[0,6] x < 3", 0.9, {"x": 0}
STEPS = multiprocessing.Value("q")


class Ledge(Walk):
    """A walk that ends early at 4, and counts its steps in any process."""

    def step(self, action):
        with STEPS.get_lock():
            STEPS.value += 1
        x, reward, _, truncated, info = super().step(action)
        return x, reward, x >= 4, truncated, info


def ledge():
    return STLWrapper(Ledge(), *MISSION)


KINDS = {
    "sync": lambda mode: SyncVectorEnv([ledge] * 6, autoreset_mode=mode),
    "async": lambda mode: AsyncVectorEnv([ledge] * 3, context="fork", autoreset_mode=mode),
    "batched": lambda mode: STLVectorWrapper(
        SyncVectorEnv([Ledge] * 6, autoreset_mode=mode), *MISSION
    ),
}


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", KINDS)
def test_whole_episodes_and_every_step_in_any_mode(kind, mode):
    envs = KINDS[kind](mode)
    simulator, before = Simulator(Problem(envs), np.random.default_rng(0)), STEPS.value
    # Every other copy goes over the ledge, and the others stop at 2.
    totals = simulator.episodes(
        lambda seen, time: np.arange(len(seen)) % 2 * (time < 4) | (time < 2),
        2 * simulator.width - 1,
    )
    assert {tuple(row) for row in totals.tolist()} == {(-2, 0), (-4, 1)}
    assert len(totals) == 2 * simulator.width - 1

    seen, lengths, ends = simulator.reset(2), np.zeros(2), []
    for _ in range(13):
        seen, lengths = simulator.step(np.array([0, 1])), lengths + 1
        if seen.done.any():
            ends += np.c_[lengths, seen.signals["x"], seen.ended][seen.done].tolist()
            assert not simulator.restart(seen.done).observations[:, :2].any()
            lengths[seen.done] = 0
    assert sorted(ends) == [[4, 4, 1]] * 3 + [[6, 0, 0]] * 2
    assert simulator.steps == STEPS.value - before
    envs.close()


@pytest.mark.parametrize("kind", ["sync", "batched"])
def test_the_agent_learns_and_certifies_in_a_vector_environment(kind):
    envs, before = KINDS[kind](AutoresetMode.NEXT_STEP), STEPS.value
    agent = LagrangianAgent(envs, seed=0, confidence=0.9).learn(12_000)
    assert agent.steps == STEPS.value - before <= 12_000
    assert agent.outcome.certified == (True,)
    assert (farthest(agent, Walk()) == 2).mean() > 0.88


def test_ppo_trains_on_native_cartpoles():
    poles = gym.make_vec("CartPole-v1", 16)
    envs = STLVectorWrapper(poles, "G[0,25] x < 1", 0.5, {"x": 0}, early_end="fail")
    agent = LagrangianAgent(envs, "ppo", seed=0).learn(10_000)
    assert agent.steps <= 10_000
    assert stl_gym.evaluate(envs, agent, 200).probabilities[0] > 0.7  # At random it is 0.3.


def test_our_own_vector_environment_gives_the_run_of_its_task():
    envs = gym.make_vec("STLGrid-Reach-v0", 7, threshold=0.8)
    single = gym.make("STLGrid-Reach-v0", threshold=0.8)
    first, second = (LagrangianAgent(env, seed=0).learn(10_000) for env in (envs, single))
    assert first.outcome == second.outcome


def test_plain_costs_come_from_the_vector_info():
    envs = gym.wrappers.vector.ClipReward(SyncVectorEnv([Gamble] * 8), 0, 1)
    agent = LagrangianAgent(envs, seed=0, cost_limit=0.3, margin=0).learn(4000)
    assert agent.predict(np.zeros(2000, int))[0].mean() == pytest.approx(0.3, abs=0.04)


def test_vector_environments_that_cannot_serve_are_explained():
    with pytest.raises(stl_gym.InputError, match="Stable-Baselines3"):
        LagrangianAgent(DummyVecEnv([ledge]))
    with pytest.raises(stl_gym.InputError, match="differ in their cost_limits"):
        LagrangianAgent(
            SyncVectorEnv([ledge, lambda: STLWrapper(Walk(), MISSION[0], 0.5, {"x": 0})])
        )
    with pytest.raises(stl_gym.InputError, match="no mission"):
        LagrangianAgent(gym.make_vec("CartPole-v1", 2))
    with pytest.warns(UserWarning, match="fewer copies"):
        LagrangianAgent(KINDS["batched"](AutoresetMode.NEXT_STEP)).learn(100)
