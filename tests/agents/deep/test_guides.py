"""The plans that guide a learner, and the moves that it replays."""

import numpy as np
import pytest
from rails import rail, scouted

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.experience import Experience
from stl_gym.agents.deep.guides.fitted_motion import depends_on_time
from stl_gym.agents.deep.relabelling import Relabeller
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.survey import wanderer
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (rail, "observation mesh"),
        (lambda: rail(padding=6), "signal mesh"),
        (lambda: stl_gym.make("STLGrid-Reach-v0"), "table"),
    ],
)
def test_shaping_adds_the_same_to_every_episode(make, name):
    simulator, scout = scouted(make())
    assert scout.guide.name == name
    stream = Stream(simulator, 20)
    stream.return_scale = None
    stream.set_prices(np.array([30.0]), 1.0, scout.potential(np.array([30.0]), 0))
    seen, act, steps = stream.reset(), wanderer(simulator), []
    for time in range(simulator.horizon):
        seen, rewards, moves, _ = stream.step(act(seen, time))
        steps.append(rewards + moves.costs @ [1, 30])
    assert np.std(steps) > 0.1
    assert np.ptp(np.sum(steps, axis=0)) < 1e-4


def test_a_fitted_plan_finds_the_optimum_of_a_known_mission():
    # The mission's multiplier is 7.1. At 10 the best policy costs 7.05 and fails 1% of the time.
    _, scout = scouted(stl_gym.make("STLPlane-Stay-v0"), 20_000)
    starts = scout.survey.moves.before
    planned = scout.potential(np.array([10.0]), 0)(starts.only(starts.clocks[:, 0] == 0))
    best = stl_gym.solve(stl_gym.make("STLPlane-Stay-v0", threshold=0.99))
    assert planned == pytest.approx(best.cost + 10 * 0.01, rel=0.04)


@pytest.mark.parametrize("wind", [np.inf, 4])
def test_dynamics_that_change_with_time_are_noticed(wind):
    assert depends_on_time(scouted(rail(wind=wind))[1].survey.moves) == (wind == 4)


@pytest.mark.parametrize("across_times", [True, False])
def test_relabelled_moves_are_those_that_the_mission_would_give(across_times):
    env = rail(["F[0,6] G[0,2] x > 1", "G[0,8] (x < -1 -> F[0,2] x > -1)"], cliff=3)
    simulator, mission = Simulator(Problem(env), np.random.default_rng(0)), env.mission
    experience, monitor = Experience(simulator), mission.monitor
    simulator.spend(wanderer(simulator), 1500, experience.record)
    real = experience.moves
    moves = Relabeller(mission, across_times, 0)(real, simulator.rng)
    assert (moves.before.clocks[:, 0] == real.before.clocks[:, 0]).all() != across_times
    assert moves.ended.any()
    assert moves.costs[:, 1:].any(axis=0).all()
    for i, (time, *flags) in enumerate(moves.before.clocks.tolist()):
        failed, held = monitor.verdicts(time, flags)
        state = monitor.start._replace(time=time, flags=tuple(flags), failed=failed, held=held)
        letter = monitor.read({"x": moves.after.signals[i, 0]}).letter
        after, over, info = mission.advance(state, letter, bool(moves.ended[i]))
        assert [after.time, *after.flags] == moves.after.clocks[i].tolist()
        assert (over, info["costs"].tolist()) == (moves.done[i], moves.costs[i, 1:].tolist())


@pytest.mark.parametrize("oracle", ["ppo", "sac"])
def test_a_continuous_mission_of_a_user_is_learned_near_its_optimum(oracle):
    # Eight equal steps cost about 8 * (4.08 / 8)^2, in nine episodes of ten.
    options = {"n_envs": 32}
    agent = LagrangianAgent(rail(), oracle, seed=0, rounds=9, oracle_options=options).learn(25_000)
    report = stl_gym.evaluate(rail(), agent, 1000)
    assert report.probabilities[0] > 0.87
    assert report.cost < 1.12 * 0.9 * 4.08**2 / 8


def test_signals_alone_lead_to_a_goal_among_many_observations():
    agent = LagrangianAgent(rail("F[0,8] x > 6", padding=6), "ppo", seed=0, rounds=8).learn(30_000)
    assert agent.oracle.guide == "signal mesh"
    assert stl_gym.evaluate(agent.env, agent, 300).probabilities[0] > 0.85
