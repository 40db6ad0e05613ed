"""Copies in worker processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time

import gymnasium as gym
import psutil
import pytest

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.errors import WorkerError
from stl_gym.sampling import worker_batch

from toys import Walk, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = multiprocessing.active_children()
    yield
    assert multiprocessing.active_children() == before


@pytest.mark.parametrize(("method", "jobs"), [("fork", 3), ("spawn", 2)])
def test_workers_give_the_same_run_and_charge_the_meter(method, jobs, monkeypatch):
    monkeypatch.setattr(worker_batch, "START_METHOD", method)
    lake = gym.make("FrozenLake-v1")  # Its episodes end at different times.
    signals = {"s": lambda observation, info: lake.unwrapped.s}
    env = stl_gym.STLWrapper(lake, "F[0,12] s == 9", 0.3, signals)
    alone = LagrangianAgent(env, seed=0, rounds=3).learn(1500)
    env.meter = StepMeter()
    shared = LagrangianAgent(env, seed=0, rounds=3, jobs=jobs).learn(1500)
    assert (shared.history, shared.outcome) == (alone.history, alone.outcome)
    assert env.meter.steps == shared.steps


class Doomed(Walk):
    def __init__(self, fault, sign):
        super().__init__()
        self.fault, self.sign = fault, sign

    def step(self, action):
        if self.sign.exists():
            self.fault()
        return super().step(action)


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda: os._exit(3), WorkerError, "died.*exited with code 3"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), WorkerError, "died.*killed"),
        (lambda: 1 / 0, ZeroDivisionError, "division by zero"),
    ],
)
def test_a_failing_worker_is_named_and_the_checkpoint_resumes(fault, error, message, tmp_path):
    sign, path = tmp_path / "sign", tmp_path / "agent"
    env = walk_mission(Doomed(fault, sign))
    agent = LagrangianAgent(env, seed=0, jobs=2, rounds=4)
    with pytest.raises(error, match=message):
        agent.learn(3000, lambda _, latest: latest.round < 2 or sign.touch(), checkpoint=path)
    assert not multiprocessing.active_children()
    sign.unlink()
    saved = LagrangianAgent.load(path, env, jobs=2)
    assert len(saved.history) == 2
    assert len(saved.resume().history) == 4


def test_workers_end_when_their_parent_is_killed():
    code = """
import multiprocessing, os, gymnasium as gym, numpy as np, stl_gym
from stl_gym.sampling.simulator import Problem, Simulator
env = stl_gym.STLWrapper(gym.make("CartPole-v1"), "G[0,9] x < 1", 0.9, {"x": 0})
simulator = Simulator(Problem(env), np.random.default_rng(0), jobs=2)
simulator.reset(4)
print(*(child.pid for child in multiprocessing.active_children()), flush=True)
os._exit(1)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    workers = [int(word) for word in result.stdout.split()]
    assert len(workers) == 2

    def runs(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(runs, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_a_meter_counts_in_other_people_s_processes(context):
    with StepMeter(100).everywhere() as meter:
        env = gym.make("STLGrid-Reach-v0")
        builders = [lambda: env, lambda: gym.make("stl_gym:STLGrid-Reach-v0")]
        envs = gym.vector.AsyncVectorEnv(builders, context=context)
    envs.reset(seed=0)
    for _ in range(7):
        envs.step([0, 0])
    envs.close()
    assert meter.steps == 14
    assert gym.make("STLGrid-Reach-v0").meter is None
    with pytest.raises(stl_gym.BudgetError):
        meter.spend(87)


def test_bad_jobs_are_refused():
    with pytest.raises(stl_gym.InputError, match="jobs must be"):
        LagrangianAgent(walk_mission(), jobs=0)
    with pytest.raises(stl_gym.InputError, match="AsyncVectorEnv"):
        LagrangianAgent(gym.vector.SyncVectorEnv([walk_mission]), jobs=2)
