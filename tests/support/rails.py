"""A small continuous environment, and a survey of it."""

import gymnasium as gym
import numpy as np

import stl_gym
from stl_gym.agents.deep.aids.aid import AidSettings
from stl_gym.agents.deep.survey import Survey
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator


class Rail(gym.Env):
    """A point on a line, seen among `padding` noisy readings. From time `wind` on it drifts."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, padding=0, wind=np.inf, cliff=np.inf):
        self.padding, self.wind, self.cliff = padding, wind, cliff
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1 + padding,), np.float32)

    def observe(self):
        return np.float32([self.x, *self.np_random.normal(size=self.padding)])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = 0.0, 0
        return self.observe(), {}

    def step(self, action):
        self.x += float(action[0]) + self.np_random.normal(0, 0.05) + 0.5 * (self.time >= self.wind)
        self.time += 1
        return self.observe(), -float(action[0] ** 2), self.x > self.cliff, False, {}


def rail(formula="F[0,8] x > 4", **options):
    return stl_gym.STLWrapper(Rail(**options), formula, 0.9, {"x": 0})


def surveyed(env, steps=6000):
    simulator = Simulator(Problem(env), np.random.default_rng(0))
    survey = Survey(simulator, AidSettings())
    survey.look(steps, np.array([30.0]), None)
    return simulator, survey
