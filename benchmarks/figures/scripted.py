"""Controllers that know the robot, and show that the hardest tasks can be met.

Run: python -m stl_gym.benchmarks.figures.scripted
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import typer

from stl_gym.benchmarks.figures.trials import print_header, print_row
from stl_gym.envs.factory import make_env
from stl_gym.envs.worlds import zones
from stl_gym.envs.worlds.aircraft import GRAVITY

Controller = Callable[[Any, np.ndarray], np.ndarray]
"""From the environment and its observation to an action."""


def quadrotor(env: Any, observation: np.ndarray) -> np.ndarray:
    """Cascaded PD control along a smooth path through waypoints, given as (step, x, y, z)."""
    path = np.array([(0, 0, 0, 1.5), (28, 2, 0, 2), (42, 3, 1.25, 2.25), (56, 2, 2.6, 2.5)])
    aim = np.array([np.interp(env.state.time + 10, path[:, 0], axis) for axis in path.T[1:]])
    position, velocity, angles, rates = observation[:12].reshape(4, 3)
    ax, ay, az = 1.2 * (aim - position) - 1.4 * velocity
    torques = 5 * ([-ay / GRAVITY, ax / GRAVITY, 0] - angles) - 1.1 * rates
    return np.r_[az / env.robot.top_thrust, torques]


def pusher(env: Any, observation: np.ndarray) -> np.ndarray:
    """Lowers one prong behind the puck and pushes, by inverse kinematics and a PD law."""
    import mujoco

    model, data = env.wrapped.unwrapped.model, env.wrapped.unwrapped.data
    puck, tip = data.body("object").xpos[:2], data.geom("tip_arml").xpos
    way = np.array([0.45, -0.05]) - puck
    distance = float(np.linalg.norm(way))
    along = way / distance
    if distance < 0.035 or env.state.time > 360:
        aim = np.r_[tip[:2] - 0.02 * along, 0.0]
    elif np.linalg.norm(tip[:2] - puck + 0.07 * along) > 0.06:
        aim = np.r_[puck - 0.1 * along, -0.17]
    elif tip[2] > -0.22:
        aim = np.r_[puck - 0.1 * along, -0.25]
    else:
        aside = tip[:2] - puck - along * ((tip[:2] - puck) @ along)
        aim = np.r_[puck - 0.035 * along - aside, -0.255]
    change, torques = np.zeros((2, model.nv))
    speeds = (3 * (_arm_pose(model, aim) - data.qpos[:7])).clip(-1.2, 1.2)
    change[:7] = 12 * (speeds - data.qvel[:7])
    mujoco.mj_mulM(model, data, torques, change)
    action: np.ndarray = (torques - data.qfrc_passive)[:7] / 2
    return action


@functools.cache
def _scratch(model: Any) -> Any:
    import mujoco

    return mujoco.MjData(model)


def _arm_pose(model: Any, aim: np.ndarray) -> np.ndarray:
    """The joints that put one prong's tip at `aim`, pointing down, with the other prong higher."""
    import mujoco

    data = _scratch(model)
    pose, hand = data.qpos[:7], data.body("tips_arm")
    pose[:] = 1, 0.3, 1.5, -1.3, 1.2, -1, 0
    low, high = model.jnt_range[:7].T
    moves, turns = np.zeros((2, 3, model.nv))
    for posture in 1, 1, 1, 0.2, 0.2:  # In the end the tip's place matters most.
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        tip, (prong, across, _) = data.geom("tip_arml").xpos, hand.xmat.reshape(3, 3).T
        mujoco.mj_jac(model, data, moves, turns, tip, hand.id)
        rises = np.array([(axis[1], -axis[0], 0) for axis in (prong, across)]) @ turns
        weights = np.array([1, 1, 1, 0.05 * posture, 0.2 * posture])
        rows = weights[:, None] * np.vstack([moves, rises])[:, :7]
        errors = weights * np.r_[aim - tip, -0.85 - prong[2], 0.45 - across[2]]
        for _ in range(2):  # The second time without the joints that would pass their limits.
            step = rows.T @ np.linalg.solve(rows @ rows.T + 0.001 * np.eye(5), errors)
            rows[:, np.where(step > 0, high - pose, pose - low) <= 0] = 0
        pose[:] = (pose + step).clip(low, high)
    return np.array(pose)


def zones_tour(*order: str) -> Controller:
    """Steers to each colour's nearest disc in turn, and round all others."""
    colours = [zones.COLOURS.index(colour) for colour in order]
    stage = 0

    def control(env: Any, observation: np.ndarray) -> np.ndarray:
        nonlocal stage
        state, stage = env.trail[-1], stage * (env.state.time > 0)
        offsets = np.concatenate(env.robot.centres(state[None])).T - state[:2]
        distances = np.linalg.norm(offsets, axis=1)
        if stage < len(colours) and distances[colours[stage] :: 4].min() <= zones.RADIUS:
            stage += 1
        if stage == len(colours):
            return np.zeros(2)
        goal = colours[stage] + 4 * distances[colours[stage] :: 4].argmin()
        course = offsets[goal] / distances[goal]
        for disc, reach in itertools.filterfalse(lambda one: one[0] == goal, enumerate(distances)):
            toward = offsets[disc] / reach
            if disc % 4 not in colours[: stage + 1]:
                course -= toward * max(course @ toward, 0) * np.clip((0.95 - reach) / 0.3, 0, 1.5)
        push = 0.7 * course / np.linalg.norm(course) - 0.6 * state[3:5]
        turn = (np.arctan2(push[1], push[0]) - state[2] + np.pi) % (2 * np.pi) - np.pi
        return np.array([np.linalg.norm(push) * max(np.cos(turn), 0), turn])

    return control


CONTROLLERS: dict[str, Controller] = {
    "STLQuadrotor-Inspect-v0": quadrotor,
    "STLPusher-Place-v0": pusher,
    "STLZones-Avoid-v0": zones_tour("blue", "green"),
    "STLZones-Branch-v0": zones_tour("green", "yellow", "magenta"),
    "STLZones-Order-v0": zones_tour("green", "yellow", "blue"),
}


def score(task: str, episodes: int, seed: int = 0) -> tuple[float, float]:
    """The mean cost, and the share of episodes that succeed."""
    env, cost, successes = make_env(task), 0.0, 0
    for episode in range(episodes):
        (observation, info), over = env.reset(seed=seed + episode), False
        while not over:
            action = CONTROLLERS[task](env, observation).clip(-1, 1).astype(np.float32)
            observation, reward, over, _, info = env.step(action)
            cost -= float(reward)
        successes += info["is_success"]
    return cost / episodes, successes / episodes


def main(episodes: int = 100) -> None:
    print_header("Task", "Cost", "Probability")
    for task in CONTROLLERS:
        cost, probability = score(task, episodes)
        print_row(task, f"{cost:.3g}", f"{probability:.2f}")


if __name__ == "__main__":
    typer.run(main)
