"""What release 0.1 offered and stored still works. Its files were written at commit 6943af9."""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stl_gym
from stl_gym import moved
from stl_gym.agents import LagrangianAgent
from stl_gym.benchmarks.leaderboard.sweep import sweep, verify

FOLDER = Path(__file__).parent / "data/release-1"
VALUES = json.loads((FOLDER / "values.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


@pytest.mark.parametrize("name", VALUES)
def test_agents_open_with_their_policy_and_go_on_learning(name, tmp_path):
    agent, then = LagrangianAgent.load(FOLDER / name), VALUES[name]
    agent.save(tmp_path / name)
    for one in (agent, LagrangianAgent.load(tmp_path / name)):
        report = stl_gym.evaluate(one.env, one)
        assert (report.cost, *report.probabilities) == pytest.approx(
            (then["cost"], then["probability"]), abs=1e-6
        )
        assert (one.steps, len(one.history)) == (then["steps"], then["rounds"])
    assert agent.unfinished == ("checkpoint" in name)
    agent.resume() if agent.unfinished else agent.learn(3000)
    assert not agent.unfinished
    assert agent.steps > then["steps"]
    assert len(agent.history) > then["rounds"]


def test_a_half_finished_sweep_is_completed_and_verified(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    kept = {path: path.read_bytes() for path in folder.glob("runs/*")}
    sweep(folder, ["STLGrid-Reach-v0"], ["random", "penalty", "q"], 2, 5000)
    assert verify(folder) == (7, [])
    assert kept == {path: path.read_bytes() for path in kept}


def test_old_module_paths_give_the_present_modules():
    for old, present in moved.MODULES.items():
        assert importlib.import_module(f"stl_gym.{old}") is sys.modules[f"stl_gym.{present}"]
    from stl_gym.agents.tabular import TabularOracle
    from stl_gym.envs.observation import Layout
    from stl_gym.evaluation import Report

    assert Report is stl_gym.Report
    assert isinstance(stl_gym.make("STLGrid-Reach-v0").layout, Layout)
    assert isinstance(LagrangianAgent("STLGrid-Reach-v0", "q").oracle, TabularOracle)


@pytest.mark.parametrize(
    "name", ["accuracy", "catalogue", "certificates", "control", "leaderboard", "paper", "speed"]
)
def test_the_benchmark_commands_run(name):
    command = [sys.executable, "-m", f"stl_gym.benchmarks.{name}", "--help"]
    assert "Usage" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
