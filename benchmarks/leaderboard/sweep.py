"""Tasks x agents x seeds, on local processes or on a Dask cluster."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.agents.oracle_names import PRESETS, import_attribute, look_in_current_folder
from stl_gym.benchmarks.leaderboard import entrants, worker
from stl_gym.benchmarks.leaderboard.cluster import on_dask
from stl_gym.benchmarks.leaderboard.lower_bounds import lower_bound
from stl_gym.benchmarks.leaderboard.records import Job, Store, TaskRecord
from stl_gym.benchmarks.leaderboard.single_run import is_finite, rescore
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError, LimitError, MissingExtraError, NoModelError, STLGymError
from stl_gym.exact.solver import frontier, solve
from stl_gym.support.atomic_files import atomic_writer, require_writable
from stl_gym.tasks import require_task

DEFAULT_TIMEOUT = 3600.0
_LOG = logging.getLogger(__name__)


def sweep(
    folder: str | Path,
    tasks: Sequence[str],
    agents: Sequence[str],
    seeds: int | Sequence[int],
    steps: int,
    *,
    jobs: int = 1,
    env_jobs: int = 1,
    timeout: float = DEFAULT_TIMEOUT,
    scheduler: str | None = None,
    retry: bool = False,
    episodes: int | None = None,
    any_budget: bool = False,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Store:
    """Run what the folder does not hold yet, and store each run as it ends.

    `seeds` is a list, or a count from 0. Our agents skip the tasks that they cannot run, and all
    skip those whose extra is not installed. `jobs` runs take place at once, and each agent may
    step in `env_jobs` processes. `retry` repeats the runs that ended in an error. `episodes` score
    a policy, in place of the usual number. `any_budget` admits more steps than a task has had.
    """
    store = Store(Path(folder))
    require_writable(store.folder / "leaderboard.json")
    counts = {"steps": steps, "jobs": jobs, "env_jobs": env_jobs}
    steps, jobs, env_jobs = (limits.whole_number(*pair, 1) for pair in counts.items())
    if not isinstance(seeds, Sequence):
        seeds = range(limits.whole_number("seeds", seeds, 1))
    seeds = [limits.whole_number("seed", seed, 0) for seed in seeds]
    episodes = None if episodes is None else limits.whole_number("episodes", episodes, 1)
    if limits.finite_number("timeout", timeout) <= 0:
        raise InputError(f"timeout must be positive, got {timeout!r}.")
    stored = store.runs()
    wanted = _plan(store, environments(tasks), agents, seeds, steps, env_jobs, episodes)
    require_one_meaning([*wanted, *(record.job for record in stored)], store.folder)
    for task in () if any_budget else dict.fromkeys(job.task for job in wanted):
        most = max((one.job.budget for one in stored if one.job.task == task), default=steps)
        if steps > most:
            raise InputError(
                f"The step budget of {task} in {store.folder} is {most:,}. An agent may enter "
                "with fewer steps, but more need another folder."
            )
    done = {record.job.stem for record in stored if not (retry and record.error)}
    waiting = [job for job in wanted if job.stem not in done]
    on_progress(len(wanted) - len(waiting), len(wanted))
    results = (
        on_dask(waiting, timeout, scheduler) if scheduler else _locally(waiting, timeout, jobs)
    )
    for count, (record, policy) in enumerate(results, len(wanted) - len(waiting) + 1):
        if policy is not None:  # The record goes last, because it marks the run as done.
            with atomic_writer(store.policy_path(record.job)) as file:
                file.write(policy)
        store.save_run(record)
        on_progress(count, len(wanted))
    return store


def environments(tasks: Sequence[str]) -> list[TaskEnv]:
    """The tasks' environments, without those whose extra is not installed."""
    built, missing = [], []
    for task in dict.fromkeys(tasks):
        try:
            built.append(make_env(require_task(task)))
        except MissingExtraError as error:
            missing.append(error)
    if missing and not built:
        raise missing[0]
    for reason in missing:
        _LOG.warning("Skipping %s", reason)
    return built


