"""What users of Stable-Baselines3 expect of an agent, and policies that always try."""

import json

import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor

import stl_gym
from stl_gym import LagrangianAgent, evaluate
from stl_gym.policies import MixedPolicy, ModelPolicy

from toys import corridor, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Counter(BaseCallback):
    def __init__(self, stop=np.inf):
        super().__init__()
        self.stop, self.episodes, self.ended = stop, 0, False

    def _on_step(self):
        self.episodes += self.locals["dones"][0]
        self.logger.record("episodes", self.episodes)
        return self.num_timesteps < self.stop

    def _on_training_end(self):
        self.ended = True


@pytest.mark.parametrize("oracle", ["q", "ppo"])
def test_sb3s_callbacks_work_with_any_oracle(oracle, tmp_path):
    counter = Counter()
    judge = EvalCallback(
        Monitor(walk_mission()), eval_freq=700, best_model_save_path=tmp_path, verbose=0
    )
    callbacks = [counter, judge, CheckpointCallback(1000, str(tmp_path), "walk")]
    agent = LagrangianAgent(walk_mission, oracle, 0, rounds=3).learn(1500, callbacks)
    assert counter.n_calls == agent.steps
    assert counter.episodes == pytest.approx(agent.steps / 6, rel=0.2)
    assert counter.ended
    assert 0 <= judge.best_mean_reward <= 6
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "best_model.zip",
        "walk_1000_steps.zip",
    ]
    assert LagrangianAgent.load(tmp_path / "walk_1000_steps").steps >= 1000


def test_one_of_them_can_end_the_rounds():
    assert (
        len(LagrangianAgent(walk_mission(), seed=0, rounds=9).learn(3000, Counter(1)).history) == 1
    )


def test_sb3s_keywords_reach_the_model():
    options = {"learning_rate": 0.01, "device": "cpu", "policy_kwargs": {"net_arch": [7]}}
    agent = LagrangianAgent(corridor(), "PPO", 0, rounds=2, aids=False, **options).learn(400)
    assert (agent.oracle.model.learning_rate, agent.oracle.model.policy.net_arch) == (0.01, [7])
    assert agent.outcome.method == evaluate(corridor(), agent, 5).method == "ppo"


def test_verbose_and_tensorboard_log_serve_a_table_too(tmp_path, capsys):
    LagrangianAgent(corridor(), verbose=1, device="cpu", tensorboard_log=tmp_path).learn(500)
    assert "steps" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1


class TwoWays:
    def check(self, simulator):
        self.responses = (lambda seen: 0), (lambda seen: int(seen[0] < 2))

    def best_response(self, simulator, multipliers, steps):
        return self.responses[int(multipliers[0] > 2)]


@pytest.mark.parametrize("oracle", ["q", TwoWays])
def test_a_mixture_that_gives_up_says_so_and_a_single_response_does_not(oracle):
    """Reaching the end costs 2, so the best mixture rests in 40% of the episodes."""
    mixed = LagrangianAgent(corridor(), oracle, 0, margin=0).learn(3000).outcome
    assert [(one.weight, one.cost, *one.probabilities) for one in mixed.members] == [
        pytest.approx((0.6, 2, 1), abs=0.01),
        pytest.approx((0.4, 0, 0), abs=0.01),
    ]
    assert f"In {mixed.members[1].weight:.1%} of episodes the policy gives up" in mixed.message
    single = LagrangianAgent(corridor(), oracle, 0, mixing="single", confidence=0.95).learn(3000)
    report = evaluate(corridor(), single, 100)
    assert (report.expected_return, report.probabilities) == (-2, (1,))
    assert single.outcome.certified == (True,)
    assert single.outcome.mixed_cost == pytest.approx(1.2)
    assert "costs about 0.8 (66.7%) more" in single.outcome.message
    assert "gives up" not in single.outcome.message


@pytest.mark.parametrize("episodes", [None, 300])
def test_evaluate_shows_the_members_of_a_mixture(episodes):
    env = stl_gym.make("STLGrid-Reach-v0")
    rest = ModelPolicy(env.layout, env.action_space, lambda seen: 8)
    report = evaluate(env, MixedPolicy([rest, stl_gym.solve(env).policy], [0.25, 0.75]), episodes)
    assert report.members[1] == (0.25, 0, (0,))
    assert report.members[0].probabilities[0] == pytest.approx(0.9, abs=0.06)
    assert "In 25.0% of episodes" in report.message


def test_the_command_line_passes_options_and_gives_the_return(cli, tmp_path):
    arguments = "train", "STLGrid-Reach-v0", "--steps", 5000, "--out", tmp_path / "a"
    code, out, err = cli(*arguments, "--option", "reuse=False", "--no-aids", "--json")
    result = json.loads(out)
    assert (code, result["method"], result["return"]) == (0, "q", -result["cost"])
    assert err.startswith("Building STLGrid-Reach-v0.")
    assert LagrangianAgent.load(tmp_path / "a").learn(200).oracle.reuse == "nowhere"
    assert "Return" in cli("evaluate", tmp_path / "a")[1]
    assert "NAME=VALUE" in cli(*arguments, "--option", "reuse")[2]
