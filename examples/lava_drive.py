"""Run the agent of lava_train.py on the bare environment, and count its successes."""

import gymnasium as gym

from stl_gym.agents import LagrangianAgent

agent = LagrangianAgent.load("lava.zip")
controller, env = agent.controller(seed=0), gym.make("minigrid:MiniGrid-LavaGapS5-v0")
episodes, successes = 300, 0
for seed in range(episodes):
    observation, info = env.reset(seed=seed)
    controller.reset()
    for _ in range(25):
        observation, reward, ended, _, info = env.step(controller(observation, info, env=env))
        if ended:
            break
    successes += reward > 0  # MiniGrid pays only at the goal, and lava ends the episode.
print(f"{successes} of {episodes} succeed; certified: at least {agent.outcome.lower_bounds[0]:.3f}")
