"""From runs to ranked rows. docs/leaderboard.md states the rules."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from stl_gym.benchmarks.leaderboard.records import RunRecord, Store, TaskRecord
from stl_gym.errors import InputError
from stl_gym.exact.solver import relative_gap
from stl_gym.met import TOLERANCE as TOLERANCE
from stl_gym.met import is_met, is_near

_RESAMPLES = 2000


@dataclass(frozen=True)
class Row:
    """One agent on one task, or on several. `gap` covers only the `near` runs."""

    task: str
    agent: str
    rank: int | None
    runs: int
    met: int | None
    """None where a published row does not say."""
    errors: int
    gap: float | None
    gap_low: float | None
    gap_high: float | None
    cost: float | None
    probabilities: list[float]
    evaluation: str
    steps: int
    seconds: float
    note: str
    budget: int
    episodes: int
    """The fewest that a sampled score rests on, or 0."""
    method: str = ""
    """What did the work, by the runs' own accounts."""
    near: int = 0
    """The runs that met each threshold, or missed it by at most the tolerance."""
    release: str = ""
    """The version of STL-Gym that made the runs."""


@dataclass(frozen=True)
class Table:
    """Agents that ran the same tasks, best first."""

    title: str
    tasks: list[TaskRecord]
    rows: list[Row]

    @property
    def budget(self) -> int:
        return max((row.budget for row in self.rows), default=0)


@dataclass(frozen=True)
class Board:
    budget: int
    """The largest of any agent."""
    overall: list[Table]
    by_task: list[Table]
    runs: list[RunRecord] = field(repr=False)
    unrun: list[TaskRecord] = field(default_factory=list)
    """Tasks of the published board on which nothing has run."""
    retired: frozenset[str] = frozenset()
    """Agents of an earlier release, which this one cannot run."""
    store: Store | None = field(default=None, compare=False)


def interquartile_mean(values: Any, axis: int = -1) -> Any:
    return stats.trim_mean(values, 0.25, axis=axis)


def meets(probabilities: Sequence[float], task: TaskRecord) -> bool:
    return bool(probabilities) and is_met(probabilities, task.thresholds)


def comes_near(probabilities: Sequence[float], task: TaskRecord) -> bool:
    return bool(probabilities) and is_near(probabilities, task.thresholds)


def charged_gap(cost: float, probabilities: Sequence[float], task: TaskRecord) -> float | None:
    """The gap, with any shortfall in probability paid for at the optimum's multipliers.

    By duality this is never negative, so using the tolerance gains nothing. Sampling and a mesh's
    error can leave it a little below zero.
    """
    if task.optimal_cost is None:
        return None
    shortfall = np.maximum(np.subtract(task.thresholds, probabilities), 0)
    return relative_gap(cost + float(shortfall @ task.multipliers), task.optimal_cost)


def _bootstrap(strata: Sequence[Sequence[float]]) -> tuple[float, float, float]:
    """The interquartile mean and its 95% interval, resampling the seeds within each task."""
    rng = np.random.default_rng(0)
    samples = np.hstack([rng.choice(values, (_RESAMPLES, len(values))) for values in strata])
    low, high = np.percentile(interquartile_mean(samples), [2.5, 97.5])
    return float(interquartile_mean(np.concatenate(strata))), float(low), float(high)


def _row(title: str, runs: Sequence[RunRecord], tasks: dict[str, TaskRecord]) -> Row:
    finished = [run for run in runs if run.error is None]
    near = [run for run in finished if comes_near(run.probabilities, tasks[run.job.task])]
    gaps = defaultdict(list)
    for run in near:
        if (
            gap := charged_gap(run.cost or 0.0, run.probabilities, tasks[run.job.task])
        ) is not None:
            gaps[run.job.task].append(gap)
    middle, low, high = _bootstrap(list(gaps.values())) if gaps else (None, None, None)
    one_task = finished and len({run.job.task for run in runs}) == 1
    shown, entrant = near or finished, runs[0].job.entrant
    return Row(
        task=title,
        agent=entrant.name,
        rank=0 if entrant.ranked else None,
        runs=len(runs),
        met=sum(meets(run.probabilities, tasks[run.job.task]) for run in near),
        near=len(near),
        errors=len(runs) - len(finished),
        gap=middle,
        gap_low=low,
        gap_high=high,
        cost=float(interquartile_mean([run.cost for run in shown])) if one_task else None,
        probabilities=np.mean([run.probabilities for run in shown], axis=0).tolist()
        if one_task
        else [],
        evaluation=" and ".join(sorted({"exact" if run.exact else "sampled" for run in finished}))
        or "none",
        steps=max(run.steps for run in runs),
        seconds=float(np.median([run.seconds for run in runs])),
        note=next((run.error for run in runs if run.error), entrant.note),
        budget=max(run.job.budget for run in runs),
        episodes=min((run.episodes for run in finished if not run.exact), default=0),
        method=" or ".join(sorted({run.method for run in finished if run.method})),
        release=" and ".join(sorted({run.versions.get("stl-gym", "") for run in runs} - {""})),
    )


