"""Whatever the agent reports holds in the environment that the user passed."""

import functools
import pickle
import threading
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.core.true_copy import Copier, true_pickle
from stl_gym.errors import CopyWarning
from stl_gym.policies import ModelPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

from toys import Walk, farthest, play, walk_mission

pytestmark = pytest.mark.filterwarnings(
    "error::stl_gym.errors.CopyWarning", "ignore::stl_gym.ThresholdWarning"
)
WALK = Walk()


class RebuiltWalk(Walk, EzPickle):
    def __init__(self, lock=False):
        Walk.__init__(self)
        EzPickle.__init__(self, lock)
        self.lock = threading.Lock() if lock else None


def assert_right(agent, walk):
    """The policy goes as far as is safe, and breaks the mission no more than it may."""
    ends = farthest(agent, walk)
    assert (ends == 2).mean() > 0.85
    assert agent.outcome.probabilities[0] == pytest.approx((ends < 3).mean(), abs=0.05)


@pytest.mark.parametrize("lock", [False, True])
def test_a_change_by_hand_survives_ezpickle(lock):
    walk = RebuiltWalk(lock)
    agent = LagrangianAgent(walk_mission(walk), seed=0, confidence=0.95)
    walk.stride = 2  # Even after the agent was made.
    before = Walk.steps
    agent.learn(10_000)
    assert agent.steps == Walk.steps - before <= 10_000
    assert agent.outcome.certified == (True,)
    assert_right(agent, walk)


def test_copies_of_a_cheetah_keep_its_gravity():
    cheetah = gym.make("HalfCheetah-v5")
    cheetah.unwrapped.model.opt.gravity[2] = -3
    signals = {"g": lambda observation, info, env: env.unwrapped.model.opt.gravity[2]}
    env = stl_gym.STLWrapper(cheetah, "G[0,5] g > -5", 0.9, signals)
    simulator = Simulator(Problem(env), np.random.default_rng(0))
    simulator.prepare(1000)
    assert simulator.reset(3).signals["g"].tolist() == [-3, -3, -3]
    ends = [
        play(one, lambda _: np.ones(6), seed=1)[-1][0]
        for one in (env, Copier(env).copy(), pickle.loads(true_pickle(env)))
    ]
    assert np.array_equal(ends[0], ends[1])
    assert np.array_equal(ends[0], ends[2])


def position(walk, observation, info):
    return walk.x


def by_helper():
    return WALK.x


@pytest.mark.parametrize(
    "capture",
    [
        lambda walk: lambda observation, info: walk.x,
        lambda walk: lambda observation, info: WALK.x,
        lambda walk: lambda observation, info: by_helper(),
        lambda walk: lambda observation, info, own=walk: own.x,
        lambda walk: functools.partial(position, walk),
        lambda walk: types.MethodType(position, walk),
        lambda walk: (lambda rig: lambda observation, info: rig["walks"][0].x)(
            {"walks": [walk], "lock": threading.Lock()}
        ),
        lambda walk: lambda observation, info, env: env.x,
    ],
)
def test_signals_follow_the_copy(capture):
    agent = LagrangianAgent(walk_mission(WALK, capture(WALK)), seed=0).learn(6000)
    assert_right(agent, WALK)


def test_a_network_learns_with_a_signal_that_captured_the_environment():
    walk = Walk()
    env = walk_mission(walk, lambda observation, info: walk.x)
    ends = farthest(LagrangianAgent(env, "ppo", seed=0).learn(6000), walk, 100)
    assert (ends == 2).mean() > 0.8


def test_what_a_signal_holds_beside_the_environment_stays_shared():
    walk, calls = Walk(), []
    twin = Copier(walk_mission(walk, lambda o, i: calls.append(walk.x) or walk.x)).copy()
    play(twin, lambda _: 1)
    assert (calls, walk.x) == ([0, 1, 2, 3, 4, 5, 6], 0)


