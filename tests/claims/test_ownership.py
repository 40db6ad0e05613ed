"""A claim is about one policy, one environment and one set of thresholds."""

import json
import os
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.vector import SyncVectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import stl_gym
from stl_gym import InputError, LagrangianAgent, STLWrapper, evaluate
from stl_gym.storage import archive

from toys import Walk, farthest, play, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
REACH = "STLGrid-Reach-v0"


def test_a_claim_does_not_follow_an_agent_to_other_thresholds(tmp_path):
    agent = LagrangianAgent(stl_gym.make(REACH, threshold=0.5), seed=0, confidence=0.95)
    agent.learn(30_000).save(tmp_path / "a.zip")
    assert (
        LagrangianAgent.load(tmp_path / "a", stl_gym.make(REACH, threshold=0.5)).outcome
        == agent.outcome
    )
    moved = LagrangianAgent.load(tmp_path / "a", REACH)
    moved.save(tmp_path / "b")
    for one in (moved, LagrangianAgent.load(tmp_path / "b")):
        assert (one.outcome.met, one.outcome.certified, one.outcome.cause) == (
            False,
            None,
            "changed",
        )
        assert one.cost_limits == pytest.approx([0.1])
    assert moved.learn(60_000).outcome.certified == (True,)
    assert evaluate(REACH, moved).probabilities[0] >= 0.9


class Counting(Walk):
    def __init__(self, stride=1):
        super().__init__()
        self.stride, self.count = stride, 0

    def step(self, action):
        self.count += 1
        return super().step(action)


def test_nor_to_other_dynamics_or_formulas(tmp_path):
    env = walk_mission(Counting())
    agent = LagrangianAgent(env, seed=0, confidence=0.9).learn(4000)
    agent.save(tmp_path / "a")

    def claim(env):
        return LagrangianAgent.load(tmp_path / "a", env).outcome

    assert claim(walk_mission(Counting())) == claim(env) == agent.outcome
    assert claim(SyncVectorEnv([lambda: walk_mission(Counting())] * 2)) == agent.outcome
    assert "Counting.stride" in claim(walk_mission(Counting(2))).message
    assert "formulas" in claim(STLWrapper(Counting(), "G[0,6] x < 2", 0.9, {"x": 0})).message
    assert "wrappers" in claim(walk_mission(wrappers.StickyAction(Counting(), 0.5))).message
    env.unwrapped.stride = 2
    with pytest.warns(UserWarning, match="Counting.stride"):
        agent.learn(4000)
    assert (farthest(agent, Counting(2)) == 2).mean() > 0.86


def test_an_exception_leaves_no_certificate_on_another_policy(tmp_path):
    agent = LagrangianAgent(walk_mission(), seed=0, confidence=0.9).learn(3000)
    certified = agent.policy
    assert agent.outcome.certified == (True,)
    with pytest.raises(ZeroDivisionError):
        agent.learn(3000, lambda agent, latest: 1 / 0)
    assert (agent.outcome.certified, agent.outcome.met) == (None, False)
    assert agent.controller().policy is agent.policy is not certified
    agent.save(tmp_path / "a")
    assert LagrangianAgent.load(tmp_path / "a").outcome.cause == "interrupted"


