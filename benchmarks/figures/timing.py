"""Timing two contenders side by side, and printing the row that compares them."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from stl_gym.benchmarks.figures.trials import print_row


def fastest(*contenders: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each. They take turns, so that a slow spell hits all alike."""
    times = np.zeros((repeats, len(contenders)))
    for row in times:
        for i, contender in enumerate(contenders):
            started = time.perf_counter()
            contender()
            row[i] = time.perf_counter() - started
    return list(times.min(axis=0))


def stepper(env: Any, steps: int) -> Callable[[], None]:
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def rates(what: str, peer: str, count: int, times: list[float], target: str) -> None:
    ours, theirs = (f"{count / seconds:,.0f}/s" for seconds in times)
    print_row(what, ours, f"{peer}: {theirs}", f"{times[1] / times[0]:.2f}x", target)
