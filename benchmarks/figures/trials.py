"""What the benchmark scripts share: running in parallel, and printing Markdown tables."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env


class Experiment(NamedTuple):
    name: str
    task: str | Task | Callable[[int], Task]
    """An id, a file, a task, or a function that draws a task for each seed."""
    threshold: float | None = None

    def env(self, seed: int = 0) -> Any:
        task = self.task(seed) if callable(self.task) else self.task
        if isinstance(task, Task):
            return make_env(task, self.threshold)
        return stl_gym.make(task, threshold=self.threshold)


PAPER_EXPERIMENTS = (
    Experiment("Reach 0.5", "STLGrid-Reach-v0", 0.5),
    Experiment("Reach 0.9", "STLGrid-Reach-v0", 0.9),
    Experiment("Patrol 0.7", "STLGrid-Patrol-v0", 0.7),
)


class Trial(NamedTuple):
    """One learning run, evaluated exactly. `margin` is the least probability minus threshold."""

    cost: float
    probability: float
    gap: float
    margin: float
    seconds: float
    """Of CPU time."""
    certified: bool


def trial(experiment: Experiment, steps: int, seed: int, options: dict[str, Any]) -> Trial:
    env, started = experiment.env(seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stl_gym.ThresholdWarning)
        agent = LagrangianAgent(env, seed=seed, **options).learn(steps)
    seconds, report = time.process_time() - started, stl_gym.evaluate(env, agent)
    margin = float(np.subtract(report.probabilities, env.thresholds).min())
    certified = bool(agent.outcome and all(agent.outcome.certified or [False]))
    gap = stl_gym.solve(env).gap(report.cost) or 0.0
    return Trial(report.cost, report.probabilities[0], gap, margin, seconds, certified)


def in_parallel(
    function: Callable[..., Any], calls: Iterable[Sequence[Any]], jobs: int
) -> list[Any]:
    if jobs == 1:
        return [function(*arguments) for arguments in calls]
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*calls, strict=True)))


def trials(experiment: Experiment, steps: int, seeds: int, jobs: int, **options: Any) -> Trial:
    """The trials of seeds 0, 1, ..., with an array in each field."""
    results = in_parallel(
        trial, [(experiment, steps, seed, options) for seed in range(seeds)], jobs
    )
    return Trial(*map(np.array, zip(*results, strict=True)))  # type: ignore[arg-type]


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
