"""The oracle that the agent picks for itself."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from stl_gym import STLWrapper
from stl_gym.agents import LagrangianAgent, default_oracle
from stl_gym.agents.tabular.qlearning import QLearning
from stl_gym.sampling.simulator import Problem, Simulator

from toys import corridor

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Lattice(gym.Env):
    """A random walk from anywhere on 30 by 30 cells, shown as floats."""

    observation_space, action_space = spaces.Box(0, 1, (2,), np.float32), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.np_random.integers(30, size=2)
        return np.float32(self.cell / 30), {}

    def step(self, action):
        self.cell[action] = (self.cell[action] + 1) % 30
        return np.float32(self.cell / 30), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("inner", "name"),
    [
        (lambda: gym.make("Taxi-v4"), "q"),
        (Lattice, "q"),
        (lambda: gym.make("CartPole-v1"), "ppo"),
        (lambda: gym.make("MountainCar-v0"), "ppo"),
        (lambda: gym.make("Pendulum-v1"), "auto"),
        (lambda: gym.make("minigrid:MiniGrid-LavaCrossingS9N2-v0"), "ppo"),
    ],
)
def test_a_table_is_picked_where_observations_repeat(inner, name):
    env = STLWrapper(inner(), "G[0,30] action < 9")
    simulator = Simulator(Problem(env), np.random.default_rng(0))
    picked = default_oracle.by_spaces(simulator) or default_oracle.by_samples(simulator, 100_000)
    assert picked == name
    assert simulator.steps <= 2000


def test_boxes_that_repeat_are_still_learned_by_a_table(tmp_path):
    LagrangianAgent(corridor("box"), seed=0).save(tmp_path / "a")
    agent = LagrangianAgent.load(tmp_path / "a", corridor("box")).learn(4000)
    assert isinstance(agent.oracle, QLearning)
    assert agent.steps <= 4000
    assert agent.outcome.cost == pytest.approx(1.2, abs=0.2)
