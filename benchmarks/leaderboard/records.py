"""A sweep's folder: one record and one policy for each run, and one record for each task."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from stl_gym.benchmarks.leaderboard.entrants import Entrant
from stl_gym.errors import InputError
from stl_gym.support.atomic_files import write_text

FORMAT_VERSION = 3


def _file_stem(readable: str, identity: Any) -> str:
    """A safe file name. The digest keeps apart what the readable part does not."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', readable).strip('-')[:80]}-{digest}"


@dataclass(frozen=True)
class TaskRecord:
    """A task as it was run, and its solution if it has one."""

    name: str
    content: dict[str, Any]
    optimal_cost: float | None = None
    multipliers: list[float] = field(default_factory=list)
    frontier: list[tuple[float, float]] = field(default_factory=list)
    """(probability, cost) corners for the first constraint."""
    optimum_error: float | None = None
    """The estimated error of an optimum that comes from a mesh. None if it is exact."""
    lower_bound: float | None = None
    """Where no optimum is known: no policy that meets the thresholds costs less."""
    planned: list[str] = field(default_factory=list)
    """The entrants that the published board wants on this task, whether they have run or not."""

    @property
    def thresholds(self) -> list[float]:
        """A budget's "probability" is 1 minus what was spent, and so this is 1 minus its limit."""
        budgets = [1 - budget["limit"] for budget in self.content.get("budgets", ())]
        return [constraint["threshold"] for constraint in self.content["constraints"]] + budgets

    def least_probability(self, probabilities: list[float]) -> float:
        return min(probabilities[: len(self.content["constraints"])])

    @property
    def stem(self) -> str:
        return _file_stem(self.name, [self.name, self.content])


@dataclass(frozen=True)
class Job:
    """All that decides a run's result."""

    task: str
    content: dict[str, Any]
    entrant: Entrant
    seed: int
    budget: int
    env_jobs: int = 1
    """The processes in which the agent may step. A run with another number counts as the same."""
    episodes: int | None = None
    """How many episodes score the policy, if not the usual number."""

    @property
    def stem(self) -> str:
        entrant = self.entrant
        identity = [
            self.task,
            self.content,
            entrant.name,
            entrant.target,
            entrant.complete,
            self.seed,
            self.budget,
            *([entrant.options] if entrant.options else []),
        ]
        return _file_stem(f"{self.task}-{entrant.name}-{self.seed}", identity)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Job:
        return cls(**{**data, "entrant": Entrant(**data["entrant"])})


@dataclass(frozen=True)
class RunRecord:
    """A run's result. Without an `error`, it has a cost and probabilities."""

    job: Job
    error: str | None = None
    cost: float | None = None
    probabilities: list[float] = field(default_factory=list)
    exact: bool = False
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float, list[float]]] = field(default_factory=list)
    """(steps, cost, probabilities) of the best policy so far, at a few points of the run."""
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    episodes: int = 0
    """How many episodes a sampled score rests on. Format 1 does not say."""
    method: str = ""
    """What did the work, by the agent's own account."""
    curve_kind: str = "policy"
    """Or "rounds", where scoring is slow: the agent's estimates of each round's response."""
    by_member: bool = False
    """Whether a mixture's members were scored apart, and not drawn at random."""

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> RunRecord:
        return cls(**{**data, "job": Job.from_dict(data["job"])})


@dataclass(frozen=True)
class Summary:
    """A published row of several seeds, whose runs' own records were not kept."""

    task_stem: str
    row: dict[str, Any]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def policy_path(self, job: Job) -> Path:
        return self.folder / "runs" / f"{job.stem}.policy"

    def film_path(self, job: Job) -> Path:
        return self.folder / "films" / f"{job.stem}.gif"

    def remove_run(self, job: Job) -> None:
        for path in self._run_path(job), self.policy_path(job), self.film_path(job):
            path.unlink(missing_ok=True)

    def _run_path(self, job: Job) -> Path:
        return self.folder / "runs" / f"{job.stem}.json"

    def summaries(self) -> list[Summary]:
        path = self.folder / "summaries.json"
        if not path.exists():
            return []
        return _read(path, lambda data: [Summary(**one) for one in data["summaries"]])

    def save_run(self, record: RunRecord) -> None:
        _write(self._run_path(record.job), asdict(record))

    def save_task(self, record: TaskRecord) -> None:
        _write(self.folder / "tasks" / f"{record.stem}.json", asdict(record))

    def runs(self) -> list[RunRecord]:
        return [
            _read(path, RunRecord.from_dict) for path in sorted(self.folder.glob("runs/*.json"))
        ]

    def tasks(self) -> dict[str, TaskRecord]:
        """The tasks, by their stems."""
        records = [
            _read(path, lambda data: TaskRecord(**data))
            for path in sorted(self.folder.glob("tasks/*.json"))
        ]
        return {record.stem: record for record in records}


def _write(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps({"version": FORMAT_VERSION, **data}, indent=1) + "\n")


def _read(path: Path, build: Any) -> Any:
    try:
        data = json.loads(path.read_text("utf-8"))
        if (version := data.pop("version")) <= FORMAT_VERSION:
            return build(data)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to run it again.") from None
    raise InputError(f"{path} has format version {version}. Upgrade STL-Gym to read it.")