class Far(Walk):
    """The walk, seen far from the origin."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))

    def reset(self, **options):
        super().reset(**options)
        return np.float32([100]), {"x": 0}

    def step(self, action):
        x, *rest, _ = super().step(action)
        return np.float32([100 + 5 * x]), *rest, {"x": x}


def normalised():
    return STLWrapper(wrappers.NormalizeObservation(Far()), "G[0,6] x < 3", 0.9)


def driven(controller, env, passing):
    ends = []
    for _ in range(60):
        controller.reset()
        observation, info = env.reset()
        for _ in range(6):
            observation, *_, info = env.step(
                controller(observation, info, env=env if passing else None)
            )
        ends.append(info["x"])
    return np.mean(np.equal(ends, 2))


@pytest.mark.parametrize("source", [normalised, normalised(), SyncVectorEnv([normalised] * 4)])
def test_running_statistics_are_frozen_saved_and_restored(source, tmp_path):
    agent = LagrangianAgent(source, "q", 0, confidence=0.9).learn(5000)
    assert agent.outcome.certified == (True,)
    agent.save(tmp_path / "a")
    fresh, alone = normalised(), LagrangianAgent.load(tmp_path / "a", allow_pickle=False)
    assert evaluate(fresh, alone, 100).probabilities[0] > 0.85
    assert fresh.env.update_running_mean
    assert driven(alone.controller(0), Far(), False) > 0.8
    assert driven(alone.controller(0), wrappers.NormalizeObservation(Far()), True) > 0.8
    with pytest.warns(UserWarning, match="restore_statistics"):
        alone.predict(fresh.reset()[0])
    loaded = LagrangianAgent.load(tmp_path / "a", fresh)
    assert loaded.outcome == agent.outcome
    assert driven(loaded.controller(0), fresh.env, False) > 0.8
    ends = [play(fresh, lambda seen: loaded.predict(seen)[0])[-1][4]["x"] for _ in range(60)]
    assert np.mean(np.equal(ends, 2)) > 0.8
    with pytest.raises(InputError, match="NormalizeObservation"):
        evaluate(STLWrapper(Far(), "G[0,6] x < 3", 0.9), alone)


def far():
    return STLWrapper(Far(), "G[0,6] x < 3", 0.9)


def behind_statistics(env, **options):
    return PPO(
        "MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), gamma=1, n_steps=128, **options
    )


def test_a_model_is_evaluated_behind_its_vec_normalize(tmp_path):
    """Its policy is set by hand: move on while the normalised place is under that of cell 2."""

    model = behind_statistics(far(), policy_kwargs={"net_arch": []}, seed=0).learn(128)
    moments = model.get_vec_normalize_env().obs_rms
    model.policy.action_net.weight.data.zero_()[1, 0] = -1
    edge = (107 - moments.mean[0]) / np.sqrt(moments.var[0])
    model.policy.action_net.bias.data = torch.tensor([0, edge], dtype=torch.float32)
    assert evaluate(far(), model, 5).expected_return == 2
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="VecNormalize"):
        assert evaluate(far(), PPO.load(tmp_path / "model"), 5).expected_return == 0


def test_a_factorys_vec_normalize_stays_with_its_responses(tmp_path):
    agent = LagrangianAgent(far(), behind_statistics, 0, rounds=3).learn(1200)
    model, response = agent.oracle.model, agent._run.mixer.responses[-1]
    seen = np.float32([[100 + 5 * x, time / 6, 0, 0] for x in range(7) for time in range(7)])
    seen = seen[:, : far().observation_space.shape[0]]
    shown = model.get_vec_normalize_env().normalize_obs(seen)
    archive.write(tmp_path / "p", "policy", {"policy": response})
    stored = archive.read(tmp_path / "p", "policy", False)["policy"]
    np.testing.assert_allclose(stored._shown(seen), shown, atol=1e-5)
    assert stored.predict(seen)[0].tolist() == model.predict(shown, deterministic=True)[0].tolist()


def rewritten(source, target, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        for name in set(old.namelist()) - {"manifest.json"}:
            new.writestr(name, old.read(name))
        edit(manifest["content"], new)
        new.writestr("manifest.json", json.dumps(manifest))
    return target


def test_bytes_in_an_array_reach_no_unpickler(data, tmp_path, monkeypatch):
    """The array holds a model of format 1, which SB3's `load` would unpickle."""
    model = LagrangianAgent.load(data / "release-1/ppo.zip")._file.open(
        "run", "oracle", "model", "model"
    )

    def edit(content, files):
        with files.open("model.npy", "w") as file:
            np.save(file, np.frombuffer(model, np.uint8))
        saved = {"model": {"$": "npy", "file": "model.npy"}, "replay": None}
        content["run"]["oracle"] = {"progress": [0, 0, 0, 1.0], "model": saved}

    LagrangianAgent(REACH, "ppo").save(tmp_path / "a")
    monkeypatch.setattr(PPO, "load", lambda *arguments: pytest.fail("SB3's load was reached."))
    with pytest.raises(InputError, match="pickle"):
        LagrangianAgent.load(
            rewritten(tmp_path / "a", tmp_path / "b", edit), allow_pickle=False
        ).learn(500)


def test_a_files_options_reach_no_foreign_environment(tmp_path, monkeypatch):
    made = []
    monkeypatch.setitem(
        gym.registry,
        "Road-v0",
        gym.envs.registration.EnvSpec("Road-v0", lambda **options: made.append(options) or Walk()),
    )
    lake = STLWrapper(gym.make("FrozenLake-v1", map_name="8x8"), "F[0,6] x == 1", 0.5, {"x": 0})
    LagrangianAgent(lake).save(tmp_path / "a")
    assert LagrangianAgent.load(tmp_path / "a", allow_pickle=False).env.task == lake.task

    def edit(content, files):
        content["task"]["content"].update(environment="Road-v0", options={"vehicle": "this.s"})

    agent = LagrangianAgent.load(
        rewritten(tmp_path / "a", tmp_path / "b", edit), allow_pickle=False
    )
    assert (agent.env, made, "this" in sys.modules) == (None, [], False)
    assert agent.controller()(0, {}) in range(4)


def test_a_file_chooses_no_plugin_and_no_folder(tmp_path):
    LagrangianAgent(REACH, tensorboard_log=str(tmp_path / "logs")).save(tmp_path / "a")
    LagrangianAgent.load(tmp_path / "a", allow_pickle=False).learn(500)
    assert not os.path.exists(tmp_path / "logs")
    path = rewritten(
        tmp_path / "a", tmp_path / "b", lambda content, _: content.update(oracle="plugin")
    )
    with pytest.raises(InputError, match="import its oracle 'plugin'"):
        LagrangianAgent.load(path, allow_pickle=False).learn(500)
