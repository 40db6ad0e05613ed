"""Classic control: the same algorithm with the constraint, certified, and without it."""

from __future__ import annotations

import time
from typing import Annotated, Any

import numpy as np
import typer

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.oracle_names import make_oracle
from stl_gym.benchmarks.figures.trials import in_parallel, print_header, print_row
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

_SETUPS = {"ppo": ("STLCartPole-Park-v0", 1_000_000), "sac": ("STLPendulum-Dip-v0", 300_000)}


def _run(oracle: str, seed: int, constrained: bool) -> list[Any]:
    (task, steps), started = _SETUPS[oracle], time.perf_counter()
    policy: Any
    if constrained:
        policy = agent = LagrangianAgent(task, oracle, seed, confidence=0.95).learn(steps)
        outcome: Any = agent.outcome
        verdict = "certified" if all(outcome.certified) else "not certified"
        certificate = f"{verdict}, at least {outcome.lower_bounds[0]:.3f}"
    else:  # It gets about the share of the budget that the constrained agent trains on.
        simulator = Simulator(Problem(task), np.random.default_rng(seed))
        policy = make_oracle(oracle, {}).best_response(simulator, np.zeros(1), steps // 2)
        certificate = "no constraint"
    seconds = time.perf_counter() - started
    report = stl_gym.evaluate(task, policy, seed=10_000 + seed)
    values = f"{-report.cost:.1f}", f"{report.probabilities[0]:.3f}"
    return [task, oracle, seed, *values, certificate, f"{seconds:.0f}"]


def main(
    oracles: Annotated[list[str] | None, typer.Argument()] = None, seeds: int = 2, jobs: int = 2
) -> None:
    calls = [
        (oracle, seed, on)
        for oracle in oracles or _SETUPS
        for on in (False, True)
        for seed in range(seeds)
    ]
    print_header(
        "Task", "Oracle", "Seed", "Return", "Probability", "Certificate for 0.9", "Seconds"
    )
    for row in in_parallel(_run, calls, jobs):
        print_row(*row)


if __name__ == "__main__":
    typer.run(main)
