import csv
import json
import pickle
import random
import subprocess
import sys
import time
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import stl_gym
from stl_gym import InputError, evaluate
from stl_gym.agents import CSVLogger, LagrangianAgent, TensorBoardLogger
from stl_gym.agents.oracle_names import stored_form

from toys import Gamble, TinyQ, corridor, play

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


def actions(agent, env):
    return [
        [step[1] for step in play(env, lambda o: agent.predict(o)[0], seed)] for seed in range(30)
    ]


def interrupt_at(number):
    def callback(agent, latest):
        if latest.round == number:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    "options", [{}, {"mixing": "average"}, {"oracle": "model", "confidence": 0.9}]
)
def test_a_tabular_agent_loads_without_pickle_or_its_task_file(
    options, data, tmp_path, monkeypatch
):
    task = tmp_path / "task.toml"
    task.write_text((data / "shortcut.toml").read_text())
    env = stl_gym.make(task, threshold=[0.8, 0.7], observation="onehot")
    agent = LagrangianAgent(env, seed=0, **options).learn(30_000)
    actions(agent, env)
    agent.save(tmp_path / "agent")
    task.unlink()
    monkeypatch.setattr(pickle, "loads", None)
    loaded = LagrangianAgent.load(tmp_path / "agent", allow_pickle=False)
    monkeypatch.undo()
    assert actions(loaded, env) == actions(agent, env)
    assert (loaded.history, loaded.outcome, loaded.steps) == (
        agent.history,
        agent.outcome,
        agent.steps,
    )
    assert evaluate(loaded.env, loaded) == evaluate(env, agent)
    assert loaded.env.thresholds == (0.8, 0.7)


@pytest.mark.parametrize("oracle", ["ppo", "dqn", TinyQ])
def test_other_agents_load_without_touching_the_global_generators(oracle, tmp_path, monkeypatch):
    env, path = corridor(), tmp_path / "agent.zip"
    agent = LagrangianAgent(env, oracle, seed=0, rounds=3).learn(1500)
    agent.save(path)

    def draws(load):
        random.seed(7), np.random.seed(7), torch.manual_seed(7)
        load and LagrangianAgent.load(path)
        return random.random(), np.random.random(), torch.rand(1).item()

    assert draws(True) == draws(False)
    loaded = LagrangianAgent.load(path)
    assert actions(loaded, env) == actions(agent, env)
    if oracle is TinyQ:
        with pytest.raises(InputError, match="pickled"):
            LagrangianAgent.load(path, allow_pickle=False)
    else:
        monkeypatch.setattr(pickle, "loads", None)
        shared = LagrangianAgent.load(path, allow_pickle=False)
        assert actions(shared, env) == actions(LagrangianAgent.load(path), env)
    with pytest.raises(InputError, match="pass the environment"):
        loaded.learn(100)


def test_a_wrapped_registered_environment_is_rebuilt(tmp_path):
    env = stl_gym.STLWrapper(
        gym.make("FrozenLake-v1", is_slippery=False), "F[0,8] s == 15", 0.5, {"s": 0}
    )
    LagrangianAgent(env, seed=0).learn(10_000).save(tmp_path / "a")
    loaded = LagrangianAgent.load(tmp_path / "a")
    assert evaluate(loaded.env, loaded).probabilities == pytest.approx([1])
    with pytest.raises(InputError, match="spaces"):
        LagrangianAgent.load(tmp_path / "a", "STLGrid-Reach-v0")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("CartPole-v1", lambda env: setattr(env, "length", 2.0)),
        ("FrozenLake-v1", lambda env: env.P[0].update({0: env.P[0][1]})),
        ("HalfCheetah-v5", lambda env: env.model.opt.gravity.__setitem__(2, -3)),
    ],
)
def test_an_environment_changed_by_hand_is_not_rebuilt_without_the_change(name, change, tmp_path):
    env = stl_gym.STLWrapper(gym.make(name), "G[0,5] x < 3", 0.5, {"x": 0})
    play(env, lambda _: env.action_space.sample())
    agent = LagrangianAgent(env)
    agent.save(tmp_path / "as made")
    change(env.unwrapped)
    agent.save(tmp_path / "changed")
    assert LagrangianAgent.load(tmp_path / "as made").env.task.environment == name
    assert LagrangianAgent.load(tmp_path / "changed").env is None


def tampered(source, target, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        edit(manifest["content"])
        for name in set(old.namelist()) - {"manifest.json"}:
            new.writestr(name, old.read(name))
        new.writestr("extra.pickle", b"cthis\ns\n.")  # Opening it would import `this`.
        new.writestr("manifest.json", json.dumps(manifest))
    return target


PICKLE = {"$": "pickle", "file": "extra.pickle"}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.update(policy=PICKLE), "'policy' holds pickled"),
        (lambda content: content.update(oracle_options=PICKLE), "'oracle_options' holds pickled"),
        (lambda content: content["run"].update(oracle=[PICKLE]), "'run' holds pickled"),
        (lambda content: content.update(oracle="this:s"), "import its oracle 'this:s'"),
        (lambda content: content["policy"].update({"$": "this:s"}), "damaged"),
        (lambda content: content["task"]["content"].update(environment="this:s"), "either"),
    ],
)
def test_without_pickle_a_file_can_name_no_code(edit, message, tmp_path):
    LagrangianAgent("STLGrid-Reach-v0").save(tmp_path / "a")
    path = tampered(tmp_path / "a", tmp_path / "b", edit)
    with pytest.raises(InputError, match=message):
        LagrangianAgent.load(path, allow_pickle=False).learn(100)
    assert "this" not in sys.modules


