"""The leaderboard command."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import stl_gym
from stl_gym.cli.arguments import JsonOption, show, step_count


def leaderboard(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The sweep's folder. Runs that it holds are kept.")
    ],
    tasks: Annotated[
        str | None, typer.Option(metavar="A,B", help="Ids or task files. Default: all ids.")
    ] = None,
    agents: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help=(
                "Names, module:attr for an oracle, or agent:module:attr, each with an optional "
                "NAME= in front. Default: the tabular ones, and all that are installed."
            ),
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Seeds for each task and agent.")] = 5,
    steps: Annotated[str, typer.Option(metavar="N", help="Each run's budget.")] = "1000000",
    jobs: Annotated[int, typer.Option(min=1, help="Runs at once, each in a local process.")] = 1,
    env_jobs: Annotated[
        int, typer.Option(min=1, help="Each agent's jobs=: processes that step its environments.")
    ] = 1,
    timeout: Annotated[float, typer.Option(help="Seconds after which a run is stopped.")] = 3600,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    retry: Annotated[
        bool, typer.Option("--retry", help="Run again those that ended in an error.")
    ] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Run nothing, and score the stored policies again.")
    ] = False,
    allow_pickle: Annotated[
        bool,
        typer.Option(
            "--pickle/--no-pickle", help="Whether --verify opens policies that hold code."
        ),
    ] = True,
    as_json: JsonOption = False,
) -> None:
    """Run tasks x agents x seeds, and rank the agents by their distance from the optimum."""
    from rich import progress
    from rich.console import Console

    from stl_gym.benchmarks.leaderboard import entrants, reports, scoring, sweep

    if verify:
        count, faults = sweep.verify(out, allow_pickle)
        lines = {"Verified": f"{count} runs, with {len(faults)} disagreement(s)"}
        lines |= {f"Fault {number}": fault for number, fault in enumerate(faults, 1)}
        show(as_json, {"runs": count, "faults": faults}, lines)
        raise typer.Exit(bool(faults))

    columns = (
        *progress.Progress.get_default_columns()[:2],
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    runs = bar.add_task("runs")

    def advance(done: int, total: int) -> None:
        bar.update(runs, completed=done, total=total)
        bar.start()

    try:
        store = sweep.sweep(
            out,
            stl_gym.task_ids() if tasks is None else entrants.listed(tasks),
            [*entrants.TABULAR, *entrants.installed()]
            if agents is None
            else entrants.listed(agents),
            seeds,
            step_count(steps),
            jobs=jobs,
            env_jobs=env_jobs,
            timeout=timeout,
            scheduler=scheduler,
            retry=retry,
            on_progress=advance,
        )
    finally:
        if bar.live.is_started:
            bar.stop()
    board = scoring.score(store)
    reports.write_reports(board, out)
    for run in board.runs:
        if run.error:
            print(
                f"{run.job.entrant.name} on {run.job.task}, seed {run.job.seed}: {run.error}",
                file=sys.stderr,
            )
    if as_json:
        print(json.dumps(json.loads(reports.as_json(board))))
        return
    for table in board.overall or board.by_task:
        print(
            table.title, reports.markdown_table(table, not board.overall, table.budget), sep="\n\n"
        )
    print(f"Wrote leaderboard.md, .csv, .json and .html in {out}")
