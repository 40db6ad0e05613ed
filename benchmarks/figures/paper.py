"""The paper's three experiments: its figures, the exact optimum, its algorithm and our default."""

from __future__ import annotations

import numpy as np
import typer

import stl_gym
from stl_gym.benchmarks.figures.trials import PAPER_EXPERIMENTS, print_header, print_row, trials

# From Kalagarla, Jain and Nuzzo (2021): the optimum, then the learned cost and probability.
_REPORTED = ((5.881, 6.284, 0.501), (7.494, 7.589, 0.897), (16.875, 17.215, 0.702))


def main(steps: int = 5_000_000, seeds: int = 10, jobs: int = 2) -> None:
    """Learned cells are the median cost / probability over the seeds, evaluated exactly."""
    print_header(
        "Experiment",
        "Paper: optimum",
        "Paper: learned",
        "Exact optimum",
        "Paper's algorithm",
        "Our default",
    )
    for experiment, (optimum, cost, probability) in zip(PAPER_EXPERIMENTS, _REPORTED, strict=True):
        runs = [
            trials(experiment, steps, seeds, jobs, mixing=mixing) for mixing in ("average", "lp")
        ]
        learned = [
            f"{np.median(run.cost):.3f} / {np.median(run.probability):.3f} (gap "
            f"{np.median(run.gap):+.2%})"
            for run in runs
        ]
        exact = stl_gym.solve(experiment.env(), "lp").cost
        print_row(experiment.name, optimum, f"{cost} / {probability}", f"{exact:.6f}", *learned)


if __name__ == "__main__":
    typer.run(main)
