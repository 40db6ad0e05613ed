"""An environment that plays a recorded trace."""

import gymnasium as gym
import numpy as np


class Recorded(gym.Env):
    """Each signal is a key of the observation. The episode ends early at the last sample."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, signals, dt=None):
        self._signals = {name: np.array(values, float) for name, values in signals.items()}
        shapes = {name: values.shape[1:] or (1,) for name, values in self._signals.items()}
        boxes = {name: gym.spaces.Box(-99, 99, shape, float) for name, shape in shapes.items()}
        self.observation_space = gym.spaces.Dict(boxes)
        self._last = min(map(len, signals.values())) - 1
        if dt is not None:
            self.dt = dt

    def _observation(self):
        return {name: np.atleast_1d(one[self._time]) for name, one in self._signals.items()}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._time = 0
        return self._observation(), {}

    def step(self, action):
        self._time += 1
        return self._observation(), 0.0, self._time == self._last, False, {}


def verdict_through(env):
    """Whether one episode of a wrapper succeeds. Its costs must say the same."""
    env.reset(seed=0)
    over, cost = False, 0.0
    while not over:
        *_, over, _, info = env.step(0)
        cost += info["cost"]
    assert cost == (not info["is_success"])
    return info["is_success"]
