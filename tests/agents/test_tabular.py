import contextlib

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym import STLWrapper, ThresholdWarning, evaluate, solve
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.core.step_meter import StepMeter

from toys import CORRIDORS, Gamble, Opaque, corridor, play


def assert_near_optimum(env, agent, gap, shortfall):
    report = evaluate(env, agent)
    assert report.exact
    assert solve(env).gap(report.cost) <= gap
    assert np.subtract(env.thresholds, report.probabilities).max() <= shortfall


@pytest.mark.parametrize("oracle", ["q", "model"])
@pytest.mark.parametrize(
    ("task", "threshold"),
    [
        ("STLGrid-Reach-v0", 0.5),
        ("STLGrid-Reach-v0", 0.9),
        ("STLGrid-Patrol-v0", 0.7),
        ("errand.toml", None),
        ("shortcut.toml", None),
    ],
)
def test_defaults_reach_the_optimum(task, threshold, oracle, data):
    env = stl_gym.make(data / task if "." in task else task, threshold=threshold)
    agent = LagrangianAgent(env, oracle, seed=0).learn(1_000_000)
    assert_near_optimum(env, agent, 0.015, 0.005)
    assert agent.outcome.met
    assert agent.outcome.cost == pytest.approx(evaluate(env, agent).cost, rel=0.01)


def test_the_papers_average_comes_near():
    env = gym.make("STLGrid-Reach-v0")
    agent = LagrangianAgent(
        env, seed=0, mixing="average", bound=30, rate=2, rounds=50, rollouts=500
    ).learn(600_000)
    assert_near_optimum(env, agent, 0.06, 0.01)
    # The first two rounds by hand: λ starts at B/2, and then follows the paper's update.
    first, second = agent.history[:2]
    weight = np.exp(2 * (0.9 - first.probabilities[0]))
    assert (len(agent.history), first.multipliers) == (50, (15,))
    assert second.multipliers[0] == pytest.approx(30 * weight / (weight + 1))


def test_a_seed_fixes_a_run():
    def run(seed):
        agent = LagrangianAgent("STLGrid-Patrol-v0", seed=seed).learn(50_000)
        return (
            agent.history,
            agent.outcome,
            agent.predict(np.tile([1, 1, 0, 0, 0, 2], (50, 1)))[0].tolist(),
        )

    assert run(1) == run(1) != run(2)


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
@pytest.mark.parametrize("budget", [1, 9, 10, 95, 1234, 20_000])
@pytest.mark.parametrize(
    "options", [{}, {"mixing": "average"}, {"confidence": 0.9}, {"oracle": "model"}]
)
def test_every_step_is_counted_and_the_budget_holds(budget, options):
    Opaque.steps = 0
    agent = LagrangianAgent(Opaque(gym.make("STLGrid-Reach-v0")), seed=0, **options).learn(budget)
    assert agent.steps == Opaque.steps <= budget
    assert agent.steps >= 0.8 * budget - 50
    meter = StepMeter(2 * budget)
    env = gym.make("STLGrid-Reach-v0", meter=meter)
    native = LagrangianAgent(env, seed=0, **options).learn(budget).learn(budget)
    assert native.steps == meter.steps
    assert native.predict(native.env.reset()[0])[0] in range(9)


def test_the_learner_needs_only_reset_and_step(monkeypatch):
    env = gym.make("STLGrid-Reach-v0")
    with monkeypatch.context() as patch:
        patch.delattr(type(env), "finite_model")
        patch.delattr(type(env.grid), "model")
        agent = LagrangianAgent(lambda: Opaque(gym.make("STLGrid-Reach-v0")), seed=0).learn(100_000)
    assert agent.oracle.reuse == "everywhere"
    assert_near_optimum(env, agent, 0.03, 0.01)


def gate(what):
    """Action 1 opens a gate. At time 2 alone, it works better or costs less."""
    transitions, costs = np.zeros((5, 2, 2, 2)), np.zeros((5, 2, 2))
    transitions[:, 0], transitions[:, 1, :, 1], costs[..., 1] = [[1, 0], [0.7, 0.3]], 1, 1
    if what == "transitions":
        transitions[2, 0, 1] = 0.05, 0.95
    else:
        costs[2, :, 1] = 0.2
    return stl_gym.FiniteEnv(transitions, costs)


