"""Run the agent of cheetah_train.py on the bare environment, and count its successes."""

import gymnasium as gym

from stl_gym.agents import LagrangianAgent

agent = LagrangianAgent.load("cheetah.zip", allow_pickle=False)
controller, env = agent.controller(seed=0), gym.make("HalfCheetah-v5")
episodes, successes = 100, 0
for seed in range(episodes):
    observation, info = env.reset(seed=seed)
    controller.reset()
    speeds = []
    for _ in range(200):
        observation, _, _, _, info = env.step(controller(observation, info))
        speeds.append(info["x_velocity"])
    successes += max(speeds) < 2
print(f"{successes} of {episodes} succeed; certified: at least {agent.outcome.lower_bounds[0]:.3f}")
