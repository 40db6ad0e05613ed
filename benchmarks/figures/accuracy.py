"""How near the optimum an oracle comes, over seeds, by exact evaluation."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from stl_gym.benchmarks.figures.trials import (
    PAPER_EXPERIMENTS,
    Experiment,
    print_header,
    print_row,
    trials,
)


def main(
    tasks: Annotated[
        list[str] | None, typer.Argument(help="Default: the paper's experiments.")
    ] = None,
    oracle: str = "q",
    steps: int = 1_000_000,
    seeds: int = 10,
    jobs: int = 2,
    margin: float | None = None,
) -> None:
    print_header(
        "Oracle",
        "Steps",
        "Task",
        "Truly met",
        "Median gap",
        "Worst gap",
        "Worst shortfall",
        "CPU seconds",
    )
    for experiment in [
        Experiment(Path(task).name, task) for task in tasks or ()
    ] or PAPER_EXPERIMENTS:
        runs = trials(experiment, steps, seeds, jobs, oracle=oracle, margin=margin)
        gaps = f"{np.median(runs.gap):+.2%}", f"{np.max(runs.gap):+.2%}"
        shortfall = f"{max(-np.min(runs.margin), 0):.4f}"
        print_row(
            oracle,
            f"{steps:,}",
            experiment.name,
            f"{np.sum(runs.margin >= 0)} of {seeds}",
            *gaps,
            shortfall,
            f"{np.median(runs.seconds):.1f}",
        )


if __name__ == "__main__":
    typer.run(main)
