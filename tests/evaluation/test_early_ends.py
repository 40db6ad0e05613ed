"""Successes that rest on values held after an early end."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym import STLWrapper
from stl_gym.agents import LagrangianAgent
from stl_gym.errors import HeldValuesWarning

from toys import Script

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


def hopper(early_end):
    signals = {"speed": "x_velocity"}
    return STLWrapper(
        gym.make("Hopper-v5"), "G[0,1000] speed < 1", 0.5, signals, early_end=early_end
    )


class Limp:
    def best_response(self, simulator, multipliers, steps):
        return lambda observation: np.float32([-0.3, 0, 0])


def test_a_hopper_that_falls_is_not_passed_in_silence():
    with pytest.warns(HeldValuesWarning, match='100% of the successes.*early_end="fail"'):
        agent = LagrangianAgent(hopper("hold"), Limp(), 0, rounds=1, confidence=0.9).learn(12_000)
    assert agent.outcome.held_shares == (1,)
    assert 'early_end="fail"' in agent.outcome.message
    strict = stl_gym.evaluate(hopper("fail"), agent, 10)
    assert (strict.probabilities, strict.held_shares) == ((0,), (0,))


@pytest.mark.parametrize("hidden", [False, True])
def test_the_share_counts_only_formulas_that_were_still_open(hidden):
    scripts = [0, 0, 0, 0], [0, 2], [0, 0], [0, 9]
    env = STLWrapper(Script(*scripts), ["G[0,3] x < 5", "F[0,3] x > 1"], [0.5, 0.1], {"x": 0})
    if hidden:
        env = gym.wrappers.TransformObservation(env, lambda seen: -seen, env.observation_space)
    with pytest.warns(HeldValuesWarning, match="67% of the successes of constraint 1"):
        report = stl_gym.evaluate(env, lambda _: 0, 40)
    assert report.probabilities == (0.75, 0.5)
    assert report.held_shares == pytest.approx((2 / 3, 0))


def test_no_warning_if_the_threshold_is_met_without_them():
    env = STLWrapper(Script([0, 0, 0], [0, 0]), "G[0,2] x < 5", 0.5, {"x": 0})
    with warnings.catch_warnings(action="error"):
        assert stl_gym.evaluate(env, lambda _: 0, 10).held_shares == (0.5,)


@pytest.mark.filterwarnings("ignore::stl_gym.errors.HeldValuesWarning")
def test_the_exact_share_agrees_with_sampling_in_arrays_and_in_turn(tmp_path):
    path = tmp_path / "lake.toml"
    path.write_text(
        'environment = "FrozenLake-v1"\n[signals]\ns = 0\n'
        '[[constraints]]\nformula = "G[0,6] s != 8"\nthreshold = 0.5'
    )
    agent = LagrangianAgent(path)  # It acts at random.
    exact = stl_gym.evaluate(path, agent)
    assert exact.exact
    assert 0.3 < exact.held_shares[0] < 0.9
    for source in path, lambda: stl_gym.make(path).wrapped:
        sampled = stl_gym.evaluate(source, agent, 3000)
        assert sampled.held_shares == pytest.approx(exact.held_shares, abs=0.03)