def test_library_classes_are_saved_by_name_and_models_as_their_class():
    from sb3_contrib import TQC, RecurrentPPO
    from stable_baselines3 import PPO

    class Own(PPO):
        pass

    sources = PPO, PPO("MlpPolicy", "CartPole-v1"), RecurrentPPO, TQC, Own
    assert list(map(stored_form, sources)) == [
        "ppo",
        "ppo",
        "recurrent-ppo",
        "sb3_contrib:TQC",
        Own,
    ]


@pytest.mark.parametrize(
    ("env", "options", "steps"),
    [
        (gym.make("STLGrid-Patrol-v0"), {}, 50_000),
        (gym.make("STLGrid-Patrol-v0"), {"mixing": "average"}, 50_000),
        (Gamble(3), {"cost_limit": 1}, 2000),
        (corridor(), {"oracle": "ppo"}, 2000),
        (corridor(), {"oracle": "dqn", "oracle_options": {"n_envs": 4}}, 2000),
        (corridor(), {"oracle": TinyQ}, 2000),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(env, options, steps, tmp_path):
    whole = LagrangianAgent(env, seed=0, rounds=6, **options).learn(steps)
    broken = LagrangianAgent(env, seed=0, rounds=6, **options)
    with pytest.raises(KeyboardInterrupt):
        broken.learn(steps, interrupt_at(3), checkpoint=tmp_path / "a")
    resumed = LagrangianAgent.load(tmp_path / "a", env)
    assert resumed.unfinished
    assert resumed.outcome.cause == "interrupted"
    resumed.resume()
    assert (resumed.history, resumed.outcome, resumed.unfinished) == (
        whole.history,
        whole.outcome,
        False,
    )
    if options.get("oracle") in ("ppo", "dqn"):
        weights = (agent.oracle.model.policy.parameters_to_vector() for agent in (resumed, whole))
        np.testing.assert_array_equal(*weights)


def test_ctrl_c_keeps_the_best_policy_so_far():
    agent = LagrangianAgent("STLGrid-Reach-v0", seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(500_000, interrupt_at(10))
    assert evaluate(agent.env, agent).cost == pytest.approx(7.4938, rel=0.02)


def test_a_killed_run_resumes_from_its_checkpoint(tmp_path, cli):
    arguments = ["train", "STLGrid-Patrol-v0", "--steps", "1e6", "--json", "--out", tmp_path / "a"]
    with subprocess.Popen([sys.executable, "-m", "stl_gym", *arguments]) as process:
        while not (tmp_path / "a").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert LagrangianAgent.load(tmp_path / "a").unfinished
    assert cli(*arguments, "--resume")[1] == cli(*arguments)[1]


def test_a_kill_while_saving_leaves_the_last_file_whole(tmp_path):
    code = """
import os, zipfile
from stl_gym.agents import LagrangianAgent
def die_in_the_next_save(agent, latest):
    zipfile.ZipFile.close = lambda self: os._exit(9)
LagrangianAgent("STLGrid-Reach-v0", seed=0).learn(50_000, die_in_the_next_save, checkpoint="a")
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    agent = LagrangianAgent.load(tmp_path / "a")
    assert len(agent.history) == 1
    assert agent.resume().outcome.met


def test_damaged_and_newer_files_are_explained(tmp_path):
    path = tmp_path / "a"
    LagrangianAgent("STLGrid-Reach-v0").save(path)
    whole = path.read_bytes()
    for length in (0, 10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            LagrangianAgent.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "stl-gym", "version": 4}))
    with pytest.raises(InputError, match="newer"):
        LagrangianAgent.load(path)
    with pytest.raises(InputError, match="No such file"):
        LagrangianAgent.load(tmp_path / "missing")


def test_a_file_of_format_version_1_opens_and_resumes(data):
    agent = LagrangianAgent.load(data / "agent-v1.zip", allow_pickle=False)
    assert evaluate(agent.env, agent).cost == pytest.approx(7.374061, abs=1e-6)
    assert agent.resume().outcome.met


def test_callbacks_log_and_stop(tmp_path):
    callbacks = [
        CSVLogger(tmp_path / "h.csv"),
        TensorBoardLogger(tmp_path / "tb"),
        lambda _, latest: latest.round < 4,
    ]
    agent = LagrangianAgent("STLGrid-Tradeoff-v0", seed=0).learn(100_000, callbacks)
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    assert [float(row["multiplier_2"]) for row in rows] == [
        one.multipliers[1] for one in agent.history
    ]
    scalars = EventAccumulator(str(tmp_path / "tb")).Reload().Scalars("rounds/cost")
    assert [scalar.step for scalar in scalars] == [one.steps for one in agent.history]
    assert len(rows) == 4
