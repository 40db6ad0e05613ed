"""Each task's best policy in motion, as a GIF beside the page."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from stl_gym.benchmarks.leaderboard.records import RunRecord, Store
from stl_gym.benchmarks.leaderboard.scoring import Board, Table, comes_near
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.evaluation.pictures import animate
from stl_gym.storage import archive
from stl_gym.support.atomic_files import atomic_writer

_LOG = logging.getLogger(__name__)
_FRAMES, _SHORT = 60, 25  # Small enough for a page of forty films. A short task shows two episodes.


class Film(NamedTuple):
    address: str
    size: tuple[int, int]
    caption: str


def make_films(board: Board, folder: Path) -> dict[str, Film]:
    """Film what `folder` lacks, and remove the films that better ones replace. Keyed by task."""
    films, target = {}, Store(folder)
    for table in board.by_task:
        for run in _best_first(board, table):
            path = target.film_path(run.job)
            if path.exists() or (board.store and film(run, board.store, path)):
                with Image.open(path) as image:
                    size = image.size
                films[table.title] = Film(f"films/{path.name}", size, _caption(run, table))
                break
    shown = {folder / one.address for one in films.values()}
    for run in board.runs:
        if target.film_path(run.job) not in shown:
            target.film_path(run.job).unlink(missing_ok=True)
    return films


def _best_first(board: Board, table: Table) -> list[RunRecord]:
    """Learners that are met or near, by rank. Then the optimum, and then the rest."""
    task, ranks = table.tasks[0], {row.agent: row.rank for row in table.rows}

    def merit(run: RunRecord) -> tuple[float, ...]:
        rank = ranks[run.job.entrant.name]
        if comes_near(run.probabilities, task):
            return 0, rank is None, rank or 0, run.cost or 0.0
        return 1, -task.least_probability(run.probabilities)

    runs = [run for run in board.runs if run.job.task == task.name and run.error is None]
    return sorted((run for run in runs if run.job.entrant.name != "random"), key=merit)


def film(run: RunRecord, source: Store, path: Path) -> bool:
    """Whether a film could be made. A report is worth having without one."""
    if source.film_path(run.job).exists():
        with atomic_writer(path) as file:
            file.write(source.film_path(run.job).read_bytes())
        return True
    if not source.policy_path(run.job).exists():
        return False
    try:
        policy = archive.read(source.policy_path(run.job), "policy", False)["policy"]
        task = Task.from_dict(run.job.task, run.job.content)
        if task.unsafe_option():
            return False
        with make_env(task, render_mode="rgb_array") as env:
            animate(env, policy, path, 1 + (env.horizon <= _SHORT), most_frames=_FRAMES)
    except Exception as error:
        _LOG.info("No film of %s on %s: %s", run.job.entrant.name, run.job.task, error)
        return False
    return True


def _caption(run: RunRecord, table: Table) -> str:
    verdict = "" if comes_near(run.probabilities, table.tasks[0]) else " It misses the threshold."
    return f"The best stored policy: {run.job.entrant.name}, seed {run.job.seed}.{verdict}"