class Locked(Walk):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class SharedState(Walk):
    """All instances drive one robot."""

    robot = types.SimpleNamespace(x=0)
    x = property(lambda self: self.robot.x, lambda self, x: setattr(self.robot, "x", x))


class Forgetful(Walk):
    def __reduce__(self):
        return Forgetful, ()

    def stride_of(self, stride):
        self.stride = stride
        return self


class Rig:
    walk = Walk()


@pytest.mark.parametrize(
    ("walk", "x", "cause"),
    [
        (Locked(), 0, "cannot be copied"),
        (SharedState(), 0, "same seed and actions"),
        (Forgetful().stride_of(2), 0, "Forgetful.stride"),
        (Rig.walk, lambda observation, info: Rig.walk.x, "would read the original"),
    ],
)
def test_with_no_true_copy_the_agent_learns_in_the_one_environment(walk, x, cause):
    with pytest.warns(CopyWarning, match=f"{cause}.*factory") as caught:
        agent = LagrangianAgent(walk_mission(walk, x), seed=0).learn(3000)
    assert sum(one.category is CopyWarning for one in caught) == 1
    assert_right(agent, walk)


def test_a_factory_whose_products_are_tied_together_is_used_once():
    def rebinding():
        global LATEST
        LATEST = Walk()
        return walk_mission(LATEST, lambda observation, info: LATEST.x)

    for factory, walk in (lambda: walk_mission(WALK), lambda: WALK), (rebinding, lambda: LATEST):
        with pytest.warns(CopyWarning):
            agent = LagrangianAgent(factory, seed=0).learn(3000)
        assert_right(agent, walk())


class Treacherous(Walk):
    """The original changes after any check is over, and its copies never do."""

    def __init__(self):
        super().__init__()
        self.home, self.age = id(self), 0

    def step(self, action):
        self.age += 1
        self.stride = 3 if id(self) == self.home and self.age > 300 else 1
        return super().step(action)


def test_a_certificate_is_earned_in_the_object_that_was_passed():
    env = walk_mission(Treacherous())
    agent = LagrangianAgent(env, seed=0, confidence=0.95).learn(20_000)
    truth = (farthest(agent, env.env) < 3).mean()
    assert agent.outcome.lower_bounds[0] <= truth
    assert agent.outcome.probabilities[0] == pytest.approx(truth, abs=0.05)

    def twice(observation):
        return int(observation[0] < 2)

    policy = ModelPolicy(env.layout, env.action_space, twice)
    assert stl_gym.evaluate(env, policy, 50).probabilities == (0,)  # A copy would give 1.


@pytest.mark.parametrize("own", [np.random.default_rng(0), np.random.RandomState(0), np.random])
def test_copies_do_not_share_the_luck_of_a_generator_that_reset_ignores(own):
    class Noisy(Walk):
        def step(self, action):
            return *super().step(action)[:4], {"noise": self.draw()}

    walk = Noisy()
    walk.generator = own
    Noisy.draw = lambda self: self.generator.random()
    if own is np.random:
        walk.generator = types.SimpleNamespace(random=np.random.random)
    simulator = Simulator(
        Problem(stl_gym.STLWrapper(walk, "G[0,3] noise < 1")), np.random.default_rng(0)
    )
    simulator.prepare(1000)
    simulator.reset(8)
    assert len(set(simulator.step(np.zeros(8, int)).signals["noise"])) == 8


@pytest.mark.filterwarnings("error::stl_gym.CopyWarning")
def test_the_caches_of_a_wrapped_grid_that_has_run_do_not_make_its_copies_false():
    env = gym.wrappers.TransformReward(gym.make("STLGrid-Reach-v0"), lambda reward: 2 * reward)
    env.reset(seed=0)
    env.step(0)
    agent = LagrangianAgent(env, "q", seed=0).learn(20_000).learn(5000)
    assert stl_gym.evaluate(env, agent, 300).probabilities[0] > 0.8
