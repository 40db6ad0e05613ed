"""A count of the steps of an environment and its copies, for harnesses to enforce budgets."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any, Self

from stl_gym.errors import BudgetError

_VARIABLE = "STL_GYM_METER"  # An environment variable reaches every kind of child process.
_METERS: weakref.WeakSet[StepMeter] = weakref.WeakSet()


class StepMeter:
    """Given to an environment as `meter`. Copies of the environment share it, in any process.

    Once it is pickled or forked, the count is the length of a temporary file. Appending is
    atomic, so no step is lost, and a process that dies leaves no lock held. Processes that ask
    for the last steps at the same moment may all get them.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self._unshared = limit, 0
        self._path: str | None = None
        self._file = -1
        _METERS.add(self)

    @property
    def steps(self) -> int:
        return self._unshared + (os.fstat(self._file).st_size if self._path else 0)

    def spend(self, steps: int) -> None:
        if self.steps + steps > self.limit:
            raise BudgetError(f"The budget of {self.limit:,} steps is spent.")
        if self._path:
            os.write(self._file, bytes(steps))
        else:
            self._unshared += steps

    @contextlib.contextmanager
    def everywhere(self) -> Iterator[Self]:
        """Give this meter to each mission that is built meanwhile, also in child processes."""
        outer = os.environ.get(_VARIABLE)
        os.environ[_VARIABLE] = f"{self.limit} {self._unshared} {self._share()}"
        try:
            yield self
        finally:
            del os.environ[_VARIABLE]
            if outer is not None:
                os.environ[_VARIABLE] = outer

    def _share(self) -> str:
        if self._path is None:
            handle, path = tempfile.mkstemp(prefix="stl-gym-meter-")
            os.close(handle)
            self._open(path, owner=os.getpid())
        assert self._path is not None
        return self._path

    def _open(self, path: str, owner: int | None = None) -> None:
        self._file, self._path = os.open(path, os.O_WRONLY | os.O_APPEND), path
        weakref.finalize(self, _release, self._file, path, owner)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _joined, (self.limit, self._unshared, self._share())


def ambient_meter() -> StepMeter | None:
    """The meter of the enclosing `everywhere`, if there is one."""
    if _VARIABLE not in os.environ:
        return None
    limit, unshared, path = os.environ[_VARIABLE].split(" ", 2)
    return _joined(int(limit) if limit.isdigit() else float(limit), int(unshared), path)


def _joined(limit: float, unshared: int, path: str) -> StepMeter:
    for meter in _METERS:
        if meter._path == path:
            return meter
    meter = StepMeter(limit)
    meter._unshared = unshared
    with contextlib.suppress(FileNotFoundError):  # Its harness has ended, so it counts alone.
        meter._open(path)
    return meter


def _release(file: int, path: str, owner: int | None) -> None:
    os.close(file)
    if owner == os.getpid():
        with contextlib.suppress(OSError):
            os.unlink(path)


def _share_all() -> None:
    for meter in _METERS:
        meter._share()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_share_all)
