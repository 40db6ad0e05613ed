"""Long missions that only set limits: the price ramp, and actions that are held."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from rails import Rail, surveyed

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.aids.price_ramp import PriceRamp
from stl_gym.agents.deep.obligations.tracker import Tracker
from stl_gym.agents.deep.sb3.bounds_loss import means_in_bounds
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.views import FeatureView
from stl_gym.logic.monitor import Monitor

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


def prices_for(env, push, rounds=10, failures=1.0):
    """The price after each round of one constant action. As a response, one above 0.5 fails."""
    simulator, survey = surveyed(env, 2000)
    stream, ramp = (
        Stream(simulator, 1),
        PriceRamp(Tracker(simulator.mission, survey.moves), survey.moves),
    )
    ramp.attach(SimpleNamespace(stream=stream))
    stream.aids, prices = [ramp], [np.ones(1)]
    for number in range(rounds):
        ramp.begin_round(prices[-1], 1, (number + 1) / rounds)
        stream.reset()
        while not stream.step(np.float32([[push]]))[2].done[0]:
            pass
        values = np.array([[0.0, 0.0], [0.0, failures * (push > 0.5)]])
        prices.append(ramp.revise(prices[-1], values))
    return np.ravel(prices[1:])


def test_the_price_rises_faster_while_the_limit_is_broken():
    env = stl_gym.STLWrapper(Cart(), "G[0,200] v < 1.5", 0.9, {"v": 0})
    within, beyond = prices_for(env, 0.4), prices_for(env, 0.8)
    assert (np.diff(within) >= 0).all()
    assert within[0] < 0.01 * 240  # Of an episode's reward.
    assert beyond[:4] == pytest.approx(2 * within[:4])  # It earns twice as much.
    assert beyond[-1] > 10 * within[-1]


def test_the_highest_price_is_only_for_a_learner_that_is_far_from_the_limit():
    env = stl_gym.STLWrapper(Cart(), "G[0,200] v < 1.5", 0.9, {"v": 0})
    far, near = prices_for(env, 0.8), prices_for(env, 0.8, failures=0.3)
    assert near[:5] == pytest.approx(far[:5])
    assert far[7] > 2 * near[7]


@pytest.mark.parametrize(
    ("progress", "failures", "hidden"), [(0.7, 1.0, False), (0.9, 0.0, False), (0.9, 0.3, True)]
)
def test_a_late_miss_hides_the_failure_though_an_early_response_kept_the_limit(
    progress, failures, hidden
):
    env = stl_gym.STLWrapper(Cart(), "G[0,200] v < 1.5", 0.9, {"v": 0})
    simulator, survey = surveyed(env, 2000)
    stream = Stream(simulator, 1, FeatureView(simulator.layout, np.zeros(1), np.ones(1), False))
    ramp = PriceRamp(Tracker(simulator.mission, survey.moves), survey.moves)
    ramp.attach(SimpleNamespace(stream=stream))
    ramp.begin_round(np.ones(1), 0, progress)
    ramp.revise(np.ones(1), np.array([[0.0, 0.0], [-10.0, 0.0], [-200.0, failures]]))
    failed, holding = stream.view.show(np.zeros((2, 1)), np.array([[5, 0], [5, 1]]))
    assert np.array_equal(failed, holding) == hidden


def test_an_aids_sight_stays_as_the_holds_get_shorter():
    env = stl_gym.STLWrapper(Cart(), "F[0,800] v > 2.9", 0.9, {"v": 0})
    seen, options = [], {"plan": False, "n_epochs": 1, "n_envs": 4}

    def note(agent, _):
        seen.append((agent.oracle.model.env.repeats, agent.oracle.model.gamma))

    LagrangianAgent(env, "ppo", 0, rounds=5, oracle_options=options).learn(20_000, note)
    (first, _), (last, discount) = seen[0], seen[-1]
    assert first == 4 > last
    assert discount == pytest.approx(min(0.98 ** (last / first), 0.99), abs=1e-3)


def test_ending_early_is_never_the_cheap_way_out():
    env = stl_gym.STLWrapper(Rail(cliff=20), "G[0,200] x < 30", 0.9, {"x": 0}, early_end="fail")
    assert prices_for(env, 0.4, rounds=2).min() > 200 * 0.4**2


@pytest.mark.parametrize(("cliff", "charged"), [(5, True), (50, False)])
def test_a_fall_is_charged_once_falls_have_gone_on_too_long(cliff, charged):
    env = stl_gym.STLWrapper(Rail(cliff=cliff), "G[0,200] x < 99", 0.9, {"x": 0}, early_end="fail")
    simulator, survey = surveyed(env, 2000)
    stream = Stream(simulator, 1)
    ramp = PriceRamp(Tracker(simulator.mission, survey.moves), survey.moves)
    stream.aids, extras = [ramp], []
    stream.set_prices(np.zeros(1), 1.0)
    for progress in (0.15, 0.25, 0.35):
        ramp.begin_round(np.ones(1), 1, progress)
        stream.reset()
        while not (step := stream.step(np.float32([[0.5]])))[2].done[0]:
            pass
        extras.append(-step[1][0] - 0.25)
        ramp.revise(np.ones(1), np.zeros((2, 2)))
    assert extras == pytest.approx([0, 0, charged * 150 * 0.25])


@pytest.mark.parametrize(("rate", "learns"), [(3e-3, True), (0.0, False)])
def test_ppo_learns_to_drive_just_under_a_speed_limit(rate, learns):
    env = stl_gym.STLWrapper(Cart(), "G[0,160] v < 1.5", 0.9, {"v": 0})
    options = {"plan": False, "n_envs": 16, "n_steps": 16, "batch_size": 128, "learning_rate": rate}
    agent = LagrangianAgent(env, "ppo", 0, rounds=10, oracle_options=options).learn(24_000)
    report = stl_gym.evaluate(env, agent, 20)
    assert "price ramp" in agent.outcome.method
    assert (report.probabilities[0] > 0.7 and -report.cost > 0.6 * 160 * 1.5) == learns


@pytest.mark.parametrize(
    ("formula", "failing"),
    [
        ("G[0,9] a", {0: 0}),
        ("not F[0,9] a", {0: 1}),
        ("F[0,9] a and G[0,9] b", {1: 0}),
        ("G[0,9] a or G[0,9] b", {}),
        ("a U[0,9] b", {}),
    ],
)
def test_a_failure_flag_tells_nothing_that_a_pardoned_learner_needs(formula, failing):
    assert Monitor(formula).failure_flags == failing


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