def _merit(row: Row) -> tuple[float, ...]:
    """Lower is better. With no optimum, the cost stands in for the gap."""
    measure = row.gap if row.gap is not None else row.cost if row.near else None
    return (
        -row.near / row.runs,
        math.inf if measure is None else round(measure, 9),
        row.errors / row.runs,
    )


def _table(
    title: str, runs: Sequence[RunRecord], tasks: dict[str, TaskRecord], more: Sequence[Row] = ()
) -> Table:
    rows = [
        _row(title, own, tasks) for own in _grouped(runs, lambda run: run.job.entrant.name).values()
    ] + list(more)
    rows.sort(key=lambda row: (row.rank is not None, _merit(row), row.agent))
    merits = [_merit(row) for row in rows if row.rank is not None]
    rows = [
        row if row.rank is None else replace(row, rank=1 + merits.index(_merit(row)))
        for row in rows
    ]
    names = {run.job.task for run in runs} | {row.task for row in more}
    return Table(title, [tasks[name] for name in sorted(names)], rows)


def _grouped(
    runs: Iterable[RunRecord], key: Callable[[RunRecord], str]
) -> dict[str, list[RunRecord]]:
    ordered = sorted(runs, key=lambda run: (key(run), run.job.task, run.job.seed))
    return {name: list(group) for name, group in itertools.groupby(ordered, key)}


def score(store: Store) -> Board:
    """Rank the runs of a folder. An overall table compares agents only on tasks that all ran."""
    runs, records = store.runs(), store.tasks()
    if not runs:
        raise InputError(f"{store.folder} holds no runs.")
    tasks = {run.job.task: records[TaskRecord(run.job.task, run.job.content).stem] for run in runs}
    summaries = store.summaries()
    tasks |= {records[one.task_stem].name: records[one.task_stem] for one in summaries}
    kept = [Row(**one.row) for one in summaries]
    runs_on = _grouped(runs, lambda run: run.job.task)
    by_task = [
        _table(name, runs_on.get(name, []), tasks, [row for row in kept if row.task == name])
        for name in sorted(tasks)
    ]
    overall = []
    for kind, on_mesh in ("an exact", False), ("a mesh", True):
        names = [
            name
            for name, task in tasks.items()
            if task.optimal_cost is not None and (task.optimum_error is not None) == on_mesh
        ]
        overall += _overall(kind, [run for run in runs if run.job.task in names], tasks)
    unrun = [task for task in records.values() if task.planned and task.name not in tasks]
    retired = frozenset(row.agent for row in kept)
    return Board(max(one.budget for one in by_task), overall, by_task, runs, unrun, retired, store)


def _overall(kind: str, runs: Sequence[RunRecord], tasks: dict[str, TaskRecord]) -> list[Table]:
    """A table for each set of tasks that some agent ran, with all the agents that ran them."""
    covered = {
        name: frozenset(run.job.task for run in own)
        for name, own in _grouped(runs, lambda run: run.job.entrant.name).items()
    }
    return [
        _table(
            f"{len(names)} task{'s' * (len(names) > 1)} with {kind} optimum",
            [r for r in runs if r.job.task in names and names <= covered[r.job.entrant.name]],
            tasks,
        )
        for names in sorted(set(covered.values()), key=lambda names: (-len(names), sorted(names)))
    ]