@pytest.mark.parametrize("oracle", ["q", pytest.param("model", marks=pytest.mark.slow)])
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("what", ["transitions", "costs"])
def test_reuse_across_times_stops_where_time_matters(what, declared, oracle):
    arguments = "F[0,5] s > 0", 0.6, {"s": 0}
    env = STLWrapper(gate(what), *arguments)
    agent = LagrangianAgent(
        env if declared else STLWrapper(Opaque(gate(what)), *arguments), oracle, 0
    )
    assert_near_optimum(env, agent.learn(60_000), 0.06, 0.015)
    assert agent.oracle.reuse == "across flags"


def test_reuse_across_flags_stops_where_they_reveal_a_hidden_state():
    class Coin(Gamble):
        """Only info shows the coin, and only at first. Naming it at the second step wins."""

        def reset(self, **arguments):
            super().reset(**arguments)
            self.coin = self.np_random.integers(2)
            return 0, {"heads": self.coin, "won": False}

        def step(self, action):
            self.time += 1
            return (
                0,
                -1.0,
                False,
                False,
                {"heads": 0, "won": self.time == 2 and action == self.coin},
            )

    env = STLWrapper(Coin(), "(heads and F[0,2] won) or (not heads and F[2,2] won)", 0.95)
    agent = LagrangianAgent(env, seed=0).learn(20_000)
    assert agent.oracle.reuse == "nowhere"
    assert evaluate(env, agent).probabilities[0] > 0.93


def test_reuse_can_be_switched_off():
    env = gym.make("STLGrid-Reach-v0")
    agent = LagrangianAgent(env, seed=0, oracle_options={"reuse": False}).learn(1_000_000)
    assert agent.oracle.reuse == "nowhere"
    assert_near_optimum(env, agent, 0.03, 0.005)


@pytest.mark.parametrize("kind", CORRIDORS)
def test_any_space_with_finitely_many_observations(kind):
    env = corridor(kind)
    report = evaluate(env, LagrangianAgent(env, seed=0).learn(3000), 1500)
    assert (report.cost / 2, *report.probabilities) == pytest.approx((0.6, 0.6), abs=0.04)


@pytest.mark.parametrize("mode", ["onehot", "index", "dict", "box"])
def test_observation_modes_learn_the_same_policy(mode):
    def cost(**options):
        env = gym.make("STLGrid-Reach-v0", **options)
        return evaluate(env, LagrangianAgent(env, seed=0).learn(30_000)).cost

    assert cost(observation=mode) == pytest.approx(cost())


@pytest.mark.parametrize(("length", "mixing"), [(1, "lp"), (1, "average"), (4, "lp")])
def test_the_returned_policy_takes_the_risk_30_percent_of_the_time(length, mixing):
    agent = LagrangianAgent(Gamble(length), seed=0, cost_limit=0.3 * length, mixing=mixing).learn(
        10_000
    )
    actions = agent.predict(np.zeros(20_000, int), deterministic=True)[0]
    assert actions.mean() == pytest.approx(0.3, abs=0.02)


