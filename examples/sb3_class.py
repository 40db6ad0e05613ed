"""Stable-Baselines3's PPO as the oracle, with a certificate."""

from stable_baselines3 import PPO

import stl_gym
from stl_gym.agents import LagrangianAgent

env = stl_gym.make("STLGrid-Reach-v0", threshold=0.8)
agent = LagrangianAgent(env, oracle=PPO, seed=0, confidence=0.95).learn(200_000)
report = stl_gym.evaluate(env, agent)
print(agent.outcome)
