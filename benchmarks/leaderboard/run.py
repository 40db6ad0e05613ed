"""Make one run: python -m stl_gym.benchmarks.leaderboard.run TASK AGENT --out FOLDER"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from stl_gym.benchmarks.leaderboard import entrants, published
from stl_gym.benchmarks.leaderboard.records import RunRecord, TaskRecord
from stl_gym.benchmarks.leaderboard.sweep import DEFAULT_TIMEOUT, sweep
from stl_gym.errors import STLGymError
from stl_gym.met import is_met, is_near


def describe(run: RunRecord) -> str:
    job = run.job
    head = f"{job.task} {job.entrant.name} seed {job.seed}:"
    if run.error or run.cost is None:
        return f"{head} {run.error}"
    measured = run.probabilities, TaskRecord(job.task, job.content).thresholds
    verdict = "met" if is_met(*measured) else "near" if is_near(*measured) else "not met"
    return (
        f"{head} cost {run.cost:.4f}, return {-run.cost:.4f}, probability "
        f"{' '.join(f'{one:.4f}' for one in run.probabilities)} ({verdict}), "
        f"method {run.method or job.entrant.note}, {run.steps:,} steps, {run.seconds:.0f} s"
    )


def main(
    task: Annotated[str, typer.Argument(help="An id or a task file.")],
    agent: Annotated[str, typer.Argument(help="An entrant, such as default.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Runs that it holds are kept.")],
    seed: Annotated[list[int] | None, typer.Option(help="May be repeated. Default: 0.")] = None,
    steps: Annotated[int | None, typer.Option(help="Default: the published board's.")] = None,
    episodes: Annotated[int | None, typer.Option(help="How many score the policy.")] = None,
    env_jobs: Annotated[int, typer.Option(help="The agent's jobs=.")] = 1,
    timeout: Annotated[float, typer.Option(help="Seconds for each run.")] = DEFAULT_TIMEOUT,
) -> None:
    """Run one agent on one task, store the run, and print its score."""
    seeds = seed or [0]
    try:
        name = entrants.entrant(agent).name
        budget = published.budget(task, name) if steps is None else steps
        store = sweep(
            out,
            [task],
            [agent],
            seeds,
            budget,
            env_jobs=env_jobs,
            timeout=timeout,
            retry=True,
            episodes=episodes,
            any_budget=True,
        )
    except STLGymError as error:
        sys.exit(f"Error: {error}")
    runs = [run for run in store.runs() if (run.job.task, run.job.entrant.name) == (task, name)]
    runs = [run for run in runs if run.job.seed in seeds]
    print(*map(describe, runs), sep="\n")
    if any(run.error for run in runs):
        sys.exit(1)


if __name__ == "__main__":
    typer.run(main)
