"""Run the published leaderboard: python -m stl_gym.benchmarks.leaderboard FOLDER [JOBS]"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from stl_gym.benchmarks.leaderboard import entrants
from stl_gym.benchmarks.leaderboard.records import Store
from stl_gym.benchmarks.leaderboard.reports import write_reports
from stl_gym.benchmarks.leaderboard.scoring import score
from stl_gym.benchmarks.leaderboard.single_run import is_finite
from stl_gym.benchmarks.leaderboard.sweep import environments, sweep
from stl_gym.errors import InputError, STLGymError, choices
from stl_gym.tasks import task_ids

STEPS = 1_000_000
_SMALL_GRIDS = (
    *("Avoid", "Deadlines", "KeyDoor", "Patrol", "Reach"),
    *("Recharge", "Response", "Sequence", "Tradeoff", "Windows"),
)
DEEP_TASKS = [f"STLGrid-{name}-v0" for name in _SMALL_GRIDS]
_PLANE_TASKS = [name for name in task_ids() if name.startswith("STLPlane")]
_TASKS = [name for name in task_ids() if "-Speed-" not in name]
"""The speed limits are left out: they need MuJoCo, and minutes to score any policy."""


class Entry(NamedTuple):
    """An agent on the board. It runs those of the tasks that it suits."""

    agent: str
    tasks: Sequence[str]
    seeds: int
    steps: int = STEPS


PUBLISHED = (
    *(Entry(agent, _TASKS, 1) for agent in entrants.TABULAR),
    Entry("ppo", [*DEEP_TASKS, *_PLANE_TASKS], 3),
    Entry("dqn", DEEP_TASKS, 3),
    Entry("robustness", _PLANE_TASKS, 1),
    Entry("fsrl-ppo", _PLANE_TASKS, 1),
    Entry("sac", _PLANE_TASKS, 3, 300_000),
)


def chosen(agents: str | None, tasks: str | None) -> list[Entry]:
    """The published entries of these agents, on these tasks in place of their own."""
    known = {entry.agent: entry for entry in PUBLISHED}
    names = list(known) if agents is None else entrants.listed(agents)
    for name in sorted(set(names) - set(known)):
        raise InputError(f"{name!r} is not on the published board. {choices(name, known)}")
    entries = [entry for entry in PUBLISHED if entry.agent in names]
    for entry in entries.copy():
        if entry.agent not in entrants.BUILT_IN | entrants.installed():
            print(f"Skipping {entry.agent}: its plug-in is not installed.", file=sys.stderr)
            entries.remove(entry)
    if tasks is None:
        return entries
    envs = [(env, is_finite(env)) for env in environments(entrants.listed(tasks))]
    moved = []
    for entry in entries:
        agent = entrants.entrant(entry.agent)
        if suited := [env.task.name for env, finite in envs if agent.suits(env, finite)]:
            moved.append(entry._replace(tasks=suited))
    return moved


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
        Path | None, typer.Option(metavar="DIR", help="Write the reports here too.")
    ] = None,
) -> None:
    """Run what the folder lacks of the published board, and write the reports."""
    try:
        for entry in chosen(agents, tasks):
            count = seeds or entry.seeds
            print(f"{entry.agent}: {count} seed(s), {entry.steps:,} steps", file=sys.stderr)
            sweep(folder, entry.tasks, [entry.agent], count, entry.steps, jobs=jobs)
        board = score(Store(folder))
        for place in filter(None, (folder, publish)):
            write_reports(board, place)
    except STLGymError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
