"""The plans that guide a learner."""

import numpy as np
import pytest
from rails import rail, surveyed

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.aids.plan import PlanShaping
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.survey import wanderer


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (rail, "observation mesh"),
        (lambda: stl_gym.make("STLGrid-Reach-v0"), "table"),
    ],
)
def test_shaping_adds_the_same_to_every_episode(make, name):
    simulator, survey = surveyed(make())
    assert survey.planner.name == name
    stream = Stream(simulator, 20)
    stream.return_scale = None
    stream.aids = [PlanShaping(survey.planner, simulator.cost_limits)]
    stream.aids[0].begin_round(np.array([30.0]), 0, 0)
    stream.set_prices(np.array([30.0]), 1.0)
    seen, act, steps = stream.reset(), wanderer(simulator), []
    for time in range(simulator.horizon):
        seen, rewards, moves, _ = stream.step(act(seen, time))
        steps.append(rewards + moves.costs @ [1, 30])
    assert np.std(steps) > 0.1
    assert np.ptp(np.sum(steps, axis=0)) < 1e-4


def test_a_fitted_plan_finds_the_optimum_of_a_known_mission():
    # The mission's multiplier is 7.1. At 10 the best policy costs 7.05 and fails 1% of the time.
    _, survey = surveyed(stl_gym.make("STLPlane-Stay-v0"), 20_000)
    starts = survey.moves.before
    planned = survey.planner.potential(np.array([10.0]))(starts.only(starts.clocks[:, 0] == 0))
    best = stl_gym.solve(stl_gym.make("STLPlane-Stay-v0", threshold=0.99))
    assert planned == pytest.approx(best.cost + 10 * 0.01, rel=0.04)


@pytest.mark.parametrize("oracle", ["ppo", pytest.param("sac", marks=pytest.mark.slow)])
def test_an_imitated_plan_is_near_the_optimum_and_gets_the_credit(oracle):
    # Eight equal steps cost about 8 * (4.08 / 8)^2, in nine episodes of ten.
    options = {"n_envs": 32}
    agent = LagrangianAgent(rail(), oracle, seed=0, rounds=9, oracle_options=options).learn(25_000)
    report = stl_gym.evaluate(rail(), agent, 1000)
    assert report.probabilities[0] > 0.87
    assert report.cost < 1.12 * 0.9 * 4.08**2 / 8
    assert agent.outcome.method == f"{oracle} + mesh plan + imitation + normalisation"
