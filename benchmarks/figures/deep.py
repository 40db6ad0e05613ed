"""Deep oracles beyond the board: generated missions, and the ablation."""

from __future__ import annotations

import functools
import multiprocessing
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated, Any, NamedTuple

import typer

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.benchmarks.figures import random_grids
from stl_gym.benchmarks.figures.random_planes import random_plane
from stl_gym.benchmarks.figures.robot_missions import robot_mission
from stl_gym.benchmarks.figures.trials import print_header, print_row
from stl_gym.benchmarks.leaderboard.member_scores import score
from stl_gym.envs.factory import make_env
from stl_gym.errors import LimitError, NoModelError

_STEPS = {"ppo": 1_000_000, "dqn": 1_000_000, "sac": 300_000}
_GENERATORS = {"plane": random_plane, "grid": random_grids.small}
_PUBLISHED = {"STLUnicycle-Patrol-v0": 600_000, "STLHalfCheetah-Speed-v0": 1_000_000}
_PARTS = (*_GENERATORS, "robots", "published", "ablation")
_MISSIONS = 10
_SCORING_SEED, _SCORING_EPISODES, _SCORING_STEPS = 2**31, 20_000, 800_000
_LONG_EPISODES = 200
_ABLATIONS = {
    ("STLPlane-Detour-v0", 100_000): ("imitation", "plan"),
    ("STLDrone-Deliver-v0", 100_000): ("subgoals", "violation_cost", "normalisation", "aids"),
    ("STLHalfCheetah-Errand-v0", 500_000): ("violation_cost", "normalisation"),
    ("STLHopper-Speed-v0", 1_000_000): ("truncation", "action_repeat"),
    ("STLUnicycle-Patrol-v0", 600_000): ("truncation", "action_repeat"),
    ("STLZones-Avoid-v0", 3_000_000): ("truncation", "action_repeat"),
    ("STLAnt-Errand-v0", 1_000_000): ("truncation",),
}


class Run(NamedTuple):
    task: str
    """An id, or a generator's name and its seed."""
    oracle: str | None
    steps: int
    seed: int = 0
    without: str = ""


def _runs(part: str, seed: int) -> Iterable[Run]:
    if part == "published":
        for task, steps in _PUBLISHED.items():
            yield Run(task, None, steps, seed)
    elif part == "robots":
        for mission in range(_MISSIONS):
            yield Run(f"robot {mission}", None, robot_mission(mission).steps, seed)
    elif part == "ablation":
        for (task, steps), aids in _ABLATIONS.items():
            for aid in ("", *aids):
                yield Run(task, "ppo", steps, seed, aid)
    else:
        for mission in range(_MISSIONS):
            for oracle in ("ppo", "sac" if part == "plane" else "dqn"):
                yield Run(f"{part} {mission}", oracle, _STEPS[oracle], seed)


@functools.cache
def _problem(task: str) -> tuple[Any, float | None]:
    """The environment, and its optimum if there is one."""
    kind, _, number = task.partition(" ")
    if kind == "robot":
        return robot_mission(int(number)).env, None
    env = make_env(_GENERATORS[kind](int(number)) if number else task)
    try:
        return env, stl_gym.solve(env).cost
    except (LimitError, NoModelError):
        return env, None


def _perform(run: Run) -> list[Any]:
    (env, optimum), started = _problem(run.task), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stl_gym.ThresholdWarning)
        options = {run.without: False} if run.without else {}
        agent = LagrangianAgent(env, run.oracle, run.seed, oracle_options=options)
        agent.learn(run.steps)
    seconds = time.process_time() - started
    episodes = min(_SCORING_EPISODES, _SCORING_STEPS // env.horizon)
    episodes = episodes if optimum is not None else _LONG_EPISODES
    evaluate = functools.partial(stl_gym.evaluate, env, seed=_SCORING_SEED)
    count = None if env.task and env.task.map else episodes
    cost, probabilities, *_ = score(evaluate, agent.policy, count)
    pairs = zip(probabilities, env.thresholds, strict=True)
    return [
        run.task,
        agent.outcome and agent.outcome.method,
        f"{run.steps:,}",
        run.seed,
        f"{cost:.3f}",
        "–" if optimum is None else f"{cost / optimum - 1:+.1%}",
        ", ".join(f"{found:.3f} ({wanted:g})" for found, wanted in pairs),
        f"{seconds:.0f}",
    ]


def main(
    parts: Annotated[list[str], typer.Argument(help=f"Any of: {', '.join(_PARTS)}.")],
    seeds: int = 1,
    first_seed: int = 0,
    jobs: int = 2,
) -> None:
    """Print a row for each run, as it ends."""
    if unknown := set(parts) - set(_PARTS):
        raise typer.BadParameter(f"unknown part {min(unknown)!r}")
    chosen = range(first_seed, first_seed + seeds)
    runs = [run for part in parts for seed in chosen for run in _runs(part, seed)]
    print_header(
        "Task", "Method", "Steps", "Seed", "Cost", "Gap", "Probability (threshold)", "CPU seconds"
    )
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(_perform, runs):
            print_row(*row)


if __name__ == "__main__":
    typer.run(main)
