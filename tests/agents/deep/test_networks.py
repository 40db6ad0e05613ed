"""Images, memory, warm starts, and networks as plain data."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import QRDQN, TQC, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import stl_gym
from stl_gym import InputError, evaluate
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.sb3 import blueprints, internals

from toys import Corridor, corridor

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
SMALL = {"net_arch": [16]}


def pictured(shape):
    views = [np.full(shape, 100 * cell, np.uint8) for cell in range(3)]
    return Corridor(spaces.Box(0, 255, shape, np.uint8), views)


@pytest.mark.parametrize(
    ("shape", "oracle"),
    [
        ((7, 7, 3), "ppo"),
        ((3, 7, 7), "dqn"),
        ((36, 40, 1), "ppo"),
        pytest.param((1, 36, 40), "ppo", marks=pytest.mark.slow),
    ],
)
def test_images_of_any_size_and_order_train(shape, oracle):
    env = stl_gym.STLWrapper(pictured(shape), "F[0,3] cell == 2", 0.6)
    agent = LagrangianAgent(env, oracle, seed=0, rounds=4, oracle_options={"n_envs": 8})
    assert evaluate(env, agent.learn(1500), 300).probabilities[0] > 0.52
    convolves = any(
        isinstance(part, torch.nn.Conv2d) for part in agent.oracle.model.policy.modules()
    )
    assert convolves == (36 in shape)


class Cue(gym.Env):
    """Shows a side at the reset alone. The second action should name it."""

    observation_space, action_space = spaces.Box(-1, 1, (1,), np.float32), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return np.float32([2 * self.side - 1]), {"right": 0}

    def step(self, action):
        return np.float32([0]), 0.0, False, False, {"right": float(action == self.side)}


def test_a_recurrent_oracle_remembers_and_is_saved_with_its_memory(tmp_path):
    env = stl_gym.STLWrapper(Cue(), "F[2,2] right", 0.9)
    agent = LagrangianAgent(env, RecurrentPPO, seed=0, rounds=4, oracle_options={"n_envs": 16})
    agent.learn(4000).save(tmp_path / "a")
    loaded = LagrangianAgent.load(tmp_path / "a", allow_pickle=False)
    assert evaluate(env, loaded, 200).probabilities[0] > 0.85  # Without memory: a half.


def pendulum():
    return gym.make("Pendulum-v1")


def cartpole():
    return gym.make("CartPole-v1")


@pytest.mark.parametrize(
    ("algorithm", "policy", "make", "options"),
    [
        (PPO, "MlpPolicy", cartpole, {}),
        (PPO, "MlpPolicy", pendulum, {"use_sde": True}),
        (PPO, "CnnPolicy", lambda: pictured((36, 40, 1)), {}),
        (DQN, "MlpPolicy", lambda: gym.make("FrozenLake-v1"), {"buffer_size": 100}),
        (QRDQN, "MlpPolicy", cartpole, {"buffer_size": 100}),
        (SAC, "MlpPolicy", pendulum, {"buffer_size": 100}),
        (TD3, "MlpPolicy", pendulum, {"buffer_size": 100}),
        (TQC, "MlpPolicy", pendulum, {"buffer_size": 100}),
        (RecurrentPPO, "MlpLstmPolicy", cartpole, {}),
    ],
)
def test_a_warm_start_acts_as_the_model_did_and_leaves_it_alone(
    algorithm, policy, make, options, tmp_path, monkeypatch
):
    small = SMALL | ({"n_quantiles": 5} if algorithm in (QRDQN, TQC) else {})
    small |= {"lstm_hidden_size": 8} if algorithm is RecurrentPPO else {}
    model = algorithm(policy, make(), seed=0, policy_kwargs=small, **options)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    before = model.policy.parameters_to_vector().copy()
    env = stl_gym.STLWrapper(make(), "G[0,4] x > -100", 0.5, {"x": lambda o, i: np.ravel(o)[0]})
    agent = LagrangianAgent(env, model, seed=0, rounds=3, oracle_options={"n_envs": 16})
    agent.learn(400, lambda *_: False).save(tmp_path / "a")
    with monkeypatch.context() as patch:
        patch.setattr(pickle, "loads", None)
        loaded, bare = LagrangianAgent.load(tmp_path / "a", env), make()
        for seed in range(8):
            theirs = model.predict(bare.reset(seed=seed)[0], deterministic=True)[0]
            assert loaded.predict(env.reset(seed=seed)[0])[0] == pytest.approx(theirs, abs=1e-5)
    first = loaded.policy.responses[0].model.parameters_to_vector()
    assert not np.array_equal(loaded.learn(400).oracle.model.policy.parameters_to_vector(), first)
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), before)
    assert model.num_timesteps == 0


@pytest.mark.parametrize("of_mission", [False, True])
def test_a_warm_start_keeps_the_normalisation_of_its_model(of_mission):
    env = stl_gym.STLWrapper(pendulum(), "G[0,4] x > -2", 0.5, {"x": 0})
    seen = copy.deepcopy(env) if of_mission else pendulum()
    envs = VecNormalize(DummyVecEnv([lambda: seen]))
    model = PPO("MlpPolicy", envs, n_steps=64, seed=0).learn(64)
    agent = LagrangianAgent(env, model, seed=0, rounds=3).learn(300, lambda *_: False)
    theirs = model.predict(envs.normalize_obs(seen.reset(seed=1)[0]), deterministic=True)[0]
    assert agent.predict(env.reset(seed=1)[0])[0] == pytest.approx(theirs, abs=1e-5)


def test_a_model_of_the_mission_goes_on_to_meet_it():
    model = PPO("MlpPolicy", corridor(), gamma=1, learning_rate=3e-3, seed=0)
    agent = LagrangianAgent(corridor(), model, seed=0, rounds=8).learn(6000)
    assert evaluate(corridor(), agent, 300).probabilities[0] > 0.53


def test_a_model_whose_spaces_do_not_fit_is_refused_at_once():
    with pytest.raises(InputError, match=r"spaces do not fit.*Box"):
        LagrangianAgent(corridor(), PPO("MlpPolicy", cartpole()))


def test_a_network_with_code_of_its_own_needs_pickle(tmp_path):
    class Squash(torch.nn.Tanh):
        pass

    options = {"policy_kwargs": {"activation_fn": Squash}}
    LagrangianAgent(corridor(), PPO, 0, oracle_options=options).learn(500).save(tmp_path / "a")
    with pytest.raises(InputError, match="pickle"):
        LagrangianAgent.load(tmp_path / "a", allow_pickle=False)
    assert LagrangianAgent.load(tmp_path / "a").predict(corridor().reset()[0])[0] in (0, 1)


def test_a_file_can_name_standard_classes_alone():
    assert blueprints.from_plain(blueprints.to_plain(torch.nn.ReLU)) is torch.nn.ReLU
    with pytest.raises(InputError, match="no standard part"):
        blueprints.from_plain({"standard class": "pathlib:Path"})


def test_what_we_touch_inside_sb3_has_the_effect_that_we_rely_on():
    resets = []
    env = cartpole()
    env.reset = lambda reset=env.reset, **options: (resets.append(1), reset(**options))[1]
    model = DQN("MlpPolicy", env, buffer_size=8, learning_starts=0, train_freq=1, n_steps=3, seed=0)
    internals.quieten(model)
    model.learn(3).learn(2, reset_num_timesteps=False)
    assert (len(resets), model.logger.dir) == (1, None)
    internals.forget_episodes(model)
    model.learn(1, reset_num_timesteps=False)
    assert (len(resets), model.num_timesteps) == (2, 6)

    counters, other = internals.counters(model), DQN("MlpPolicy", cartpole(), buffer_size=8)
    internals.set_counters(other, counters)
    assert internals.counters(other) == counters
    assert counters["_n_calls"] == counters["_n_updates"] == 6

    internals.set_discount(model, 0.5)
    seen, done = np.arange(32.0).reshape(8, 4), np.arange(8) == 2
    internals.overwrite_replay(model.replay_buffer, seen, -seen, np.zeros(8), seen[:, 0], done)
    batch = model.replay_buffer.sample(100)
    assert (batch.rewards == batch.observations[:, :1]).all()
    assert (batch.next_observations == -batch.observations).all()
    assert (batch.dones == (batch.rewards == 8)).all()
    assert (batch.discounts == 0.5).all()

    recurrent = RecurrentPPO(
        "MlpLstmPolicy", cartpole(), n_steps=4, batch_size=4, n_epochs=1
    ).learn(4)
    assert recurrent._last_lstm_states.pi[0].any()
    internals.forget_episodes(recurrent)
    assert not recurrent._last_lstm_states.pi[0].any()

    before = internals.check_distributions(False)
    torch.distributions.Normal(0.0, -1.0)
    internals.check_distributions(before)
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)
