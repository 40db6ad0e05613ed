"""Run fast under a speed limit, with a certificate. cheetah_drive.py then runs the saved agent."""

import gymnasium as gym

import stl_gym
from stl_gym.agents import LagrangianAgent

env = stl_gym.STLWrapper(gym.make("HalfCheetah-v5"), "G[0,200] v < 2", 0.9, {"v": "x_velocity"})
agent = LagrangianAgent(env, seed=0, confidence=0.95).learn(150_000)
print(agent.outcome.message)
agent.save("cheetah.zip")