def test_plain_costs_with_several_limits():
    rng = np.random.default_rng(1)
    arrays = rng.dirichlet([1] * 3, (3, 3, 3)), 1 + rng.random((3, 3, 3)), rng.random((2, 3, 3))
    env = stl_gym.ConstrainedFiniteEnv(*arrays, cost_limit=[1.5, 1.6])
    best, report = solve(env), evaluate(env, LagrangianAgent(env, seed=0).learn(40_000))
    assert max(best.multipliers) > 0
    assert report.cost == pytest.approx(best.cost, rel=0.01)
    assert (np.array(report.constraint_costs) <= [1.52, 1.62]).all()


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (gym.make("STLGrid-Reach-v0", threshold=1), {}),
        (gym.make("STLGrid-Reach-v0", threshold=0), {}),
        (gym.make("STLGrid-Reach-v0"), {"rate": 1e300}),
        (gym.make("STLGrid-Reach-v0"), {"rate": 1e9, "mixing": "average"}),
        (Gamble(length=10**9), {"cost_limit": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning", "error::RuntimeWarning")
def test_multipliers_stay_finite(env, options):
    agent = LagrangianAgent(env, seed=0, **options).learn(6000)
    multipliers = np.array([one.multipliers for one in agent.history])
    assert len(multipliers) >= 3
    assert np.isfinite(multipliers).all()
    assert (multipliers >= 0).all()


@pytest.mark.parametrize(
    ("task", "threshold", "steps", "options", "cause"),
    [
        ("STLGrid-Patrol-v0", 0.9, 200_000, {}, "stalled"),
        ("STLGrid-Patrol-v0", 0.7, 200_000, {"bound": 5}, "bound"),
        ("STLGrid-Maze-v0", 0.9, 10_000, {}, "budget"),
    ],
)
def test_a_miss_is_reported_with_its_likely_cause(task, threshold, steps, options, cause):
    agent = LagrangianAgent(gym.make(task, threshold=threshold), seed=0, **options)
    words = "stopped improving" if cause == "stalled" else cause
    with pytest.warns(ThresholdWarning, match=f"NOT met.*{words}"):
        agent.learn(steps)
    assert (agent.outcome.met, agent.outcome.cause) == (False, cause)


def test_certificates_are_given_and_true(data):
    env = stl_gym.make(data / "shortcut.toml")
    for seed in range(5):
        agent = LagrangianAgent(env, seed=seed, confidence=0.95).learn(200_000)
        assert agent.outcome.certified == (True, True)
        assert (np.array(agent.outcome.lower_bounds) >= env.thresholds).all()
        assert_near_optimum(env, agent, 0.1, 0)


def test_too_few_episodes_certify_nothing():
    with pytest.warns(ThresholdWarning, match="NOT certified.*budget"):
        agent = LagrangianAgent(corridor(threshold=0.99), seed=0, confidence=0.95).learn(1500)
    assert (agent.outcome.met, agent.outcome.certified) == (True, (False,))


def test_an_oracle_of_ones_own():
    class Exhaustive:
        def best_response(self, simulator, multipliers, steps):
            action = int(multipliers[0] > 2)
            return lambda observation: action

    agent = LagrangianAgent(corridor(), Exhaustive, seed=0).learn(5000)
    won = [
        play(agent.env, lambda observation: agent.predict(observation)[0])[-1][4]["is_success"]
        for _ in range(1000)
    ]
    assert np.mean(won) == pytest.approx(0.6, abs=0.05)


def test_an_environment_that_cannot_be_copied_is_stepped_alone():
    env = Gamble()
    with (
        contextlib.closing(x for x in ()) as env.handle,
        pytest.warns(UserWarning, match="stepped alone"),
    ):
        agent = LagrangianAgent(env, seed=0, cost_limit=0.3).learn(1000)
    assert agent.outcome.cost == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Gamble(report_cost=False), {"cost_limit": 0.3}, "no 'cost'"),
        (Gamble(), {}, "cost_limit"),
        (Gamble(), {"cost_limit": [1, 2]}, "no 'costs'"),
        ("STLGrid-Reach-v0", {"oracle": "ppoo"}, "Did you mean 'ppo'"),
        ("STLGrid-Reach-v0", {"oracle": "no_such_module:X"}, "Cannot import"),
        ("STLGrid-Reach-v0", {"mixing": "last"}, "mixing"),
        ("STLGrid-Reach-v0", {"bound": -1}, "positive"),
        ("STLGrid-Reach-v0", {"confidence": 95}, "between 0 and 1"),
        ("STLGrid-Reach-v0", {"round": 5}, "Did you mean 'rounds'"),
        ("STLGrid-Raech-v0", {}, "Did you mean 'STLGrid-Reach-v0'"),
        ("STLCartPole-Park-v0", {"oracle": "q"}, "hardly ever repeat"),
        ("STLPendulum-Dip-v0", {"oracle": "q"}, "Discrete action space"),
    ],
)
def test_bad_input_is_named(env, options, message):
    with pytest.raises(stl_gym.InputError, match=message):
        LagrangianAgent(env, **options).learn(100_000)
