from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

import stl_gym
from stl_gym.benchmarks.leaderboard import robustness_reward
from stl_gym.benchmarks.leaderboard.perceptron import features
from stl_gym.benchmarks.leaderboard.robustness_reward import RobustnessPPO, RobustnessReward
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.storage import archive

NEAR = """
[plane]
robot = "point"
size = [10, 10]
start = [4, 4]
noise = 0

[[constraints]]
formula = "F[0,4] x > 5"
threshold = 0.9

[[constraints]]
formula = "G[0,4] y < 6"
threshold = 0.8
"""


@pytest.fixture
def near(tmp_path):
    (tmp_path / "near.toml").write_text(NEAR)
    return tmp_path / "near.toml"


def seen(env):
    env.observation_space.seed(0)
    return np.array([env.observation_space.sample() for _ in range(50)])


def test_features_are_one_hot_or_scaled_by_the_bounds():
    assert features(spaces.MultiDiscrete([2, 3]), np.array([[1, 0]])).tolist() == [[0, 1, 1, 0, 0]]
    box = spaces.Box(np.float32([0, -np.inf]), np.float32([10, np.inf]))
    assert features(box, np.array([[7.5, 42]])).tolist() == [[0.5, 42]]


def test_the_last_reward_holds_the_least_robustness(near):
    envs = RobustnessReward(stl_gym.make(near), 2, seed=0)
    envs.reset()
    for _ in range(2):
        rewards = [envs.step(np.array([[0.5, 0], [1, 1]]))[1] for _ in range(4)]
        # The first ends at x = 6, and the second at y = 8.
        bonus = robustness_reward.WEIGHT * np.array([6 - 5, 6 - 8])
        assert np.array(rewards) == pytest.approx(np.outer([0, 0, 0, 1], bonus) - [0.25, 2])


def test_an_early_end_is_scored_on_held_signals():
    env = stl_gym.make("STLCartPole-Park-v0")
    envs, over = RobustnessReward(env, 2, seed=0), [False]
    envs.reset()
    while not over[0]:
        _, rewards, over, _ = envs.step(np.array([1, 0]))
    twin, ended = stl_gym.make("STLCartPole-Park-v0"), False
    twin.reset(seed=0)
    while not ended:
        _, reward, ended, _, info = twin.step(1)
    margin = info["signals"]["x"] - 0.3  # The cart only ever speeds up to the right.
    assert rewards[0] == pytest.approx(reward + robustness_reward.WEIGHT * margin, abs=1e-4)


@pytest.mark.parametrize("task", ["STLPlane-Stay-v0", "STLGrid-Reach-v0"])
def test_the_stored_policy_acts_as_the_model_and_holds_no_pickle(task, tmp_path):
    env = stl_gym.make(task)
    agent = RobustnessPPO(env, 0)
    archive.write(tmp_path / "policy", "policy", {"policy": agent.policy})
    policy = archive.read(tmp_path / "policy", "policy", allow_pickle=False)["policy"]
    inputs = features(env.observation_space, seen(env))
    expected = agent._model.predict(inputs, deterministic=True)[0]
    assert policy.predict(seen(env))[0] == pytest.approx(expected, abs=1e-6)


def test_the_robustness_reward_leads_to_the_goal_within_the_budget(near):
    with StepMeter(10_000).everywhere() as meter:
        env = stl_gym.make(near)
        agent, start = RobustnessPPO(env, 0), env.reset()[0]
        before = agent.predict(start)[0]
        agent.learn(10_000)
    assert meter.steps == 8192
    assert agent.predict(start)[0][0] > before[0] + 0.1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("task", ["near", "STLGrid-Tradeoff-v0", "STLFrozenLake-Cross-v0"])
def test_the_fsrl_plug_in_keeps_the_budget_and_is_stored_as_it_acts(task, near, monkeypatch):
    pytest.importorskip("fsrl")
    from tianshou.data import Batch

    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks/plugins/fsrl")
    from stl_gym_fsrl import LagrangianPPO

    with StepMeter(9000).everywhere() as meter:
        env = stl_gym.make(near if task == "near" else task)
        agent = LagrangianPPO(env, 0)
        agent.learn(9000)
    assert 4500 < meter.steps <= 9000
    learner = agent._learner.eval()
    assert learner.cost_limit == pytest.approx([100 * limit for limit in env.cost_limits])
    assert learner.lag_optims[0].get_lag() > 0
    chosen = learner(Batch(obs=features(env.observation_space, seen(env)))).act.detach().numpy()
    assert agent.predict(seen(env))[0] == pytest.approx(learner.map_action(chosen), abs=1e-5)
