"""Whether the tabular learner finds far goals, by exact evaluation."""

from __future__ import annotations

import numpy as np
import typer

from stl_gym.benchmarks.figures import random_grids
from stl_gym.benchmarks.figures.trials import Experiment, print_header, print_row, trials

_GAP, _SHORTFALL = 0.05, 0.02
_RUNS = (
    (Experiment("Maze", "STLGrid-Maze-v0"), 100_000),
    (Experiment("Generated mazes", random_grids.maze), 100_000),
    (Experiment("Minefield", "STLGrid-Minefield-v0"), 1_000_000),
    (Experiment("Generated fields", random_grids.field), 1_000_000),
    (Experiment("hall64", random_grids.hall(64)), 1_000_000),
)


def main(seeds: int = 5, jobs: int = 2) -> None:
    """A run has learned its task if its gap is at most 5% and its shortfall at most 0.02."""
    gaps = "Median gap", "Worst gap"
    print_header("Task", "Steps", "Learned", *gaps, "Worst shortfall", "Most CPU seconds")
    for experiment, steps in _RUNS:
        runs = trials(experiment, steps, seeds, jobs)
        learned = np.sum((runs.gap <= _GAP) & (runs.margin >= -_SHORTFALL))
        print_row(
            experiment.name,
            f"{steps:,}",
            f"{learned} of {seeds}",
            f"{np.median(runs.gap):+.2%}",
            f"{np.max(runs.gap):+.2%}",
            f"{max(-np.min(runs.margin), 0):.4f}",
            f"{np.max(runs.seconds):.1f}",
        )


if __name__ == "__main__":
    typer.run(main)