def _plan(
    store: Store,
    envs: Sequence[TaskEnv],
    agents: Sequence[str],
    seeds: Sequence[int],
    steps: int,
    env_jobs: int,
    episodes: int | None,
) -> list[Job]:
    entered = list(dict.fromkeys(map(entrants.entrant, agents)))
    for entrant in entered:
        if entrant.target != entrants.DEFAULT:
            _require_importable(PRESETS.get(entrant.target, entrant.target))
    planned, known = [], store.tasks()
    for env in envs:
        record, finite = TaskRecord(env.task.name, env.task.to_dict()), is_finite(env)
        if record.stem not in known:
            store.save_task(solved(record, env))
        planned += [
            Job(record.name, record.content, entrant, seed, steps, env_jobs, episodes)
            for entrant in entered
            if entrant.suits(env, finite)
            for seed in seeds
        ]
    if not planned:
        raise InputError("There is nothing to run: none of these agents suits these tasks.")
    return planned


def _require_importable(target: str) -> None:
    """Look for the module without running it, because it might crash or hang."""
    package = target.partition(":")[0].partition(".")[0]
    look_in_current_folder()
    if not package or find_spec(package) is None:
        import_attribute(target)  # Raises the usual message.


def solved(record: TaskRecord, env: TaskEnv) -> TaskRecord:
    """The record with the task's optimum, or else with a lower bound if there is one."""
    try:
        best = solve(env)
        corners = frontier(env, tolerance=2e-3) if best.exact else []
    except (LimitError, NoModelError):
        return dataclasses.replace(record, lower_bound=lower_bound(env.task))
    return dataclasses.replace(
        record,
        optimal_cost=best.cost,
        multipliers=list(best.multipliers),
        frontier=list(corners),
        optimum_error=None if best.exact else best.error,
    )


def require_one_meaning(jobs: Sequence[Job], folder: Path) -> None:
    """Each of a board's names must mean one thing."""
    meanings: dict[str, object] = {}
    for job in jobs:
        facts = {
            f"the step budget of {job.entrant.name!r} on {job.task}": job.budget,
            f"the task {job.task!r}": job.content,
            f"the agent {job.entrant.name!r}": (
                job.entrant.target,
                job.entrant.mixing,
                job.entrant.options,
            ),
        }
        for what, meaning in facts.items():
            if meanings.setdefault(what, meaning) != meaning:
                raise InputError(
                    f"Runs for {folder} would differ in {what}. Use another folder or name."
                )


def _locally(waiting: Sequence[Job], timeout: float, jobs: int) -> Iterator[worker.Result]:
    # Each thread only waits for its worker process. They are daemons, so Ctrl-C is prompt.
    try:
        with ThreadPool(jobs) as threads:
            yield from threads.imap_unordered(
                lambda job: worker.run_isolated(job, timeout), waiting
            )
    finally:
        worker.stop_idle_workers()


def verify(folder: str | Path, allow_pickle: bool = True) -> tuple[int, list[str]]:
    """Score the stored policies again. Returns how many, and each disagreement with the records."""
    store, faults = Store(Path(folder)), []
    records = [record for record in store.runs() if record.error is None]
    if not records:
        raise InputError(f"{folder} holds no finished runs to verify.")
    look_in_current_folder()
    for task in store.tasks().values():
        if task.optimal_cost is not None:
            cost = solve(make_env(Task.from_dict(task.name, task.content))).cost
            if not _agree([cost], [task.optimal_cost]):
                faults.append(
                    f"{task.name}: the stored optimum is {task.optimal_cost}, not {cost}."
                )
    for record in records:
        job = record.job
        name = f"{job.task}, {job.entrant.name}, seed {job.seed}"
        try:
            report = rescore(
                job, store.policy_path(job), record.episodes or None, allow_pickle, record.by_member
            )
        except STLGymError as error:
            faults.append(f"{name}: {error}")
            continue
        stored, found = [record.cost, *record.probabilities], [report.cost, *report.probabilities]
        if not _agree(stored, found):
            faults.append(
                f"{name}: the stored cost and probabilities are {stored}, but the policy "
                f"gives {found}."
            )
    return len(records), faults


def _agree(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=1e-6, atol=1e-9))
