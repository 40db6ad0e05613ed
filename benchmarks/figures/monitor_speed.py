"""The monitor beside Reelay, and the check of a long trace. Rows for the table of `speed`."""

from __future__ import annotations

import itertools
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import stl_gym
from stl_gym.benchmarks.figures.timing import fastest, rates
from stl_gym.benchmarks.figures.trials import print_row

FORMULA = "G (F[0,20] a and F[0,20] b)"
PAST_TWIN = "historically(once[0:20]{a} and once[0:20]{b})"
_ROWS_AT_ONCE = 100_000


def against_reelay() -> None:
    import reelay

    count = 200_000
    columns = np.random.default_rng(0).random((2, count)) < 0.7
    columns[:, [0, -1]] = True  # So that both formulas hold, and neither monitor can stop early.
    samples = [{"a": a, "b": b} for a, b in columns.T.tolist()]
    trace = dict(zip("ab", columns.astype(float), strict=True))
    formula, monitor = stl_gym.parse(FORMULA), stl_gym.Monitor(FORMULA, horizon=count - 1)

    def one_at_a_time() -> None:
        state = monitor.start
        for sample in samples:
            state = monitor.step(state, sample)
        assert state.held

    def whole() -> None:
        assert formula.holds(trace)

    def theirs() -> None:  # Condensing is its faster mode.
        peer = reelay.discrete_timed_monitor(PAST_TWIN, semantics="boolean", condense=True)
        for sample in samples:
            peer.update(sample)

    *ours, peer = fastest(one_at_a_time, whole, theirs)
    rates(f"Monitor steps, `{FORMULA}`", "Reelay", count, [ours[0], peer], "at least 1x")
    rates("The same on a whole trace of arrays", "Reelay", count, [ours[1], peer], "at least 10x")


def _write_trace(path: Path, rows: int, uneven: bool) -> None:
    rng = np.random.default_rng(0)
    values = [f"{x:.4f},{y:.4f}\n" for x, y in rng.normal(size=(_ROWS_AT_ONCE, 2)).tolist()]
    with path.open("w") as file:
        file.write("time,x,y\n")
        for first in range(0, rows, _ROWS_AT_ONCE):
            ticks = 100 * np.arange(first, first + _ROWS_AT_ONCE)
            ticks += uneven * rng.integers(0, 100, _ROWS_AT_ONCE)
            times = (ticks / 10_000).tolist()
            file.writelines(f"{t},{row}" for t, row in zip(times, values, strict=True))


def _check(path: Path) -> tuple[float, float]:
    """Processor seconds to read, judge and explain, and the process's peak MB."""
    started = time.process_time()
    verdict = stl_gym.check("G (x > 3 -> F[0,0.5] y > 2) and G (once y > 0 or x < 9)", path)
    assert "Cause" in verdict.lines()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - started, peak / (2**20 if sys.platform == "darwin" else 2**10)


def long_trace() -> None:
    results = []
    for rows, uneven in itertools.product((1_000_000, 10_000_000), (False, True)):
        with tempfile.TemporaryDirectory() as folder:
            _write_trace(path := Path(folder, "trace.csv"), rows, uneven)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(_check, path).result())
    (short, _), _, (seconds, peak), (dense_seconds, dense_peak) = results
    print_row(
        "`check` of a CSV file with 10M rows",
        f"{seconds:.1f} s, {peak:.0f} MB",
        f"1M rows: {short:.1f} s",
        f"{seconds / short:.1f}x time",
        "about 10x, under 2 GB",
    )
    print_row(
        "The same with uneven times",
        f"{dense_seconds:.1f} s, {dense_peak:.0f} MB",
        f"even: {seconds:.1f} s",
        f"{dense_seconds / seconds:.1f}x time",
        "at most 3x, under 2 GB",
    )
