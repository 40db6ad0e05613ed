"""Copies of any environment, shared among worker processes."""

from __future__ import annotations

import contextlib
import multiprocessing
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stl_gym.envs.core import generators
from stl_gym.envs.core.true_copy import true_pickle
from stl_gym.envs.observation.spaces import concatenate
from stl_gym.errors import InputError, WorkerError
from stl_gym.sampling.batch import Arrival, Batch, Readout
from stl_gym.sampling.serial_batch import SerialBatch, episode_seeds

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
"""A fork needs no pickle and no main guard, but only Linux does it safely."""

_PATIENCE = 1.0  # Seconds between looks at a silent worker, and for one to end by itself.


class WorkerBatch(Batch):
    """Copy i lives in worker i modulo `jobs`, and gets the seed that `SerialBatch` would give."""

    def __init__(self, readout: Readout, make: Callable[[int], Any], width: int, jobs: int) -> None:
        self._readout, self._make = readout, make
        self.width, self.jobs = max(width, jobs), jobs
        self._workers: list[_Worker] = []
        self._homes = np.zeros(0, int)

    def reset(self, count: int, seed: int) -> Arrival:
        while len(self._workers) < self.jobs:
            share = _Share(self._readout, self._make, len(self._workers), self.jobs, seed)
            self._workers.append(_Worker(share, self._workers))
        self._homes = np.arange(count) % self.jobs
        return self._gather("begin", np.array(episode_seeds(seed, count)))

    def restart(self, done: np.ndarray) -> Arrival:
        return self._gather("restart", done, answering=done)

    def step(self, actions: np.ndarray) -> Arrival:
        return self._gather("step", actions)

    def keep(self, mask: np.ndarray) -> None:
        self._ask("keep", mask, self._homes)
        self._homes = self._homes[mask]

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.end()

    def _gather(self, method: str, values: np.ndarray, answering: Any = slice(None)) -> Arrival:
        homes = self._homes[answering]
        parts = self._ask(method, values, homes)
        fields = [_joined(parts, name) for name in Arrival._fields]
        joined = Arrival(*fields)
        return joined.only(np.argsort(np.argsort(homes, kind="stable")))

    def _ask(self, method: str, values: np.ndarray, homes: np.ndarray) -> list[Any]:
        """Give each worker in `homes` its part of `values`, and return their answers."""
        if not self._workers:
            raise WorkerError("The worker processes have ended. Call reset to start new ones.")
        numbers = sorted(set(homes.tolist()))
        try:
            for number in numbers:
                self._workers[number].send(method, values[self._homes == number])
            return [self._workers[number].receive() for number in numbers]
        except BaseException:
            self.close()  # Answers may be under way, which a later request would take for its own.
            raise


def _joined(parts: Sequence[Arrival], field: str) -> Any:
    """A worker in which no episode is done has no `held` and no `account`."""
    values = [getattr(part, field) for part in parts]
    given = next((value for value in values if value is not None), None)
    if given is None:
        return None
    return concatenate(
        [
            np.zeros_like(part.costs[:, 1:], given.dtype) if value is None else value
            for part, value in zip(parts, values, strict=True)
        ]
    )


class _Share:
    """What one worker needs to build its copies."""

    def __init__(
        self, readout: Readout, make: Callable[[int], Any], first: int, stride: int, seed: int
    ) -> None:
        self.readout, self.make = readout, make
        self.first, self.stride, self.seed = first, stride, seed


class _Worker:
    def __init__(self, share: _Share, others: Sequence[_Worker]) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        if multiprocessing.current_process().daemon:
            raise InputError(
                "jobs= starts processes, which a daemonic process may not. Use jobs=1."
            )
        forks = START_METHOD == "fork"
        try:
            payload = share if forks else true_pickle(share)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The environment cannot be sent to other processes ({error}). Pass a function "
                "that builds it instead."
            ) from error
        self.pipe, far_end = context.Pipe()
        inherited = [self.pipe, *(other.pipe for other in others)] if forks else []
        self._process = context.Process(target=_serve, args=(payload, far_end, inherited))
        self._process.daemon = True
        self._process.start()
        far_end.close()

    def send(self, method: str, values: np.ndarray) -> None:
        try:
            self.pipe.send((method, values))
        except OSError:
            raise self._death() from None

    def receive(self) -> Any:
        try:
            while not self.pipe.poll(_PATIENCE):
                if not self._process.is_alive():  # A child of its own may hold the pipe open.
                    raise EOFError
            answer, trace = self.pipe.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if trace is not None:
            answer.add_note(f"In a worker process:\n{trace}")
            raise answer
        return answer

    def end(self) -> None:
        self._process.join(_PATIENCE)
        self._process.kill()
        self._process.join()

    def _death(self) -> WorkerError:
        self.end()
        code = self._process.exitcode
        how = f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        return WorkerError(
            f"The worker process {self._process.pid} died while it ran the environment: it {how}. "
            "The last checkpoint is whole. With jobs=1 the fault would show in this process."
        )


def _serve(payload: _Share | bytes, pipe: Any, inherited: Sequence[Any]) -> None:
    """A worker's life. It ends when the pipe closes, and so also if its parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle.
    for end in inherited:
        end.close()
    batch = None
    with contextlib.suppress(EOFError, OSError):
        while True:
            method, values = pipe.recv()
            try:
                batch = batch or _open(payload)
                answer = getattr(batch, method)(values.tolist() if method == "begin" else values)
            except Exception as error:
                pipe.send((_portable(error), traceback.format_exc()))
            else:
                pipe.send((answer, None))


def _open(payload: _Share | bytes) -> SerialBatch:
    share = pickle.loads(payload) if isinstance(payload, bytes) else payload
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # The parent's thread pool does not survive a fork.
    generators.reseed_process(None, share.first, share.seed)
    return SerialBatch(share.readout, lambda own: share.make(share.first + own * share.stride), 0)


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return WorkerError(f"{type(error).__name__}: {error}")
    return error
