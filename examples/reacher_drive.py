"""Run the agent of reacher_train.py on Gymnasium's own Reacher, and count its successes."""

import gymnasium as gym
import numpy as np

import stl_gym

agent = stl_gym.LagrangianAgent.load("reacher.zip")
controller, arm = agent.controller(seed=0), gym.make("Reacher-v5")
episodes, successes = 100, 0
for seed in range(episodes):
    observation, info = arm.reset(seed=seed)
    controller.reset()
    path = [arm.unwrapped.data.body("fingertip").xpos[:2].copy()]
    for _ in range(50):
        observation, _, _, _, info = arm.step(controller(observation, info, env=arm))
        path.append(arm.unwrapped.data.body("fingertip").xpos[:2].copy())
    # The mission, F[0,20] a and F[30,45] G[0,5] b, judged without the library's monitor.
    at_a = np.linalg.norm(np.subtract(path, [0, 0.15]), axis=1) <= 0.04
    at_b = np.linalg.norm(np.subtract(path, [-0.1, -0.1]), axis=1) <= 0.04
    successes += at_a[:21].any() and any(at_b[t : t + 6].all() for t in range(30, 46))
print(f"{successes} of {episodes} episodes succeed")
