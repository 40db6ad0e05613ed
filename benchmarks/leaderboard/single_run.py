"""One run of a sweep: learn within the budget, then score the policy and store it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import platform
import time
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

from stl_gym import __version__
from stl_gym.agents import LagrangianAgent, Round
from stl_gym.agents.deep.plain_driver import seed_global_generators
from stl_gym.benchmarks.leaderboard.member_scores import Score, score
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.envs.task_files.robot_env import RobotEnv
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import BudgetError, HeldValuesWarning, NoModelError, ThresholdWarning
from stl_gym.evaluation.reports import Report, evaluate
from stl_gym.policies import Policy
from stl_gym.storage import archive

_CURVE_SHARES = (0.03, 0.1, 0.2, 0.4)
_PACKAGES = ("gymnasium", "numpy", "numba", "stable-baselines3", "torch")
_SCORING_SEED = 2**31  # Apart from the seeds that agents learn with.
# The most episodes and steps that score a policy. With 20,000 episodes, a probability of 0.9 has
# a standard error of a seventh of the tolerance. Only tasks that step as arrays can afford them.
_BATCHED_SCORING, _SINGLE_SCORING = (20_000, 2_000_000), (2000, 500_000)
_FEWEST_EPISODES = 500


def job_env(job: Job) -> TaskEnv:
    return make_env(Task.from_dict(job.task, job.content))


def is_finite(env: TaskEnv) -> bool:
    try:
        env.finite_model()
    except NoModelError:
        return False
    return True


def scoring_episodes(env: TaskEnv) -> int | None:
    """How many episodes score a policy. None on a finite task, where scores are exact."""
    if is_finite(env):
        return None
    most, steps = _BATCHED_SCORING if isinstance(env, RobotEnv) else _SINGLE_SCORING
    return min(most, max(steps // env.horizon, _FEWEST_EPISODES))


def perform(job: Job, policy_path: Path) -> RunRecord:
    env, curve, pauses = job_env(job), [], [0.0]
    episodes = scoring_episodes(env)
    episodes = episodes and (job.episodes or episodes)
    # A point of the curve gets a tenth of the episodes, if that is enough.
    glance = episodes and episodes // 10
    by_rounds = glance is not None and glance < _FEWEST_EPISODES
    marks = [] if by_rounds else [share * job.budget for share in _CURVE_SHARES]

    def trace(agent: LagrangianAgent, latest: Round) -> None:
        if by_rounds and latest.cost is not None and latest.probabilities:
            curve.append((meter.steps, latest.cost, list(latest.probabilities)))
        if marks and latest.steps >= marks[0]:
            marks[:] = [mark for mark in marks if mark > latest.steps]
            paused = time.perf_counter()
            with StepMeter().everywhere():  # These steps are not the agent's.
                report = _score(job, agent.policy, glance)
            curve.append((meter.steps, report.cost, list(report.probabilities)))
            pauses.append(time.perf_counter() - paused)

    with StepMeter(job.budget).everywhere() as meter, warnings.catch_warnings():
        warnings.simplefilter("ignore", ThresholdWarning)
        warnings.simplefilter("ignore", HeldValuesWarning)
        env = job_env(job)
        seed_global_generators(job.seed)
        env.action_space.seed(job.seed)
        env.reset(seed=job.seed)
        started = time.perf_counter()
        agent = job.entrant.build(env, job.seed, job.env_jobs)
        try:
            agent.learn(job.budget, *([trace] if isinstance(agent, LagrangianAgent) else []))
        except BudgetError:  # An agent that wants more is scored as it stands.
            pass
        except (EOFError, ConnectionError):  # This is how a child's BudgetError reaches it.
            if meter.steps < job.budget:
                raise
        steps, seconds = meter.steps, time.perf_counter() - started - sum(pauses)

    policy = getattr(agent, "policy", None)
    archive.write(
        policy_path, "policy", {"policy": policy if isinstance(policy, Policy) else agent}
    )
    report = rescore(job, policy_path, episodes)
    return RunRecord(
        job,
        cost=report.cost,
        probabilities=list(report.probabilities),
        exact=report.exact,
        steps=steps,
        seconds=seconds,
        curve=curve,
        settings=_settings(agent),
        versions=_versions(),
        episodes=report.episodes,
        method=_method(agent),
        curve_kind="rounds" if by_rounds else "policy",
        by_member=True,
    )


def rescore(
    job: Job,
    policy_path: Path,
    episodes: int | None = None,
    allow_pickle: bool = True,
    by_member: bool = True,
) -> Score:
    """Score a stored policy. A run's own score comes from here too, so it can be checked."""
    policy = archive.read(policy_path, "policy", allow_pickle)["policy"]
    seed_global_generators(job.seed)
    return _score(job, policy, episodes, by_member)


def _score(job: Job, policy: Any, episodes: int | None, by_member: bool = True) -> Score:
    def report_of(member: Any, count: int | None) -> Report:
        # With a factory, copies of any task are stepped side by side.
        return evaluate(lambda: job_env(job), member, count, seed=_SCORING_SEED + job.seed)

    # The task file has chosen how an early end is judged.
    with warnings.catch_warnings(action="ignore", category=HeldValuesWarning):
        return score(report_of, policy, episodes, by_member)


def _method(agent: Any) -> str:
    method = getattr(getattr(agent, "outcome", None), "method", None)
    return method if isinstance(method, str) else ""


def _settings(agent: Any) -> dict[str, Any]:
    """The agent's `settings`, if it has them as a dictionary or a dataclass, as JSON's types."""
    settings = getattr(agent, "settings", None)
    if dataclasses.is_dataclass(settings):
        settings = {one.name: getattr(settings, one.name) for one in dataclasses.fields(settings)}
    if not isinstance(settings, dict):
        return {}
    plain: dict[str, Any] = json.loads(json.dumps(settings, skipkeys=True, default=repr))
    return plain


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "stl-gym": __version__}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
