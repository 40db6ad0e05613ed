"""Small environments and learners that the tests share."""

import collections

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import stl_gym


class Script(gym.Env):
    """Shows the next of `episodes` at each reset, whatever the actions, and ends with it."""

    observation_space = spaces.Box(-10, 10, (1,), np.float32)
    action_space = spaces.Discrete(2)

    def __init__(self, *episodes, info=None):
        self.episodes, self.info = list(episodes), info or {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.values = list(self.episodes[0])
        self.episodes = [*self.episodes[1:], self.episodes[0]]
        return np.float32([self.values.pop(0)]), dict(self.info)

    def step(self, action):
        return np.float32([self.values.pop(0)]), 0.25, not self.values, False, dict(self.info)


class Gamble(gym.Env):
    """Action 1 pays 1 and costs 1, and action 0 does nothing. There is no mission."""

    action_space = spaces.Discrete(2)

    def __init__(self, length=1, report_cost=True):
        self.length, self.report_cost = length, report_cost
        self.observation_space = spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        info = {"cost": float(action)} if self.report_cost else {}
        return 0, float(action), self.time >= self.length, False, info


class Walk(gym.Env):
    """States 0 to 7. Action 1 moves on by `stride` and pays 1, and action 0 stays."""

    observation_space, action_space = spaces.Discrete(8), spaces.Discrete(2)
    steps = 0
    """Of all walks in this process."""

    def __init__(self):
        self.x, self.stride = 0, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0
        return self.x, {}

    def step(self, action):
        Walk.steps += 1
        self.x = min(self.x + self.stride * int(action), 7)
        return self.x, float(action), False, False, {"speed": self.stride * int(action)}


def walk_mission(walk=None, x=0, threshold=0.9):
    return stl_gym.STLWrapper(walk or Walk(), "G[0,6] x < 3", threshold, {"x": x})


def farthest(agent, walk, episodes=300):
    """Where the agent's controller leaves the bare `walk` in each episode."""
    controller, ends = agent.controller(seed=0), []
    for _ in range(episodes):
        observation, info = walk.reset()
        controller.reset()
        for _ in range(6):
            observation, *_, info = walk.step(controller(observation, info, env=walk))
        ends.append(walk.x)
    return np.array(ends)


class Opaque(gym.Wrapper):
    """Hides all but reset and step, and counts the steps of all its copies."""

    steps = 0

    def step(self, action):
        Opaque.steps += 1
        return self.env.step(action)


class Corridor(gym.Env):
    """Three cells, shown in any space. Action `right` moves on at a cost, and `right - 1` rests."""

    def __init__(self, space, views, first_action=0):
        self.observation_space, self.views = space, views
        self.action_space, self.right = spaces.Discrete(2, start=first_action), first_action + 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return self.views[0], {"cell": 0}

    def step(self, action):
        assert self.action_space.contains(action)
        self.cell = min(self.cell + (action == self.right), 2)
        return (
            self.views[self.cell],
            -float(action == self.right),
            False,
            False,
            {"cell": self.cell},
        )


def _boxes():
    return [np.float32([cell / 2, 1]) for cell in range(3)]


BOX = spaces.Box(0, 1, (2,), np.float32)
CORRIDORS = {
    "box": (BOX, _boxes()),
    "discrete": (spaces.Discrete(3), [0, 1, 2]),
    "shifted": (spaces.Discrete(3, start=-1), [-1, 0, 1], 5),
    "multidiscrete": (
        spaces.MultiDiscrete([3, 2], start=[1, 0]),
        [np.array([c + 1, 1]) for c in range(3)],
    ),
    "tuple": (spaces.Tuple([spaces.Discrete(3), BOX]), list(enumerate(_boxes()))),
    "dict": (
        spaces.Dict(
            time=spaces.Discrete(3, start=1), deep=spaces.Dict(box=BOX, bits=spaces.MultiBinary(2))
        ),
        [
            {"time": c + 1, "deep": {"box": box, "bits": np.int8([1, 0])}}
            for c, box in enumerate(_boxes())
        ],
    ),
}


def corridor(kind="discrete", threshold=0.6, **options):
    """Reaching the end costs 2 and never fails, so the optimum is twice the threshold."""
    return stl_gym.STLWrapper(Corridor(*CORRIDORS[kind]), "F[0,3] cell == 2", threshold, **options)


class TinyQ:
    """A user's own learner: one environment, one observation at a time."""

    def __init__(self, env, seed=0):
        self.env, self.rng = env, np.random.default_rng(seed)
        self.q = collections.defaultdict(lambda: np.zeros(2))

    def learn(self, steps):
        observation, _ = self.env.reset()
        for _ in range(steps):
            action = (
                self.rng.integers(2) if self.rng.random() < 0.3 else self.predict(observation)[0]
            )
            following, reward, over, _, _ = self.env.step(action)
            values = self.q[tuple(observation)]
            values[action] += 0.3 * (
                reward + (not over) * self.q[tuple(following)].max() - values[action]
            )
            observation = self.env.reset()[0] if over else following

    def predict(self, observation):
        return self.q[tuple(observation)].argmax(), None


def play(env, act, seed=None):
    """One episode, as its list of (observation, reward, terminated, truncated, info)."""
    observation, steps = env.reset(seed=seed)[0], []
    while not steps or not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(act(observation)))
        observation = steps[-1][0]
    return steps
