import copy

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

import stl_gym
from stl_gym import evaluate
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.sb3.training_vec_env import TrainingVecEnv
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.training_env import TrainingEnv
from stl_gym.agents.oracle_names import make_oracle
from stl_gym.policies import MixedPolicy, ModelPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

from toys import BOX, CORRIDORS, Gamble, Opaque, TinyQ, corridor, play


def gamble():
    return Simulator(Problem(Gamble(), 0.3), np.random.default_rng(0))


@pytest.mark.parametrize("oracle", [PPO, pytest.param("dqn", marks=pytest.mark.slow)])
def test_an_imitated_table_plan_is_near_the_optimum_and_gets_the_credit(oracle):
    env = gym.make("STLGrid-Reach-v0")
    report = evaluate(env, LagrangianAgent(env, oracle, seed=0).learn(150_000))
    assert report.exact
    assert report.probabilities[0] > 0.88
    assert stl_gym.solve(env).gap(report.cost) < 0.1
    assert "table plan + imitation" in report.method


@pytest.mark.slow
def test_a_table_plan_finds_goals_that_give_no_hint_of_their_place(data):
    env = stl_gym.make(data / "errand.toml")
    report = evaluate(env, LagrangianAgent(env, "ppo", seed=0).learn(300_000))
    assert report.probabilities[0] > 0.88


