"""An sb3-contrib algorithm as the oracle, with one of its settings changed."""

from sb3_contrib import TRPO

import stl_gym
from stl_gym.agents import LagrangianAgent

env = stl_gym.make("STLGrid-Reach-v0", threshold=0.8)
options = {"n_critic_updates": 4}
agent = LagrangianAgent(env, oracle=TRPO, oracle_options=options, seed=0).learn(150_000)
report = stl_gym.evaluate(env, agent)
print(f"cost {report.cost:.3f} at probability {report.probabilities[0]:.3f}")
