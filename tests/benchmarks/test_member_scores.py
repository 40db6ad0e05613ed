"""A mixture's score does not depend on the luck of drawing its members."""

import functools

import numpy as np
import pytest
from rails import rail

import stl_gym
from stl_gym.benchmarks.leaderboard.member_scores import score
from stl_gym.policies import MixedPolicy, Policy


class Steady(Policy):
    def __init__(self, env, push):
        super().__init__(env.layout, env.action_space)
        self.push = push

    def act(self, observations, rng):
        return np.full((len(observations), 1), self.push, np.float32)


def test_members_count_by_their_weights():
    env = rail("F[0,3] x > 1")
    mixture = MixedPolicy([Steady(env, 0), Steady(env, 1)], [0.093, 0.907])
    evaluate = functools.partial(stl_gym.evaluate, env, seed=0)
    found = score(evaluate, mixture, 100)
    assert [found.cost, *found.probabilities] == pytest.approx([3 * 0.907, 0.907])
    drawn = score(evaluate, mixture, 100, by_member=False)
    assert drawn.probabilities == evaluate(mixture, 100).probabilities != found.probabilities
