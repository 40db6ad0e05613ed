"""Solve and learn a mission on Taxi: in half of all trips, pass the depot before long."""

import gymnasium as gym

import stl_gym
from stl_gym.agents import LagrangianAgent

env = stl_gym.STLWrapper(
    gym.make("Taxi-v4"),
    "F[0,10] depot",
    threshold=0.5,
    signals={"state": 0},
    horizon=25,
    definitions={"square": "floor(state / 20)", "depot": "square == 2"},
)

best = stl_gym.solve(env)
agent = LagrangianAgent(env, seed=0).learn(150_000)
report = stl_gym.evaluate(env, agent)
print(f"optimal cost {best.cost:.3f}, learned {report.cost:.3f} at {report.probabilities[0]:.3f}")
