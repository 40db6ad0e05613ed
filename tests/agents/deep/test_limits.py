"""Long missions that only set limits: the violation cost, and actions that are held."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from rails import Rail, surveyed

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.aids.violation_cost import ViolationCost
from stl_gym.agents.deep.obligations.tracker import Tracker
from stl_gym.agents.deep.sb3.bounds_loss import means_in_bounds
from stl_gym.agents.deep.stream import Stream

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Cart(gym.Env):
    """It earns its speed, which follows the throttle slowly."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
    observation_space = gym.spaces.Box(-3, 3, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.speed = 0.0
        return np.float32([0]), {}

    def step(self, action):
        self.speed += 0.05 * (3 * float(action[0]) - self.speed)
        return np.float32([self.speed]), self.speed, False, False, {}


def test_a_fall_costs_its_share_of_the_multiplier_and_a_safe_step_nothing():
    env = stl_gym.STLWrapper(Rail(cliff=5), "G[0,600] x < 999", 0.9, {"x": 0}, early_end="fail")
    simulator, survey = surveyed(env, 2000)
    stream, rewards = Stream(simulator, 1), []
    stream.aids = [ViolationCost(Tracker(simulator.mission, survey.moves), may_fall=True)]
    stream.set_prices(np.array([40.0]), 1.0)
    stream.reset()
    while not (step := stream.step(np.float32([[0.5]])))[2].done[0]:
        rewards.append(step[1][0])
    effort = 0.5**2
    assert rewards == pytest.approx([rewards[0]] * len(rewards))
    assert step[1][0] / rewards[0] == pytest.approx((effort + 40 * 150 / 600) / effort)


def test_an_aids_sight_stays_as_the_holds_get_shorter():
    env = stl_gym.STLWrapper(Cart(), "F[0,800] v > 2.9", 0.9, {"v": 0})
    seen, options = [], {"plan": False, "n_epochs": 1, "n_envs": 4}

    def note(agent, _):
        seen.append((agent.oracle.model.env.repeats, agent.oracle.model.gamma))

    LagrangianAgent(env, "ppo", 0, rounds=5, oracle_options=options).learn(20_000, note)
    (first, _), (last, discount) = seen[0], seen[-1]
    assert first == 4 > last
    assert discount == pytest.approx(min(0.98 ** (last / first), 0.99), abs=1e-3)


@pytest.mark.parametrize(("rate", "learns"), [(3e-3, True), (0.0, False)])
def test_ppo_learns_to_drive_just_under_a_speed_limit(rate, learns):
    env = stl_gym.STLWrapper(Cart(), "G[0,160] v < 1.5", 0.9, {"v": 0})
    options = {"plan": False, "n_envs": 16, "n_steps": 16, "batch_size": 128, "learning_rate": rate}
    agent = LagrangianAgent(env, "ppo", 0, rounds=10, oracle_options=options).learn(24_000)
    report = stl_gym.evaluate(env, agent, 20)
    assert "violation cost" in agent.outcome.method
    assert (report.probabilities[0] > 0.7 and -report.cost > 0.6 * 160 * 1.5) == learns


def test_a_mean_beyond_the_range_of_actions_is_pulled_back():
    policy = SimpleNamespace(action_net=torch.nn.Linear(1, 3))
    policy.action_net.bias.data = torch.tensor([-2.0, 0.5, 2.0])
    with means_in_bounds(policy):
        (0 * policy.action_net(torch.zeros(4, 1))).sum().backward()
    assert policy.action_net.bias.grad.sign().tolist() == [-1, 0, 1]


def test_holds_get_shorter_and_a_saved_agent_goes_on_with_them(tmp_path):
    env = stl_gym.STLWrapper(Cart(), "G[0,800] v < 1.5", 0.9, {"v": 0})
    seen, options = [], {"plan": False, "n_epochs": 1, "n_envs": 4}

    def note(agent, _):
        model = agent.oracle.model
        seen.append((model.env.repeats, model.learning_rate(model._current_progress_remaining)))

    agent = LagrangianAgent(env, "ppo", 0, rounds=5, oracle_options=options).learn(20_000, note)
    repeats, rates = np.transpose(seen)
    assert repeats[0] == 4 > repeats[-1]
    assert (np.diff(repeats) <= 0).all()
    assert (np.diff(rates) < 0).all()
    agent.save(tmp_path / "agent.zip")
    loaded = LagrangianAgent.load(tmp_path / "agent.zip", env).learn(5000)
    assert loaded.oracle.model.env.repeats == repeats[-1]
