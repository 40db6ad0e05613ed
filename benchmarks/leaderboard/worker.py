"""Runs in processes of their own, so that a crash or a hang costs one run and no more.

These are plain subprocesses, because Dask's workers may not have `multiprocessing` children.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import Any

from stl_gym.benchmarks.leaderboard.entrants import BUILT_IN
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord

Result = tuple[RunRecord, bytes | None]
_idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
_OUR_TARGETS = {entrant.target for entrant in BUILT_IN.values()}


class _Worker:
    """A process that answers each line of JSON with another."""

    def __init__(self) -> None:
        one_thread = dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
        )
        # A worker is killed, and so cannot remove its own temporary files.
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __spec__.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={
                **one_thread,
                **os.environ,
                "TMPDIR": self._scratch.name,
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            },
            start_new_session=True,  # So that stopping it stops what it has started.
        )

    def ask(self, job: Job, policy_path: Path, timeout: float) -> RunRecord:
        process: Any = self._process
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            _kill(process.pid)

        timer = threading.Timer(timeout, expire)
        timer.daemon = True
        with contextlib.suppress(BrokenPipeError):
            print(
                json.dumps([dataclasses.asdict(job), str(policy_path)]),
                file=process.stdin,
                flush=True,
            )
        process.stdout.readline()  # The worker is up, and the run's own time begins.
        timer.start()
        answer = process.stdout.readline()
        timer.cancel()
        if answer.endswith("\n"):
            return RunRecord.from_dict(json.loads(answer))
        if expired.is_set():
            return RunRecord(job, f"timed out after {timeout:g} s", seconds=timeout)
        return RunRecord(job, f"crashed with exit code {process.wait()}")

    def stop(self) -> None:
        _kill(self._process.pid)
        with contextlib.suppress(BrokenPipeError), self._process:
            pass
        self._scratch.cleanup()


def _kill(pid: int) -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def run_isolated(job: Job, timeout: float) -> Result:
    """A run's record and its policy file. Only our own agents share a process with later runs."""
    try:
        worker = _idle.get_nowait()
    except queue.Empty:
        worker = _Worker()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "policy")
        record = worker.ask(job, path, timeout)
        if record.error is None and job.entrant.target in _OUR_TARGETS:
            _idle.put(worker)
        else:
            worker.stop()
        return record, None if record.error else path.read_bytes()


def stop_idle_workers() -> None:
    with contextlib.suppress(queue.Empty):
        while True:
            _idle.get_nowait().stop()


def _serve() -> None:
    from stl_gym.benchmarks.leaderboard.single_run import perform

    # Keep the two pipes from whatever an agent prints or reads.
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    if hasattr(os, "register_at_fork"):  # A child that held the pipe open would hide a crash.
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, answers.fileno()))
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            lines.put(line)
        _kill(os.getpid())  # The sweep is gone.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        fields, policy_path = json.loads(lines.get())
        job, started = Job.from_dict(fields), time.perf_counter()
        print(file=answers, flush=True)
        try:
            record = perform(job, Path(policy_path))
        except Exception as error:
            reason = "".join(traceback.format_exception_only(error)).strip()
            record = RunRecord(job, reason, seconds=time.perf_counter() - started)
        print(json.dumps(dataclasses.asdict(record)), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
