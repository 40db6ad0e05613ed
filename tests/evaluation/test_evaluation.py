import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from stable_baselines3 import PPO

import stl_gym
from stl_gym.evaluation.reports import summarise


def test_sampling_agrees_with_exact_evaluation():
    best = stl_gym.solve("STLGrid-Patrol-v0")
    report = stl_gym.evaluate("STLGrid-Patrol-v0", best.policy, episodes=300_000)
    assert (report.exact, report.episodes) == (False, 300_000)
    assert report.cost == pytest.approx(best.cost, rel=0.004)
    assert report.probabilities[0] == pytest.approx(0.7, abs=0.003)
    assert report.probabilities[0] - 0.002 < report.lower_bounds[0] < report.probabilities[0]


@pytest.mark.parametrize("failures", [0, 7, 50])
def test_bounds_are_clopper_pearson_and_joint(failures):
    totals = np.zeros((50, 3))
    totals[:failures, 1] = 1
    expected = stats.binomtest(50 - failures, 50, alternative="greater").proportion_ci(0.975).low
    assert summarise(totals, 0.95).lower_bounds[0] == pytest.approx(expected)


def test_costs_of_unknown_range_get_no_bound():
    assert summarise(np.array([[0, 0.0], [0, 2.5]]), 0.95).lower_bounds == (-np.inf,)


def test_foreign_policies_are_exact_only_if_they_repeat_themselves():
    rng = np.random.default_rng(0)

    class Random:
        def predict(self, observation):
            return rng.integers(9), None

    resting = stl_gym.evaluate("STLGrid-Reach-v0", lambda observation: 8)
    assert (resting.exact, resting.cost, resting.probabilities) == (True, 0, (0,))
    assert not stl_gym.evaluate("STLGrid-Reach-v0", Random()).exact


def test_an_sb3_model_is_evaluated_exactly():
    env = gym.make("STLGrid-Reach-v0")
    model = PPO("MlpPolicy", env, seed=0)
    exact, sampled = stl_gym.evaluate(env, model), stl_gym.evaluate(env, model, 5000)
    assert exact.exact
    assert exact.cost == pytest.approx(sampled.cost, rel=0.02)


def test_a_policy_for_another_task_is_refused():
    with pytest.raises(stl_gym.InputError, match="spaces"):
        stl_gym.evaluate("STLGrid-Patrol-v0", stl_gym.solve("STLGrid-Reach-v0").policy)
    with pytest.raises(stl_gym.InputError, match="spaces"):
        stl_gym.evaluate("STLGrid-Patrol-v0", PPO("MlpPolicy", "CartPole-v1"))
