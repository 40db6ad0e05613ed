"""What a bound needs: a range, independent episodes, and a threshold that samples can show."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from scipy import stats

import stl_gym
from stl_gym import InputError, LagrangianAgent, STLWrapper, evaluate
from stl_gym.agents import Round
from stl_gym.agents.account import likely_cause
from stl_gym.envs.observation.layout import Layout
from stl_gym.evaluation.claims import Episodes, Evidence
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.constraints import Constraints
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

from toys import Gamble, Walk, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Spiky(Gamble):
    def step(self, action):
        return 0, 0.0, True, False, {"cost": 5000.0 * (self.np_random.random() < 0.0002)}


def test_a_rare_large_cost_is_not_certified_from_a_sample_of_zeros():
    outcome = LagrangianAgent(Spiky(), seed=1, cost_limit=0.1, confidence=0.95).learn(1000).outcome
    assert (outcome.certified, outcome.lower_bounds, outcome.cause) == (
        (False,),
        (-np.inf,),
        "range",
    )
    assert "cost_range" in outcome.message
    with pytest.warns(UserWarning, match="cost_range"):
        assert evaluate(Spiky(), lambda seen: 0, 100).cost_bounds == (np.inf,)
    assert 1 <= evaluate(Spiky(), lambda seen: 0, 100, cost_range=(0, 5000)).cost_bounds[0] < 5000


class Graded(Gamble):
    """The risky action costs 0 to 4, and 2 on average."""

    def step(self, action):
        return 0, float(action), True, False, {"cost": action * 4 * self.np_random.random()}


def test_a_graded_cost_is_certified_within_its_declared_range():
    agent = LagrangianAgent(Graded(), seed=0, cost_limit=1, cost_range=(0, 4), confidence=0.95)
    outcome = agent.learn(10_000).outcome
    true_cost = 2 * agent.policy.action_probabilities(np.zeros(1, int))[0, 1]
    assert outcome.certified == (True,)
    assert 0.7 < true_cost <= outcome.cost_bounds[0] <= 1
    with pytest.raises(InputError, match=r"outside its cost_range \(0, 3\)"):
        evaluate(Graded(), lambda seen: 1, 100, cost_range=(0, 3))


def test_a_budget_gets_its_range_from_a_known_model():
    env = STLWrapper(gym.make("FrozenLake-v1"), "F[0,6] s == 4", 0.3, {"s": 0}, budgets={"s": 14})
    agent = LagrangianAgent(env, seed=0, confidence=0.9).learn(20_000)
    exact = evaluate(env, agent)
    assert agent.outcome.certified == (True, True)
    assert exact.constraint_costs[1] <= agent.outcome.cost_bounds[1] <= 14
    assert exact.probabilities[0] >= 0.3


@pytest.mark.parametrize("bad", [(1, 0), (0, np.inf), 5, "ab", [(0, 1), (0, 1)], (0, 1, 2)])
def test_a_bad_range_is_named(bad):
    with pytest.raises(InputError, match="cost_range"):
        LagrangianAgent(Graded(), cost_limit=1, cost_range=bad)


@pytest.mark.parametrize(
    "draw", [lambda rng: 10 * rng.beta(0.3, 2, 40), lambda rng: 10.0 * (rng.random(40) < 3 / 23)]
)
def test_bounds_on_graded_costs_hold_at_their_rate(draw):
    constraints, rng = Constraints(np.ones(1), 0, np.array([[0, 10.0]])), np.random.default_rng(0)
    bounds = []
    for _ in range(150):
        evidence = Evidence(constraints, 0.7, 80)
        for _ in range(3):
            evidence.add(Episodes(np.c_[np.zeros(40), draw(rng)], 40, np.zeros(1), 0))
        bounds.append(1 - evidence.lower_bounds[0])
    assert np.less(bounds, 30 / 23).sum() <= stats.binom.ppf(0.99, 150, 0.3)
    assert np.median(bounds) < 1.5 * 30 / 23


def closure(rng):
    return lambda: rng.random()


SHARED = np.random.default_rng(0)
LUCK = {
    "generator": lambda: np.random.default_rng(0).random,
    "closure": lambda: closure(np.random.default_rng(0)),
    "table": lambda: functools.partial(
        next, itertools.cycle(np.random.default_rng(0).random(500).tolist())
    ),
    "module": lambda: None,
}
DRAWS = []


class Coin(Walk):
    """Every instance is built with the same luck, whatever `reset` is given."""

    def __init__(self, kind):
        super().__init__()
        self.luck = LUCK[kind]()

    def step(self, action):
        draw = self.luck() if self.luck else SHARED.random()
        DRAWS.append(draw)
        return 0, -draw, False, False, {"draw": draw}


def coin(kind):
    return STLWrapper(Coin(kind), "G[1,1] draw < 0.85", 0.9)


def uniform(env):
    return UniformPolicy(Layout(env.observation_space), env.action_space)


@pytest.mark.parametrize("kind", LUCK)
@pytest.mark.parametrize("vector", [False, True])
def test_no_two_episodes_of_a_claim_share_their_luck(kind, vector):
    build = functools.partial(coin, kind)
    evaluate(SyncVectorEnv([build] * 8) if vector else build, uniform(build()), 200)
    assert len(set(DRAWS[-200:])) == 200


@pytest.mark.parametrize("kind", ["generator", "table", "module"])
def test_nor_do_those_of_forked_workers(kind):
    build = functools.partial(coin, kind)
    envs = AsyncVectorEnv([build] * 2, context="fork")
    simulator = Simulator(Problem(envs), np.random.default_rng(0))
    act = simulator.actor(uniform(build()))
    simulator.episodes(act, 2)
    with simulator.for_claims():
        seen = simulator.episodes(act, 20)[:, 0]
    envs.close()
    assert len(set(seen)) == 20


def test_a_factory_with_a_seeded_generator_is_not_certified_under_its_threshold():
    for seed in range(4):
        agent = LagrangianAgent(
            functools.partial(coin, "generator"), "q", seed, confidence=0.95, rounds=2
        )
        assert agent.learn(1500).outcome.lower_bounds[0] < 0.87


def test_a_table_that_step_does_not_follow_is_not_exact():
    class Windy(FrozenLakeEnv):
        def step(self, action):
            return super().step(0 if self.np_random.random() < 0.25 else action)

    env = STLWrapper(Windy(desc=["SFFF"], is_slippery=False), "F[0,3] s == 3", 0.9, {"s": 0})
    report = evaluate(env, lambda seen: 2)
    assert not report.exact
    assert report.probabilities[0] == pytest.approx(0.75**3, abs=0.04)


def test_a_vector_info_does_not_round_a_cost_or_a_signal():
    class Forceful(Gamble):
        def step(self, action):
            force = max(0, self.np_random.choice([-1, 0.9]).item())
            return 0, 0.0, True, False, {"force": force, "cost": force}

    def vector():
        return gym.wrappers.vector.ClipReward(SyncVectorEnv([Forceful] * 8), 0, 1)

    envs = stl_gym.STLVectorWrapper(vector(), "G[1,1] force < 0.5", 0.9)
    policy = UniformPolicy(envs.layout, envs.single_action_space)
    assert evaluate(envs, policy, 800).probabilities[0] == pytest.approx(0.5, abs=0.06)
    plain = evaluate(vector(), uniform(Forceful()), 800, cost_range=(0, 1))
    assert plain.constraint_costs[0] == pytest.approx(0.45, abs=0.06)


def test_a_threshold_of_one_is_not_promised_a_certificate():
    outcome = LagrangianAgent(walk_mission(threshold=1), seed=0, confidence=0.9).learn(3000).outcome
    assert (outcome.met, outcome.certified, outcome.cause) == (True, (False,), "threshold")
    assert "more steps" not in outcome.message


def test_only_a_proof_calls_a_threshold_unreachable():
    stalled = [Round(number, 0, (100.0,), 1.0, (0.3,)) for number in range(12)]
    cause, advice = likely_cause(stalled, 100, False, np.array([True]))
    assert cause == "stalled"
    assert "unreachable" not in advice
    agent = LagrangianAgent(Gamble(), seed=0, cost_limit=-0.5, cost_range=(0, 1)).learn(500)
    assert agent.outcome.cause == "unreachable"
