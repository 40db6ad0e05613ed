"""How often certificates are given, and how often they are false, by exact evaluation."""

from __future__ import annotations

import numpy as np
import typer

from stl_gym.benchmarks.figures.trials import Experiment, print_header, print_row, trials


def main(
    task: str = "STLGrid-Patrol-v0", steps: int = 300_000, seeds: int = 200, jobs: int = 2
) -> None:
    runs = trials(Experiment(task, task), steps, seeds, jobs, confidence=0.95)
    false = np.logical_and(runs.certified, np.less(runs.margin, 0))
    print_header(
        "Task",
        "Steps",
        "Seeds",
        "Certified",
        "False certificates",
        "Median margin",
        "Median gap",
        "Mean gap",
        "CPU seconds",
    )
    medians = f"{np.median(runs.margin):.4f}", f"{np.median(runs.gap):+.2%}"
    print_row(
        task,
        f"{steps:,}",
        seeds,
        np.sum(runs.certified),
        false.sum(),
        *medians,
        f"{np.mean(runs.gap):+.2%}",
        f"{np.median(runs.seconds):.1f}",
    )


if __name__ == "__main__":
    typer.run(main)
