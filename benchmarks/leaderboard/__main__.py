"""Run the published leaderboard: python -m stl_gym.benchmarks.leaderboard FOLDER [JOBS]"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from stl_gym.benchmarks.leaderboard import entrants
from stl_gym.benchmarks.leaderboard.reports import write_reports
from stl_gym.benchmarks.leaderboard.scoring import score
from stl_gym.benchmarks.leaderboard.sweep import sweep
from stl_gym.tasks import task_ids

STEPS = 1_000_000
_LARGE = ("STLGrid-Maze-v0", "STLGrid-Minefield-v0")
DEEP_TASKS = [name for name in task_ids() if name.startswith("STLGrid") and name not in _LARGE]


def main(folder: Path, jobs: Annotated[int, typer.Argument()] = 2) -> None:
    sweep(folder, task_ids(), entrants.TABULAR, seeds=5, steps=STEPS, jobs=jobs)
    store = sweep(folder, DEEP_TASKS, ("ppo", "dqn"), seeds=3, steps=STEPS, jobs=jobs)
    write_reports(score(store), folder)


if __name__ == "__main__":
    typer.run(main)
