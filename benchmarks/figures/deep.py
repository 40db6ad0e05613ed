"""Deep oracles beyond the board: unseen missions, the published ones, and the ablation."""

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
from stl_gym.benchmarks.figures.trials import print_header, print_row
from stl_gym.envs.factory import make_env
from stl_gym.errors import LimitError, NoModelError

_STEPS = {"ppo": 1_000_000, "dqn": 1_000_000, "sac": 300_000}
_GENERATORS = {"plane": random_plane, "grid": random_grids.small}
_PUBLISHED = {"STLUnicycle-Patrol-v0": 600_000, "STLHalfCheetah-Speed-v0": 1_000_000}
_MISSIONS = 10
_SCORING_SEED, _SCORING_EPISODES, _SCORING_STEPS = 2**31, 20_000, 800_000
_LONG_EPISODES = 200
_WITHOUT = {
    "": {},
    "no coach": {"coach": False},
    "no rehearsal": {"rehearse": False},
    "no guide": {"guide": False},
    "no guide, no relabelling": {"guide": False, "relabel": False},
    "no features": {"features": False},
}


class Run(NamedTuple):
    task: str
    """An id, or a generator's name and its seed."""
    oracle: str
    steps: int
    seed: int = 0
    change: str = ""


def _runs(part: str, seed: int) -> Iterable[Run]:
    if part == "published":
        for oracle in ("ppo", "sac"):
            for task, steps in _PUBLISHED.items():
                yield Run(task, oracle, steps, seed)
    elif part == "ablation":
        for task in ("STLPlane-Detour-v0", "STLGrid-Sequence-v0"):
            for change in ("", "no coach", "no guide", "no features"):
                yield Run(task, "ppo", 300_000, seed, change)
        for change in ("", "no coach", "no guide", "no guide, no relabelling"):
            yield Run("STLPlane-Stay-v0", "sac", 60_000, seed, change)
        yield Run("STLPlane-Momentum-v0", "sac", _STEPS["sac"], seed, "no rehearsal")
        for task, steps in _PUBLISHED.items():
            yield Run(task, "ppo", steps, seed, "no guide")
    else:
        for mission in range(_MISSIONS):
            for oracle in ("ppo", "sac" if part == "plane" else "dqn"):
                yield Run(f"{part} {mission}", oracle, _STEPS[oracle], seed)


@functools.cache
def _problem(task: str) -> tuple[Any, float | None]:
    """The environment, and its optimum if there is one."""
    kind, _, number = task.partition(" ")
    env = make_env(_GENERATORS[kind](int(number)) if number else task)
    try:
        return env, stl_gym.solve(env).cost
    except (LimitError, NoModelError):
        return env, None


def _perform(run: Run) -> list[Any]:
    (env, optimum), started = _problem(run.task), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stl_gym.ThresholdWarning)
        agent = LagrangianAgent(env, run.oracle, run.seed, oracle_options=_WITHOUT[run.change])
        agent.learn(run.steps)
    seconds = time.process_time() - started
    episodes = min(_SCORING_EPISODES, _SCORING_STEPS // env.horizon)
    episodes = episodes if optimum is not None else _LONG_EPISODES
    report = stl_gym.evaluate(env, agent, None if env.task.map else episodes, seed=_SCORING_SEED)
    pairs = zip(report.probabilities, env.thresholds, strict=True)
    return [
        run.task,
        ", ".join(filter(None, (run.oracle, run.change))),
        f"{run.steps:,}",
        run.seed,
        f"{report.cost:.3f}",
        "–" if optimum is None else f"{report.cost / optimum - 1:+.1%}",
        ", ".join(f"{found:.3f} ({wanted:g})" for found, wanted in pairs),
        f"{seconds:.0f}",
    ]


def main(
    parts: Annotated[list[str], typer.Argument(help="Any of: plane, grid, published, ablation.")],
    seeds: int = 1,
    first_seed: int = 0,
    jobs: int = 2,
) -> None:
    """Print a row for each run, as it ends."""
    if unknown := set(parts) - {*_GENERATORS, "published", "ablation"}:
        raise typer.BadParameter(f"unknown part {min(unknown)!r}")
    chosen = range(first_seed, first_seed + seeds)
    runs = [run for part in parts for seed in chosen for run in _runs(part, seed)]
    print_header(
        "Task", "Oracle", "Steps", "Seed", "Cost", "Gap", "Probability (threshold)", "CPU seconds"
    )
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(_perform, runs):
            print_row(*row)


if __name__ == "__main__":
    typer.run(main)
