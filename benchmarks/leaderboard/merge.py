"""Add a sweep's runs to a board: python -m stl_gym.benchmarks.leaderboard.merge FOLDER BOARD"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import typer

from stl_gym.benchmarks.leaderboard import published
from stl_gym.benchmarks.leaderboard.records import Store, TaskRecord
from stl_gym.benchmarks.leaderboard.reports import write_reports
from stl_gym.benchmarks.leaderboard.scoring import score
from stl_gym.benchmarks.leaderboard.sweep import require_one_meaning
from stl_gym.envs.factory import make_env
from stl_gym.errors import InputError, MissingExtraError, STLGymError
from stl_gym.tasks import task_ids


def merge(folder: Path, board: Path, replace: bool = False) -> int:
    """Copy the records, film the best policies, and write the reports. Returns how many runs.

    A run takes the place of the same run on the board. With `replace`, it takes the place of all
    that its agent has on its task. Policies stay behind, because they are large.
    """
    source, target = Store(folder), Store(board)
    new, old = source.runs(), target.runs()
    if not new and not (old and folder.is_dir()):
        raise InputError(f"{folder} holds no runs.")
    cells, stems = {(r.job.task, r.job.entrant.name) for r in new}, {r.job.stem for r in new}
    dropped = [run for run in old if replace and (run.job.task, run.job.entrant.name) in cells]
    try:
        require_one_meaning([run.job for run in [*old, *new] if run not in dropped], board)
    except InputError as error:
        raise InputError(f"{error} --replace drops the board's runs of the same cells.") from None
    held, offered = target.tasks(), source.tasks()
    for stem in {TaskRecord(run.job.task, run.job.content).stem for run in new} - held.keys():
        target.save_task(_with_plan(offered[stem]))
    for run in new:
        if run not in old:
            target.film_path(run.job).unlink(missing_ok=True)
            target.save_run(run)
    for run in dropped:
        if run.job.stem not in stems:
            target.remove_run(run.job)
    write_reports(dataclasses.replace(score(target), store=source), board)
    return len(new)


def _with_plan(record: TaskRecord) -> TaskRecord:
    if record.name in task_ids():
        with contextlib.suppress(MissingExtraError):
            return dataclasses.replace(record, planned=published.wanted_on(make_env(record.name)))
    return record


def main(
    folder: Annotated[Path, typer.Argument(help="A sweep's folder.")],
    board: Annotated[Path, typer.Argument(help="Such as docs/board.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Drop the board's runs of the same task and agent.")
    ] = False,
) -> None:
    """Add a folder's runs to a board, and write its page and tables again."""
    try:
        print(f"Merged {merge(folder, board, replace)} run(s) into {board}.")
    except STLGymError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
