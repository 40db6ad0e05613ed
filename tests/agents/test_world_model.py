"""The world-model oracle, and the default that chooses it on evidence."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from rails import Rail, rail

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.world_model.actor import Actor
from stl_gym.agents.world_model.imagination import Feedback
from stl_gym.agents.world_model.oracle import WorldModelOracle
from stl_gym.agents.world_model.smooth_mission import SmoothMission
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
QUICK = {"cycles": 6, "model_updates": 30, "actor_updates": 50}
OPTIMUM = 0.9 * 4.08**2 / 8  # Eight equal steps, in nine episodes of ten.


@pytest.mark.parametrize(
    "text",
    [
        "F[2,5] G[0,2] x > 0 and G[0,4] (y > 1 -> F[1,3] x < 0)",
        "x > -1 U[1,6] (y > 0 and F[0,3] x > 1)",
        "not (x > 0 R[0,4] y > 0.5) or G[2,3] (x > 0 W[0,3] y > 0)",
        "G (x > 1 -> once[1,3] y > 0) and F[0,5] rise(y > 0)",
        "F (historically[0,2] x > -0.5 and (x > -1 since[2,4] y > 0.5))",
    ],
)
def test_the_smoothed_mission_tends_to_the_robustness(text):
    formula = stl_gym.parse(text)
    smooth, (x, y) = SmoothMission([formula]), np.random.default_rng(0).normal(size=(2, 40, 12))
    margins = torch.tensor(np.array([one.margin({"x": x, "y": y}) for one in smooth.predicates]))
    expected = [formula.robustness({"x": a, "y": b}) for a, b in zip(x, y, strict=True)]
    assert smooth(margins, hard=True)[0].amin(0).numpy() == pytest.approx(expected)
    assert smooth(1000 * margins)[0].amin(0).numpy() / 1000 == pytest.approx(expected, abs=0.01)


def test_the_gradient_through_an_imagined_episode_is_that_of_finite_differences():
    env = stl_gym.STLWrapper(gym.make("Pendulum-v1"), "G[10,10] height > 5", 0.9, {"height": 0})
    simulator, oracle = Simulator(Problem(env), np.random.default_rng(0)), WorldModelOracle(**QUICK)
    oracle.best_response(simulator, np.zeros(1), 3000)
    world, policy, rng = oracle._world(simulator), Actor(simulator).policy(), simulator.rng
    assert world.dynamics._layers  # The network is in use, and not the linear fit alone.
    policy.layers[-1][0][:] = rng.normal(0, 0.1, policy.layers[-1][0].shape)
    draws, parameters = world.disturbances.draw(8, rng), [p for one in policy.layers for p in one]

    def play():
        steering = Feedback(policy, 10, 8)
        return world.play(
            steering, *draws, np.array([3.0]), 1.0
        ).losses.mean(), steering.gradients()

    for parameter, gradient in zip(parameters, play()[1], strict=True):
        nudge, losses = 0.01 * gradient / np.linalg.norm(gradient), []
        for sign in (1, -2):
            parameter += sign * nudge
            losses.append(play()[0])
        parameter += nudge
        assert (losses[0] - losses[1]) / 0.02 == pytest.approx(np.linalg.norm(gradient), rel=0.03)


def test_the_default_learns_through_a_model_among_noisy_sensors(tmp_path, monkeypatch):
    quick = functools.partial(WorldModelOracle, **QUICK)
    monkeypatch.setattr("stl_gym.agents.automatic_oracle.WorldModelOracle", quick)
    env = rail(padding=6)
    agent = LagrangianAgent(env, seed=0).learn(12_000)
    report = stl_gym.evaluate(env, agent, 1000)
    assert report.method == "world model"
    assert report.probabilities[0] > 0.87
    assert report.cost < 1.2 * OPTIMUM

    agent.save(tmp_path / "a")
    loaded = LagrangianAgent.load(tmp_path / "a", env, allow_pickle=False)
    seen = env.reset(seed=1)[0]
    assert loaded.predict(seen)[0] == agent.predict(seen)[0]
    assert stl_gym.evaluate(env, loaded.learn(1000), 300).probabilities[0] > 0.8


def test_it_does_not_meet_a_mission_without_learning():
    options = QUICK | {"learning_rate": 0.0, "cycles": 2}
    agent = LagrangianAgent(rail(padding=6), "world-model", 0, rounds=3, oracle_options=options)
    assert agent.learn(4000).outcome.probabilities[0] < 0.5


def test_a_budget_is_priced_beside_the_formula():
    signals = {"x": 0, "pay": "reward"}
    env = stl_gym.STLWrapper(Rail(), "F[0,8] x > 4", 0.9, signals, budgets={"x": 13.0})
    agent = LagrangianAgent(env, "world-model", 0, rounds=5, oracle_options=QUICK).learn(10_000)
    totals = (simulator := Simulator(Problem(env), np.random.default_rng(1))).episodes(
        simulator.actor(agent.policy), 500
    )
    # Equal steps would sum to 18 in x, so it has to start late.
    assert totals[:, 1].mean() < 0.14
    assert totals[:, 2].mean() < 13.5


def test_a_plain_cost_needs_no_formula():
    class Paid(Rail):
        def step(self, action):
            seen, _, *rest, _ = super().step(action)
            return seen, float(action[0]), *rest, {"cost": float(action[0] ** 2)}

    env = gym.wrappers.TimeLimit(Paid(), 4)
    agent = LagrangianAgent(
        env, "world-model", 0, cost_limit=1, rounds=4, oracle_options=QUICK
    ).learn(1500)
    assert agent.outcome.cost == pytest.approx(-2, abs=0.25)  # Four steps of a half.


class Rattling(Rail):
    """Its moves depend on the action in a way that no smooth model follows."""

    def step(self, action):
        return super().step(np.sin(300 * action))


def test_the_default_passes_over_a_model_that_misses_fresh_episodes():
    env = stl_gym.STLWrapper(Rattling(padding=6), "F[0,8] x > 4", 0.9, {"x": 0})
    agent = LagrangianAgent(env, seed=0, rounds=3).learn(3000)
    assert "misses fresh episodes" in agent.oracle.evidence["world model"]
    assert agent.outcome.method.startswith("ppo + ")


def test_the_default_goes_model_free_where_random_episodes_end_at_once():
    class Unstable(Rail):
        def step(self, action):
            self.x *= 3
            seen, reward, _, *rest = super().step(action)
            return seen, reward, abs(self.x) > 0.6, *rest

    env = stl_gym.STLWrapper(Unstable(6), "G[0,40] x < 3", 0.9, {"x": 0}, early_end="fail")
    agent = LagrangianAgent(env, seed=0, rounds=3).learn(1500)
    assert agent.oracle.evidence["world model"] == "random episodes end too soon"
    assert agent.outcome.method.startswith("ppo + violation cost")


def test_the_default_changes_course_when_the_model_stalls(monkeypatch):
    stuck = WorldModelOracle(cycles=3, model_updates=30, actor_updates=1, learning_rate=0.0)
    monkeypatch.setattr("stl_gym.agents.automatic_oracle.WorldModelOracle", lambda: stuck)
    agent = LagrangianAgent(rail(padding=6), seed=0, rounds=8).learn(20_000)
    assert agent.outcome.method.startswith("world model, then ppo + ")
    assert stl_gym.evaluate(agent.env, agent, 200).probabilities[0] > 0.8


def test_discrete_actions_are_refused_by_name():
    with pytest.raises(stl_gym.InputError, match=r"real actions.*Discrete"):
        LagrangianAgent("STLGrid-Reach-v0", "world-model")
