"""Run the published leaderboard: python -m stl_gym.benchmarks.leaderboard FOLDER [JOBS]"""

from __future__ import annotations

import sys
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from stl_gym.benchmarks.leaderboard.merge import merge
from stl_gym.benchmarks.leaderboard.published import DEEP_TASKS, STEPS, Entry, chosen, with_budgets
from stl_gym.benchmarks.leaderboard.records import Store
from stl_gym.benchmarks.leaderboard.reports import write_reports
from stl_gym.benchmarks.leaderboard.scoring import score
from stl_gym.benchmarks.leaderboard.sweep import sweep
from stl_gym.errors import STLGymError

__all__ = ["DEEP_TASKS", "STEPS", "Entry", "chosen", "main"]


def main(
    folder: Annotated[Path, typer.Argument(help="The sweep's folder. Its runs are kept.")],
    jobs: Annotated[int, typer.Argument(help="Runs at once.")] = 2,
    agents: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these. With '', run nothing.")
    ] = None,
    tasks: Annotated[
        str | None, typer.Option(metavar="A,B", help="Ids or task files, in place of the board's.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(min=1, help="In place of the board's.")] = None,
    publish: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Merge the runs into this board.")
    ] = None,
) -> None:
    """Run what the folder lacks of the published board, and write the reports."""
    try:
        entries = chosen(agents, tasks)
        # A cell that has been run is repeated, or resumed, with the budget and scoring it had.
        held = [run.job for place in (publish, folder) if place for run in Store(place).runs()]
        budgets = {(job.task, job.entrant.name): job.budget for job in held}
        episodes = {(job.task, job.entrant.name): job.episodes for job in held}
        for entry in with_budgets(entries, budgets):
            count = seeds or entry.seeds
            print(f"{entry.agent}: {count} seed(s), {entry.steps:,} steps", file=sys.stderr)
            scoring = {task: episodes.get((task, entry.agent)) for task in entry.tasks}
            for scored_on, own in groupby(scoring, scoring.get):
                sweep(
                    folder,
                    list(own),
                    [entry.agent],
                    count,
                    entry.steps,
                    jobs=jobs,
                    episodes=scored_on,
                    any_budget=True,
                )
        write_reports(score(Store(folder)), folder)
        if publish:
            merge(folder, publish)
    except STLGymError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
