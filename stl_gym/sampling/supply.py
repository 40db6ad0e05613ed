"""Which batch of copies a simulator steps: arrays, true copies, workers, or the one original."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from gymnasium.vector import AutoresetMode, SyncVectorEnv

from stl_gym.envs.batched.native import native_vector_env
from stl_gym.envs.core.true_copy import FalseCopyError
from stl_gym.errors import CopyWarning, InputError
from stl_gym.sampling.batch import Batch
from stl_gym.sampling.copies import Copies
from stl_gym.sampling.native_batch import NativeBatch
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.serial_batch import GivenBatch, Readout, SerialBatch
from stl_gym.sampling.vector_batch import VectorBatch
from stl_gym.sampling.worker_batch import WorkerBatch

_COPY_WIDTH = 64  # Enough that a call of the policy costs little beside the steps.


class Supply:
    """`batch` is the best that can be had. `objection` says why, if there are no true copies."""

    def __init__(self, problem: Problem, alone: bool, jobs: int) -> None:
        self._problem, self._alone, self._jobs = problem, alone, jobs
        names = problem.mission.monitor.signals if problem.mission else ()
        self._readout = Readout(names, len(problem.cost_limits), bool(problem.layout.clock_sizes))
        self.objection: str | None = None
        self._copies: Copies | None = None
        self.batch = self._open(salt=0)

    @property
    def in_doubt(self) -> bool:
        """Whether `batch` holds copies of an object that the user built."""
        return self._problem.by_hand and self._copies is not None

    def original(self) -> Batch:
        return GivenBatch(self._readout, [self._problem.env])

    def renew(self, salt: int, steps: int, spend: Callable[[int], None]) -> None:
        """Copy the environment as it is now, and check a copy in `steps` steps."""
        problem = self._problem
        task = problem.holder.task if problem.holder else None
        all_ours = isinstance(self.batch, NativeBatch) and task and task.environment is None
        if problem.factory or problem.is_vector or all_ours:
            return
        self.batch.close()
        self.batch = self._open(salt)
        if self._copies is not None and self.in_doubt:
            try:
                self._copies.rehearse(problem.env, steps, spend)
            except FalseCopyError as error:
                self.give_up_copies(str(error))

    def give_up_copies(self, objection: str) -> None:
        self.objection, self._copies, self.batch = objection, None, self.original()
        warnings.warn(
            f"No true copy of the environment can be had: {objection}. So it is stepped alone, "
            "which is slow. It is faster to pass a factory: a function that builds a new "
            "environment, with signals of its own, each time it is called.",
            CopyWarning,
            stacklevel=2,
        )

    def _open(self, salt: int) -> Batch:
        readout, env = self._readout, self._problem.env
        if self._problem.is_vector:
            if self._jobs > 1:
                raise InputError(
                    "jobs= shares out copies of a single environment. For a vector environment "
                    "in several processes, use AsyncVectorEnv."
                )
            bare = isinstance(env, SyncVectorEnv)
            return GivenBatch(readout, env.envs) if bare else VectorBatch(readout, env)
        if self._alone or self.objection:
            return self.original()
        if envs := native_vector_env(env, 1, AutoresetMode.DISABLED, signals=True):
            return NativeBatch(envs)
        try:
            self._copies = copies = Copies(self._problem, salt)
        except FalseCopyError as error:
            self.give_up_copies(str(error))
            return self.batch
        if self._jobs > 1:
            return WorkerBatch(readout, copies, _COPY_WIDTH, self._jobs)
        return SerialBatch(readout, lambda number: copies(number) if number else env, _COPY_WIDTH)
