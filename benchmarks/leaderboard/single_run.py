"""One run of a sweep: learn within the budget, then score the policy and store it."""

from __future__ import annotations

import contextlib
import dataclasses
import platform
import time
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

from stl_gym.agents import LagrangianAgent, Round
from stl_gym.agents.deep.learner_oracle import seed_global_generators
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import BudgetError, NoModelError, ThresholdWarning
from stl_gym.evaluation.reports import Report, evaluate
from stl_gym.policies import Policy
from stl_gym.storage import archive

_CURVE_SHARES = (0.03, 0.1, 0.2, 0.4)
_PACKAGES = ("stl-gym", "gymnasium", "numpy", "numba", "stable-baselines3", "torch")
_SCORING_SEED = 2**31  # Apart from the seeds that agents learn with.


def job_env(job: Job, meter: StepMeter | None = None) -> TaskEnv:
    return make_env(Task.from_dict(job.task, job.content), meter=meter)


def is_finite(env: TaskEnv) -> bool:
    try:
        env.finite_model()
    except NoModelError:
        return False
    return True


def perform(job: Job, policy_path: Path) -> RunRecord:
    meter = StepMeter(job.budget)
    env, curve, pauses = job_env(job, meter), [], [0.0]
    marks = [share * job.budget for share in _CURVE_SHARES] if is_finite(env) else []

    def trace(agent: LagrangianAgent, latest: Round) -> None:
        if marks and latest.steps >= marks[0]:
            marks[:] = [mark for mark in marks if mark > latest.steps]
            paused = time.perf_counter()
            report = _score(job, agent.policy)
            curve.append((meter.steps, report.cost, list(report.probabilities)))
            pauses.append(time.perf_counter() - paused)

    seed_global_generators(job.seed)
    env.action_space.seed(job.seed)
    env.reset(seed=job.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ThresholdWarning)
        started = time.perf_counter()
        agent = job.entrant.build(env, job.seed)
        with contextlib.suppress(BudgetError):  # An agent that wants more is scored as it stands.
            agent.learn(job.budget, *([trace] if isinstance(agent, LagrangianAgent) else []))
        steps, seconds = meter.steps, time.perf_counter() - started - sum(pauses)

    policy = getattr(agent, "policy", None)
    archive.write(
        policy_path, "policy", {"policy": policy if isinstance(policy, Policy) else agent}
    )
    report = rescore(job, policy_path)
    settings = agent.settings if isinstance(agent, LagrangianAgent) else None
    return RunRecord(
        job,
        cost=report.cost,
        probabilities=list(report.probabilities),
        exact=report.exact,
        steps=steps,
        seconds=seconds,
        curve=curve,
        settings=dataclasses.asdict(settings) if settings else {},
        versions=_versions(),
    )


def rescore(job: Job, policy_path: Path) -> Report:
    """Score a stored policy. A run's own score comes from here too, so it can be checked."""
    policy = archive.read(policy_path, "policy")["policy"]
    seed_global_generators(job.seed)
    return _score(job, policy)


def _score(job: Job, policy: Any) -> Report:
    return evaluate(job_env(job), policy, seed=_SCORING_SEED + job.seed)


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
