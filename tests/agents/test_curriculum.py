import numpy as np
import pytest

import stl_gym
from stl_gym.agents.deep.curriculum import Closeness, Novelty, Progress


def scores(text, *episodes):
    """The progress after each step of episodes that name one region for each step."""
    progress = Progress([stl_gym.parse(text)], 1)
    return [
        float(progress({name: np.array([name == here], float) for name in "abc"}, np.r_[time])[0])
        for episode in episodes
        for time, here in enumerate(episode, 1)
    ]


def test_closeness_rises_toward_the_goal():
    near = Closeness()(stl_gym.parse("not h and x > 4"), {"x": np.arange(6.0), "h": np.zeros(6)})
    assert (np.diff(near) > 0).all()
    assert near[-1] == 1


@pytest.mark.parametrize(
    ("text", "episode", "expected"),
    [
        ("F[0,9] a and F[0,9] b", ".a.b.", [0, 0.5, 0.5, 1, 1]),
        ("not c U[0,9] a", ".a.", [0, 1, 1]),
        ("not G[0,9] not a", ".a.", [0, 1, 1]),
        ("F[0,9] (a and F[0,9] b)", "b.a.b.", [0, 0, 0.5, 0.5, 1, 1]),
        ("G[0,9] F[0,1] a", "a..a", [1, 1, 0, 1]),
        ("F[0,9] G[0,1] a", ".a.aa.", [0, 0.75, 0, 0.75, 1, 1]),
        ("F[4,5] a", "a..a.", [0.25, 0, 0, 1, 1]),
        ("G[0,2] a", "a..", [1, 0, 1]),
    ],
)
def test_progress_follows_the_formula_and_starts_anew(text, episode, expected):
    assert scores(text, episode, episode) == 2 * expected


def test_novelty_fades_with_visits():
    novelty = Novelty()
    novelty(np.zeros((99, 2), np.int64))
    assert novelty(np.array([[0, 0], [0, 1]])) == pytest.approx([0.1, 1])


def test_novelty_is_off_where_nothing_repeats():
    assert not Novelty()(np.random.default_rng(0).random((1000, 3))).any()
