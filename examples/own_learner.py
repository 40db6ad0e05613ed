"""A learner of your own as the oracle. It needs only `learn` and `predict`."""

from collections import defaultdict

import numpy as np

import stl_gym
from stl_gym.agents import LagrangianAgent


class BackwardQ:
    """Q-learning that goes through each episode from its end, when the episode is over."""

    def __init__(self, env, seed=None):
        self.env, self.rng = env, np.random.default_rng(seed)
        self.q = defaultdict(lambda: np.zeros(env.action_space.n))

    def learn(self, steps):
        while steps > 0:
            (observation, _), over, moves = self.env.reset(), False, []
            while not over:
                explores = self.rng.random() < 0.2
                action = (
                    self.env.action_space.sample() if explores else self.predict(observation)[0]
                )
                following, reward, over, _, _ = self.env.step(action)
                moves.append((self.q[tuple(observation)], action, reward))
                observation, steps = following, steps - 1
            to_go = 0.0
            for values, action, reward in reversed(moves):
                values[action] += 0.2 * (reward + to_go - values[action])
                to_go = values.max()

    def predict(self, observation):
        return self.q[tuple(observation)].argmax(), None


env = stl_gym.make("STLGrid-Reach-v0", threshold=0.8)
agent = LagrangianAgent(env, oracle=BackwardQ, seed=0).learn(150_000)
report = stl_gym.evaluate(env, agent)
print(f"cost {report.cost:.3f} at probability {report.probabilities[0]:.3f}")