@pytest.mark.parametrize("oracle", ["ppo", pytest.param("dqn", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", CORRIDORS)
def test_every_inner_space_trains(kind, oracle):
    env = corridor(kind)
    agent = LagrangianAgent(env, oracle, seed=0, rounds=4, oracle_options={"n_envs": 8}).learn(5000)
    assert evaluate(env, agent, 600).probabilities[0] == pytest.approx(0.6, abs=0.07)


@pytest.mark.parametrize(
    "oracle", ["a2c", TinyQ, "toys:TinyQ", lambda env: PPO("MlpPolicy", env, n_steps=64, gamma=1)]
)
def test_classes_names_and_factories(oracle):
    Opaque.steps = 0
    agent = LagrangianAgent(Opaque(corridor()), oracle, seed=0, rounds=6, margin=0).learn(6000)
    assert 5000 < agent.steps == Opaque.steps <= 6000
    assert agent.outcome.probabilities[0] == pytest.approx(0.6, abs=0.01)


def test_continuous_actions_with_sac():
    class Slider(Gamble):
        action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

        def reset(self, **arguments):
            return super().reset(**arguments)[0], {"x": 0.0}

        def step(self, action):
            return 0, -float(action[0] + 1), False, False, {"x": action[0]}

    env = stl_gym.STLWrapper(Slider(), "X x > 0.3", 0.5)
    agent = LagrangianAgent(env, "sac", seed=0, rounds=4, oracle_options={"n_envs": 4}).learn(3000)
    assert agent.outcome.met
    assert evaluate(env, agent).probabilities[0] > 0.45
    assert agent.predict(env.reset()[0])[0] in env.action_space


@pytest.mark.parametrize(
    "wrap", [TrainingVecEnv, lambda stream: DummyVecEnv([lambda: TrainingEnv(stream)])]
)
def test_a_new_multiplier_reaches_the_reward(wrap):
    stream = Stream(gamble(), 1)
    envs = wrap(stream)
    envs.reset()
    for multiplier, expected in [(0, 1), (5, -4)]:
        stream.set_prices(np.array([multiplier]), cost_scale=1)
        assert envs.step(np.array([1]))[1][0] * (1 + multiplier) == pytest.approx(expected)


def test_a_copy_of_the_training_environment_is_refused():
    # A copy in a subprocess would keep the old multiplier, and its steps would go uncounted.
    with pytest.raises(stl_gym.InputError, match="cannot be copied"):
        copy.deepcopy(TrainingEnv(Stream(gamble(), 1)))


@pytest.mark.parametrize("source", [DQN, lambda env: DQN("MlpPolicy", env, gamma=1)])
def test_replay_is_priced_anew(source):
    simulator, oracle = gamble(), make_oracle(source, {})
    oracle.best_response(simulator, np.zeros(1), 60)
    buffer = oracle.model.replay_buffer
    risky = np.flatnonzero(buffer.actions[: buffer.pos, 0, 0] == 1)
    assert len(risky)
    assert buffer.rewards[risky, 0] == pytest.approx(1)
    oracle.best_response(simulator, np.array([5.0]), 8)
    assert buffer.rewards[risky, 0] * (1 + 5) == pytest.approx(-4)


def test_ten_rounds_follow_one_exploration_curve_with_one_model():
    seen = []

    def record(agent, latest):
        model = agent.oracle.model
        seen.append((id(model), model.num_timesteps, model.exploration_rate))

    options = {"exploration_fraction": 1.0, "exploration_final_eps": 0.0, "n_envs": 8}
    options["coach"] = False  # Coached rounds leave the schedule where it is.
    LagrangianAgent(corridor(), DQN, seed=0, rounds=10, oracle_options=options).learn(6000, record)
    models, steps, rates = np.transpose(seen)
    assert len(set(models)) == 1
    assert rates == pytest.approx(1 - steps / steps[-1], abs=0.05)


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
@pytest.mark.parametrize("budget", [5, 300, 3000])
def test_whole_rollouts_stay_within_the_budget(budget):
    for oracle in (PPO, lambda env: PPO("MlpPolicy", env, gamma=1, n_epochs=1)):
        Opaque.steps = 0
        agent = LagrangianAgent(Opaque(corridor()), oracle, seed=0).learn(budget)
        assert agent.steps == Opaque.steps <= budget


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
def test_the_problem_is_undiscounted():
    assert LagrangianAgent(corridor(), PPO).learn(200).oracle.model.gamma == 1
    with pytest.warns(UserWarning, match="gamma=0.99"):
        LagrangianAgent(corridor(), lambda env: PPO("MlpPolicy", env)).learn(200)


def test_each_round_trains_at_the_multipliers_that_it_reports():
    def check(agent, latest):
        cost, violation = agent.oracle.model.env.stream.weights
        assert violation / cost == pytest.approx(latest.multipliers[0])

    assert len(LagrangianAgent(corridor(), PPO, seed=0, rounds=3).learn(2000, check).history) == 3


def test_the_former_name_of_the_guide_still_turns_it_off():
    guides = [
        LagrangianAgent(corridor(), PPO, seed=0, oracle_options=options).learn(2000).oracle.guide
        for options in ({}, {"curriculum": False})
    ]
    assert guides == ["table", None]


@pytest.fixture
def mixed():
    env = corridor("box")
    return env, MixedPolicy(
        [ModelPolicy(env.layout, env.action_space, lambda _, a=a: a) for a in (0, 1)], [0.4, 0.6]
    )


def test_a_mixed_policy_keeps_its_response_in_a_plain_loop(mixed):
    env, policy = mixed
    totals = [
        sum(step[1] for step in play(env, lambda o: policy.predict(o)[0])) for _ in range(1000)
    ]
    assert set(totals) == {0, -3}
    assert np.mean(totals) == pytest.approx(-1.8, abs=0.15)


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_a_mixed_policy_stays_random_in_evaluate_policy(mixed):
    env, policy = mixed
    envs = DummyVecEnv([lambda: copy.deepcopy(env)] * 50)
    totals = np.array(evaluate_policy(policy, envs, 1000, return_episode_rewards=True)[0])
    assert set(totals) == {0, -3}
    assert totals.mean() == pytest.approx(-1.8, abs=0.15)
    assert 0 < (totals[:50] == 0).sum() < 50


def test_a_mixed_policy_without_a_time_follows_episode_start():
    layout = stl_gym.envs.observation.layout.Layout(BOX)
    policy = MixedPolicy(
        [ModelPolicy(layout, Gamble.action_space, lambda _, a=a: a) for a in (0, 1)], [0.5, 0.5]
    )
    batch = np.zeros((200, 2), np.float32)
    first, state = policy.predict(batch)
    second, _ = policy.predict(batch, state, episode_start=np.arange(200) < 100)
    assert (first[100:] == second[100:]).all()
    assert (first[:100] != second[:100]).any()
