"""Teach a two-joint arm to touch one spot and then hold another. reacher_drive.py then runs it."""

import sys

import stl_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
agent = stl_gym.LagrangianAgent("STLReacher-Visit-v0", seed=0).learn(steps, progress_bar=True)
print(f"{agent.outcome.method}: {agent.outcome.message}")
agent.save("reacher.zip")
