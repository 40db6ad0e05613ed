"""Agents that were saved at commit 7eefc7f load, act as they did, and learn on."""

import json
from pathlib import Path

import numpy as np
import pytest

import stl_gym
from stl_gym import LagrangianAgent

FOLDER = Path(__file__).parent / "data/release-2"
VALUES = json.loads((FOLDER / "values.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


@pytest.mark.parametrize("name", VALUES)
def test_agents_act_as_before_and_go_on_learning(name, tmp_path):
    agent, then = LagrangianAgent.load(FOLDER / name, allow_pickle=False), VALUES[name]
    agent.save(tmp_path / name)
    for one in (agent, LagrangianAgent.load(tmp_path / name)):
        seen = np.array(then["observations"], one.env.observation_space.dtype)
        np.testing.assert_allclose(
            [one.predict(row)[0] for row in seen], then["actions"], atol=1e-5
        )
        assert json.loads(json.dumps(vars(one.outcome))).items() >= then["outcome"].items()
        assert (one.steps, len(one.history)) == (then["steps"], then["rounds"])
    agent.resume() if agent.unfinished else agent.learn(1500)
    assert not agent.unfinished
    assert agent.steps > then["steps"]
    assert len(agent.history) > then["rounds"]


def test_their_claims_stay_only_in_their_own_environment():
    assert LagrangianAgent.load(FOLDER / "q.zip", "STLGrid-Reach-v0").outcome.certified == (True,)
    stricter = stl_gym.make("STLGrid-Reach-v0", threshold=0.95)
    assert LagrangianAgent.load(FOLDER / "q.zip", stricter).outcome.cause == "changed"
