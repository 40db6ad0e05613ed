"""Solve and learn a mission on FrozenLake: reach the goal, but mostly keep off its left side."""

import gymnasium as gym

import stl_gym
from stl_gym.agents import LagrangianAgent

lake = gym.make("FrozenLake-v1", success_rate=0.8)  # The reward is 1 at the goal.
env = stl_gym.STLWrapper(
    lake,
    "G[0,20] not (column == 0 and row == 2)",
    threshold=0.8,
    signals={"row": lambda cell, info: cell // 4, "column": lambda cell, info: cell % 4},
)

best = stl_gym.solve(env)
agent = LagrangianAgent(env, seed=0).learn(100_000)
report = stl_gym.evaluate(env, agent)
print(f"optimal cost {best.cost:.3f}, learned {report.cost:.3f} at {report.probabilities[0]:.3f}")
