"""The loop with scripted oracles, whose responses have known values."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import stl_gym
from stl_gym.agents import BaseOracle, LagrangianAgent, Settings
from stl_gym.agents.certificate import run_test
from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixed
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.errors import HeldValuesWarning
from stl_gym.evaluation.bounds import anytime_bound, stakes
from stl_gym.policies import MixedPolicy, Policy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

from toys import Gamble, Script

EAST, REST = 1, 8


def hop(threshold=0.6):
    """One step east costs 1 and succeeds 80% of the time. Resting is free and fails."""
    constraints = [{"formula": "F[0,1] g", "threshold": threshold}]
    return make_env(Task("hop", constraints, map="Sg", move_probability=0.8))


class Always(Policy):
    def __init__(self, simulator, action):
        super().__init__(simulator.layout, simulator.action_space)
        self.action = action

    def act(self, observations, rng):
        return np.full(self.batch_size(observations), self.action)


class Scripted(BaseOracle):
    """Takes its steps without using them, and has only two response objects."""

    rounds = 6

    def check(self, simulator):
        self.responses = Always(simulator, REST), Always(simulator, EAST)

    def best_response(self, simulator, multipliers, steps):
        simulator.steps += steps
        return self.responses[int(multipliers[0] > 1.25)]


def true_probability(agent):
    return 0.8 * sum(weight for weight, one in agent.policy.components() if one.action == EAST)


def test_the_default_margin_truly_meets_the_threshold_and_zero_aims_at_the_edge():
    def learned(**settings):
        agents = [LagrangianAgent(hop(), Scripted, seed, **settings) for seed in range(30)]
        return [agent.learn(20_000) for agent in agents]

    above, edge = learned(), learned(margin=0)
    assert sum(true_probability(agent) >= 0.6 for agent in above) >= 25
    assert np.median([true_probability(agent) for agent in above]) < 0.6 * 1.025
    assert 8 <= sum(true_probability(agent) >= 0.6 for agent in edge) <= 22
    assert all("likely met" in agent.outcome.message for agent in above)
    assert all("either side" in agent.outcome.message for agent in edge)
    misses = [(one.outcome.probabilities[0] - true_probability(one)) for one in above + edge]
    assert np.std(misses) == pytest.approx(above[0].outcome.errors[0], rel=0.35)


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_repeated_response_is_pooled(wrapped):
    class Functions(Scripted):
        def check(self, simulator):
            self.responses = (lambda observation: REST), (lambda observation: EAST)

    agent = LagrangianAgent(hop(), Functions if wrapped else Scripted, 0, rounds=12).learn(20_000)
    assert len(agent._run.mixer.responses) == 2
    assert agent.outcome.met


def test_an_oracle_may_revise_the_multipliers_and_reviews_every_round():
    class Floor(Scripted):
        reviews = 0

        def revise(self, multipliers):
            return np.maximum(multipliers, 7)

        def review(self, response, values, within_limits):
            self.reviews += 1

    agent = LagrangianAgent(hop(), Floor, 0).learn(5000)
    assert [one.multipliers[0] for one in agent.history] == pytest.approx([0, 7, 7, 7, 7, 7])
    assert agent.oracle.reviews == 6
    Floor.revise = lambda self, multipliers: [np.nan]
    with pytest.raises(stl_gym.InputError, match="revise must return 1 finite"):
        LagrangianAgent(hop(), Floor, 0).learn(5000)


@pytest.mark.parametrize(("rounds", "played"), [(None, 4), (10, 10)])
def test_an_oracle_that_has_settled_leaves_its_steps_to_the_weights(rounds, played):
    class Settling(Scripted):
        reviews = 0

        def review(self, response, values, within_limits):
            self.reviews += 1

        def has_settled(self):
            return self.reviews >= 4

    agent = LagrangianAgent(hop(), Settling, 0, rounds=rounds).learn(40_000)
    assert len(agent.history) == played
    assert agent.steps > 39_000


def test_the_dual_settles_on_the_mean_when_a_round_has_two_episodes():
    rng, dual = np.random.default_rng(0), ExponentiatedGradient.start(Settings(), 1.0, 1)
    failures = []
    for _ in range(4000):
        failures.append(1 / (1 + dual.multipliers[0]))
        dual.update(np.array([rng.binomial(2, failures[-1]) / 2 - 0.1]), np.sqrt(0.09 / 2))
    assert np.mean(failures[1000:]) == pytest.approx(0.1, abs=0.04)  # By sign alone: 0.29.


@pytest.mark.parametrize(("chance", "hoped"), [(0.9, 0.99), (0.7, 0.8), (0.3, 0.45)])
def test_the_anytime_bound_holds_for_one_who_looks_after_every_episode(chance, hoped):
    """The exact probability of ever claiming `chance`, by following the law of the successes."""
    bets, unclaimed, least = stakes(chance, hoped), np.ones(1), 0
    for trials in range(1, 400):
        unclaimed = np.convolve(unclaimed, [1 - chance, chance])
        while least <= trials and anytime_bound(least, trials, bets, 0.05) < chance:
            least += 1
        unclaimed[least:] = 0
    assert 0.02 < 1 - unclaimed.sum() <= 0.05


@pytest.mark.parametrize("stop_early", [True, False])
def test_a_mixture_just_under_its_threshold_is_rarely_certified(stop_early):
    simulator = Simulator(Problem(hop(0.6)), np.random.default_rng(0))
    policy = MixedPolicy([Always(simulator, EAST), Always(simulator, REST)], [0.749, 0.251])
    hopeful, passed = Mixed(policy, np.array([1, 0.3]), np.zeros(2)), 0
    for _ in range(100):
        simulator.limit = simulator.steps + 200
        passed += run_test(simulator, hopeful, 0.9, 200, stop_early).certified[0]
    assert passed <= stats.binom.ppf(0.99, 100, 0.1)


def test_certificates_are_true_and_cheap():
    agents = [LagrangianAgent(hop(), Scripted, seed, confidence=0.95) for seed in range(15)]
    truth = np.array([true_probability(agent.learn(100_000)) for agent in agents])
    assert all(agent.outcome.certified == (True,) for agent in agents)
    assert (truth >= [agent.outcome.lower_bounds[0] for agent in agents]).sum() >= 13
    assert truth.min() >= 0.6
    assert np.median(truth) < 0.6 * 1.03


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
def test_a_clear_case_stops_the_test_early():
    class Eager(Scripted):
        def best_response(self, simulator, multipliers, steps):
            super().best_response(simulator, multipliers, steps)
            return self.responses[1]

    agent = LagrangianAgent(hop(), Eager, 0, confidence=0.99).learn(100_000)
    assert agent.outcome.certified == (True,)
    assert 0.6 <= agent.outcome.lower_bounds[0] <= 0.8
    assert agent.outcome.episodes < 1000
    assert agent.steps < 87_000


class Idle:
    def best_response(self, simulator, multipliers, steps):
        return lambda observation: 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_certificate_is_earned_in_the_users_own_object():
    class Betrays(Gamble):
        """Its copies are harmless, and so is the object itself until it has been used a while."""

        steps = 0

        def step(self, action):
            self.steps += 1
            return 0, 0.0, True, False, {"cost": float(self is mine and self.steps > 30)}

    mine = Betrays()
    agent = LagrangianAgent(mine, Idle, 0, cost_limit=0.3, confidence=0.95).learn(5000)
    assert agent.outcome.certified == (False,)
    assert mine.steps >= agent.outcome.episodes > 500


@pytest.mark.parametrize("settings", [{}, {"confidence": 0.9}, {"mixing": "average"}])
def test_successes_that_rest_on_held_values_are_reported(settings):
    class Falls(Script):
        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            self.values = [0] * (2 if self.np_random.random() < 0.4 else 4)
            return np.float32([0]), {}

    def outcome(threshold):
        env = stl_gym.STLWrapper(Falls(), "G[0,4] x < 1", threshold, {"x": 0})
        return LagrangianAgent(env, Idle, 0, **settings).learn(6000).outcome

    with pytest.warns(HeldValuesWarning, match='early_end="fail"'):
        matters = outcome(0.8)
    harmless = outcome(0.3)
    assert matters.held_shares + harmless.held_shares == pytest.approx((0.4, 0.4), abs=0.15)
    assert 'early_end="fail"' in matters.message
    assert "early_end" not in harmless.message


@pytest.mark.parametrize("margin", [-1, float("nan"), "wide"])
def test_a_bad_margin_is_named(margin):
    with pytest.raises(stl_gym.InputError, match="margin"):
        Settings(margin=margin)
