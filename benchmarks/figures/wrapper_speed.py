"""What the wrappers and the workers cost, as rows of the speed benchmark."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import stl_gym
from stl_gym.benchmarks.figures.timing import fastest, rates, stepper
from stl_gym.benchmarks.figures.trials import print_row
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

PARK: tuple[Any, ...] = "F[0,80] G[0,20] x > 0.3", 0.9, {"x": 0}


class Laborious(gym.Wrapper[Any, Any, Any, Any]):
    """Computes for a millisecond of processor time in each step."""

    def step(self, action: Any) -> Any:
        end = time.process_time() + 0.001
        while time.process_time() < end:
            sum(range(200))
        return self.env.step(action)


def wrapping() -> None:
    steps = 50_000
    bare, wrapped = gym.make("CartPole-v1"), stl_gym.STLWrapper(gym.make("CartPole-v1"), *PARK)
    times = fastest(stepper(wrapped, steps), stepper(bare, steps), repeats=9)
    _slowdown("Steps of CartPole in STLWrapper", "bare", steps, times, "at most 1.6x the time")

    copies, steps = 1024, 2000
    natives = [gym.make_vec("CartPole-v1", copies) for _ in range(2)]
    natives[0] = stl_gym.STLVectorWrapper(natives[0], *PARK)
    times = fastest(*(_vector_stepper(envs, steps) for envs in natives), repeats=9)
    what = "Steps of 1,024 native CartPoles in STLVectorWrapper"
    _slowdown(what, "bare", copies * steps, times, "at most 2x the time")


def workers() -> None:
    steps = 10_000  # Enough that starting the processes weighs as little as in a short run.
    env = stl_gym.STLWrapper(Laborious(gym.make("CartPole-v1")), *PARK)

    def collector(jobs: int) -> Callable[[], None]:
        def collect() -> None:
            """Whole episodes, with the start and the end of the processes."""
            simulator = Simulator(Problem(env), np.random.default_rng(0), jobs=jobs)
            simulator.spend(simulator.actor(UniformPolicy(env.layout, env.action_space)), steps)
            simulator.close()
            taken[0] = simulator.steps

        return collect

    taken = [0]
    times = fastest(collector(2), collector(1), repeats=2)
    rates("Steps of 1 ms each, `jobs=2`", "`jobs=1`", taken[0], times, "at least 1.5x")


def _vector_stepper(envs: Any, steps: int) -> Callable[[], None]:
    actions = np.random.default_rng(0).integers(2, size=(steps, envs.num_envs))

    def run() -> None:
        envs.reset(seed=0)
        for batch in actions:
            envs.step(batch)

    return run


def _slowdown(what: str, peer: str, count: int, times: list[float], target: str) -> None:
    ours, theirs = (f"{count / seconds:,.0f}/s" for seconds in times)
    print_row(what, ours, f"{peer}: {theirs}", f"{times[0] / times[1]:.2f}x the time", target)
