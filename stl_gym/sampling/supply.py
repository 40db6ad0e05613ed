"""Which batch of copies a simulator steps: arrays, true copies, workers, or the one original."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from gymnasium.vector import AutoresetMode, SyncVectorEnv

from stl_gym.envs.batched.native import native_vector_env
from stl_gym.envs.core.fingerprint import Fingerprint, fingerprints
from stl_gym.envs.core.true_copy import FalseCopyError
from stl_gym.envs.core.wrapper_chain import every_layer, is_stock
from stl_gym.errors import CopyWarning, InputError
from stl_gym.sampling import independence
from stl_gym.sampling.batch import Batch, Readout
from stl_gym.sampling.copies import Copies
from stl_gym.sampling.guarded_batch import GuardedBatch
from stl_gym.sampling.native_batch import NativeBatch
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.serial_batch import GivenBatch, SerialBatch
from stl_gym.sampling.vector_batch import VectorBatch
from stl_gym.sampling.worker_batch import WorkerBatch

_COPY_WIDTH = 64  # Enough that a call of the policy costs little beside the steps.


class Supply:
    """`batch` is the best that can be had. `objection` says why, if there are no true copies.

    Attributes:
        dependence: why the latest claim's episodes were all played in one copy, if they were.
    """

    def __init__(self, problem: Problem, alone: bool, jobs: int, salt: int) -> None:
        self._problem, self._alone, self._jobs = problem, alone, jobs
        self._readout = Readout(
            problem.mission.monitor.signals if problem.mission else (),
            len(problem.cost_limits),
            bool(problem.layout.clock_sizes),
            problem.holder.mission.count if problem.holder else None,
            problem.action_space if problem.masked else None,
            problem.nested,
        )
        self.objection: str | None = None
        self.dependence: str | None = None
        self._copies: Copies | None = None
        self._earlier: list[Fingerprint] = []
        self.batch = self._guarded(self._open(salt))

    @property
    def in_doubt(self) -> bool:
        """Whether `batch` holds copies of an object that the user built."""
        return self._problem.by_hand and self._copies is not None

    @property
    def may_share_state(self) -> bool:
        """Whether claims would be played in several copies that we did not write."""
        given = self._problem.is_vector and bool(self._earlier)
        return given or (self._copies is not None and not self.in_doubt)

    def original(self) -> Batch:
        """What the user passed, with no copy of it."""
        if self._problem.is_vector:
            return self.batch
        return self._guarded(GivenBatch(self._readout, [self._problem.env]))

    def for_claims(self, salt: int, steps: int, spend: Callable[[int], None]) -> Batch:
        """The user's own object, or copies whose episodes are independent. Checks take `steps`."""
        if isinstance(self.batch, NativeBatch):
            return self.batch
        self.dependence = self._dependence(steps, spend) if self.may_share_state else None
        env = self._problem.env
        independence.separate_streams(env, salt)
        if not self.dependence:
            return self.original() if self.in_doubt else self.batch
        return (
            self._guarded(self._given_vector(alone=True))
            if self._problem.is_vector
            else self.original()
        )

    def _dependence(self, steps: int, spend: Callable[[int], None]) -> str | None:
        problem = self._problem
        if self._copies and not all(map(is_stock, every_layer(problem.env))):
            try:
                self._copies.rehearse(problem.env, steps, spend)
            except FalseCopyError as error:
                return str(error)
        name = independence.shared_state(self._earlier, fingerprints(problem.env))
        return name and f"{name} outlives a reset"

    def renew(self, salt: int, steps: int, spend: Callable[[int], None], changed: bool) -> None:
        """Copy the environment as it is now, and check a copy in `steps` steps."""
        problem = self._problem
        task = problem.holder.task if problem.holder else None
        all_ours = isinstance(self.batch, NativeBatch) and task and task.environment is None
        if all_ours or (problem.factory and not changed):
            return
        self.batch.close()
        self.batch = self._guarded(self._open(salt))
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
            independence.separate_streams(env, salt)
            self._earlier = fingerprints(env)
            return self._given_vector(alone=False)
        if self._alone or self.objection:
            return GivenBatch(readout, [env])
        if not self._problem.masked and (
            envs := native_vector_env(env, 1, AutoresetMode.DISABLED, signals=True)
        ):
            return NativeBatch(readout, envs)
        try:
            self._copies = copies = Copies(self._problem, salt)
        except FalseCopyError as error:
            self.give_up_copies(str(error))
            return GivenBatch(readout, [self._problem.env])
        if not self._problem.by_hand:
            self._earlier = fingerprints(env)
        if self._jobs > 1:
            return WorkerBatch(readout, copies, _COPY_WIDTH, self._jobs)
        return SerialBatch(readout, lambda number: copies(number) if number else env, _COPY_WIDTH)

    def _given_vector(self, alone: bool) -> Batch:
        envs = self._problem.env
        if isinstance(envs, SyncVectorEnv):
            return GivenBatch(self._readout, envs.envs[: 1 if alone else None])
        return VectorBatch(self._readout, envs, alone)

    def _guarded(self, batch: Batch) -> Batch:
        problem = self._problem
        return GuardedBatch(batch, problem) if problem.masked or problem.opaque else batch
