"""The tabular learners keep to shifted spaces and masks, and to ends that wrappers cause."""

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym.agents import LagrangianAgent

from toys import Walk, play


class Ferry(gym.Env):
    """The actions -1, 0 and 1 move on by 0, 1 and 2. The long move is the cheapest, but is allowed
    only from cell 11. Anything illegal raises."""

    observation_space = gym.spaces.MultiDiscrete([5, 1], start=[10, -4])
    action_space = gym.spaces.Discrete(3, start=-1)

    def action_masks(self):
        return np.array([True, self.cell < 14, self.cell == 11])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 10
        return np.array([self.cell, -4]), {}

    def step(self, action):
        assert self.action_space.contains(action)
        assert self.action_masks()[action + 1]
        self.cell += action + 1
        return np.array([self.cell, -4]), -[0, 1, 0.5][action + 1], False, False, {}


@pytest.mark.parametrize("oracle", ["q", "model"])
def test_a_table_names_only_allowed_actions(oracle):
    env = stl_gym.STLWrapper(Ferry(), "F[0,5] cell == 14", 1.0, {"cell": 0})
    agent = LagrangianAgent(env, oracle, seed=0).learn(4000)
    for seed in range(20):  # The policy itself is given no masks here.
        rng = np.random.default_rng(seed)
        steps = play(env, lambda seen, rng=rng: agent.policy.act(seen[None], rng)[0])
        assert (sum(step[1] for step in steps), steps[-1][4]["is_success"]) == (-2.5, True)


class StopsWhenStill(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, _, info = self.env.step(action)
        return observation, -reward, terminated, action == 0 and not terminated, info


def test_an_episode_that_a_wrapper_ends_is_no_success():
    """Held values would satisfy the formula, so standing still would look free."""
    env = StopsWhenStill(stl_gym.STLWrapper(Walk(), "G[0,4] x < 9", 0.5, {"x": 0}))
    agent = LagrangianAgent(env, "q", seed=0).learn(8000)
    episodes = [play(env, lambda seen: agent.predict(seen)[0]) for _ in range(400)]
    assert np.mean([len(steps) == 4 for steps in episodes]) == pytest.approx(0.5, abs=0.08)


def test_a_single_response_is_deterministic_and_meets_the_threshold():
    env = stl_gym.make("STLGrid-Reach-v0", threshold=0.5)
    agent = LagrangianAgent(env, "q", mixing="single", seed=0).learn(100_000)
    assert set(np.unique(agent.policy.chances)) == {1.0}
    assert stl_gym.evaluate(env, agent).probabilities[0] > 0.5
