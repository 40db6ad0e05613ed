"""A sweep's runs on a Dask cluster, where a worker that dies costs at most its own run."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from stl_gym.benchmarks.leaderboard import worker
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord
from stl_gym.errors import InputError, STLGymError


def on_dask(waiting: Sequence[Job], timeout: float, scheduler: str) -> Iterator[worker.Result]:
    """Dask starts a dead worker's runs again elsewhere, and after a few deaths gives them up.

    It blames every run that was on that worker. So each of those is tried once more, alone.
    """
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs the dask extra: pip install '.[dask]'.") from error
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {scheduler}: {error}") from error
    with client:
        suspects = yield from _gather(client, waiting, timeout)
        for job in suspects:
            if (yield from _gather(client, [job], timeout)):
                yield RunRecord(job, "its Dask worker was killed each time"), None
        with contextlib.suppress(OSError):  # A worker that is gone has nothing left to stop.
            client.run(worker.stop_idle_workers, on_error="ignore")


def _gather(
    client: Any, jobs: Sequence[Job], timeout: float
) -> Generator[worker.Result, None, list[Job]]:
    """Yields the results, and returns the jobs that Dask has given up."""
    from distributed import KilledWorker, as_completed

    pending = {client.submit(worker.run_isolated, job, timeout, pure=False): job for job in jobs}
    given_up = []
    for future in as_completed(pending):
        job = pending.pop(future)
        try:
            result = future.result()
        except KilledWorker:
            given_up.append(job)
            continue
        except CancelledError:
            raise STLGymError(
                "The Dask scheduler is gone, or has cancelled the runs. Those that finished are "
                "stored, and the same command resumes."
            ) from None
        finally:
            future.release()  # Or the death of the worker that holds it would repeat the run.
        yield result
    return given_up
