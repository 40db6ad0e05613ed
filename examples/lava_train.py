"""Cross MiniGrid's lava gap, with a certificate. lava_drive.py then runs the saved agent."""

import gymnasium as gym

import stl_gym
from stl_gym.agents import LagrangianAgent


def stands_on(kind):
    def signal(observation, info, env):
        cell = env.unwrapped.grid.get(*env.unwrapped.agent_pos)
        return cell is not None and cell.type == kind

    return signal


def make():
    signals = {"lava": stands_on("lava"), "goal": stands_on("goal")}
    env = gym.make("minigrid:MiniGrid-LavaGapS5-v0")
    return stl_gym.STLWrapper(env, "not lava U[0,25] goal", 0.9, signals)


agent = LagrangianAgent(make, seed=0, confidence=0.95).learn(10_000)
print(agent.outcome.message)
agent.save("lava.zip")
