"""Agents of release 2, when an unbounded operator still ignored an episode's last steps."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

import stl_gym
from stl_gym.agents import LagrangianAgent

DATA = Path(__file__).parents[1] / "data/release-2"
RECORDED = json.loads((DATA / "last-steps.json").read_text())


def _actions(agent, seed, observations):
    controller = agent.controller(seed=seed)
    return [controller(observation, {}) for observation in observations]


@pytest.mark.parametrize("name", RECORDED)
def test_it_acts_as_it_did_and_claims_nothing(name, tmp_path):
    loaded = LagrangianAgent.load(DATA / f"{name}.zip")
    loaded.save(tmp_path / "again.zip")
    for agent in (loaded, LagrangianAgent.load(tmp_path / "again.zip")):
        assert not agent.outcome.met
        for seed, (observations, actions) in enumerate(RECORDED[name]["episodes"]):
            assert _actions(agent, seed, observations) == actions


def test_it_opens_on_its_environment_and_is_judged_by_the_present_rule():
    saved = RECORDED["last-steps"]
    env = stl_gym.STLWrapper(
        gym.make("FrozenLake-v1"), saved["formula"], 0.1, {"s": 0}, horizon=saved["horizon"]
    )
    agent = LagrangianAgent.load(DATA / "last-steps.zip", env)
    assert not agent.outcome.met
    for seed, (observations, actions) in enumerate(saved["episodes"]):
        assert _actions(agent, seed, observations) == actions
    controller = agent.controller(seed=0)
    for cell in [0, 1, 2, 1, 2, 1, 2, 1, 5]:  # The hole comes in the last step.
        controller(cell, {})
    assert controller.status == ("failed",)
