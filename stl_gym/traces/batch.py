"""Many logs, or many formulas, at once."""

from __future__ import annotations

import os
import time as clock
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from stl_gym.errors import InputError, STLGymError
from stl_gym.logic import syntax as s
from stl_gym.traces.checking import Checker
from stl_gym.traces.formats.files import SUFFIXES, is_bag
from stl_gym.traces.recording import Recording
from stl_gym.traces.request import Request

CONFIDENCE = 0.95


class Row(NamedTuple):
    """One formula on one log."""

    file: str
    name: str
    """The formula's name, or else its text."""
    verdict: dict[str, Any] | None
    """As `Verdict.to_dict` gives it. None if there is an error."""
    error: str | None
    seconds: float

    @property
    def holds(self) -> bool | None:
        return self.verdict and self.verdict["holds"]  # type: ignore[return-value]


class Share(NamedTuple):
    """Of the logs. One that could not be judged counts as one that does not hold."""

    held: int
    failed: int
    errors: int

    @classmethod
    def of(cls, verdicts: Iterable[bool | None]) -> Share:
        found = list(verdicts)
        return cls(found.count(True), found.count(False), found.count(None))

    @property
    def share(self) -> float:
        return self.held / sum(self)

    @property
    def lower_bound(self) -> float:
        """Clopper and Pearson's, one-sided, for logs that are independent runs."""
        from scipy.special import betaincinv

        others = self.failed + self.errors
        return float(betaincinv(self.held, others + 1, 1 - CONFIDENCE)) if self.held else 0.0

    def to_dict(self) -> dict[str, Any]:
        return {**self._asdict(), "share": self.share, "lower_bound": self.lower_bound}

    def __str__(self) -> str:
        unjudged = f", and {self.errors} could not be judged" if self.errors else ""
        bound = int(self.lower_bound * 1000) / 1000
        return (
            f"holds in {self.held} of {sum(self)} logs ({self.share:.1%}; at least {bound:.1%} "
            f"with {CONFIDENCE:.0%} confidence), fails in {self.failed}{unjudged}"
        )


class Batch(NamedTuple):
    rows: tuple[Row, ...]
    skipped: tuple[str, ...]
    """The files in the folders that are no logs, by their names."""

    @property
    def holds(self) -> bool:
        return all(row.holds for row in self.rows)

    @property
    def shares(self) -> dict[str, Share]:
        """For each formula."""
        names = dict.fromkeys(row.name for row in self.rows)
        return {name: Share.of(r.holds for r in self.rows if r.name == name) for name in names}

    @property
    def overall(self) -> Share:
        """A log holds if every formula does, and fails if any does."""
        logs: dict[str, set[bool | None]] = {}
        for row in self.rows:
            logs.setdefault(row.file, set()).add(row.holds)
        return Share.of(
            False if False in found else None if None in found else True for found in logs.values()
        )

    def to_dict(self) -> dict[str, Any]:
        margins = [row.verdict["robustness"] for row in self.rows if row.verdict]
        blank = {"holds": None, "robustness": None}
        return {
            "holds": self.holds,
            "robustness": min(margins, default=None),
            **self.overall.to_dict(),
            "confidence": CONFIDENCE,
            "formulas": {name: share.to_dict() for name, share in self.shares.items()},
            "results": [
                {"file": row.file, "name": row.name, **(row.verdict or blank), "error": row.error}
                for row in self.rows
            ],
            "skipped": list(self.skipped),
        }


def check_many(
    formula: str | s.Formula | os.PathLike[str],
    traces: Iterable[str | os.PathLike[str]] | str | os.PathLike[str],
    *,
    all_formulas: bool = False,
    name: str | None = None,
    params: Mapping[str, float] | None = None,
    dt: float | None = None,
    time: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
) -> Batch:
    """Judge files, and the logs in folders, going on past a bad one. The options are `check`'s."""
    if all_formulas and name is not None:
        raise InputError("Choose one formula with --name, or every one with --all, but not both.")
    checker, requests = Checker(dt, time, decimal, time_unit), [Request(formula, name, params)]
    if all_formulas and requests[0].names:
        requests = [Request(formula, one, params) for one in requests[0].names]
    files, skipped = _logs([traces] if isinstance(traces, str | os.PathLike) else traces, formula)
    rows = (row for file in files for row in _rows(checker, requests, file, str(formula)))
    return Batch(tuple(rows), tuple(map(str, skipped)))


def _rows(checker: Checker, requests: list[Request], file: Path, text: str) -> Iterator[Row]:
    kept: dict[tuple[frozenset[str], bool], Recording] = {}
    for request in requests:
        started, verdict, error = clock.perf_counter(), None, None
        try:
            if (key := (frozenset(request.signals), request.bounded)) not in kept:
                kept.clear()
                kept[key] = checker.read(request, file)
            verdict = checker.judge(request, file, kept[key]).to_dict()
        except STLGymError as fault:
            error = str(fault).removeprefix(f"{file}: ")
        except Exception as fault:  # Whatever one file does, the others get their rows.
            error = f"{type(fault).__name__}: {fault}"
        yield Row(str(file), request.name or text, verdict, error, clock.perf_counter() - started)


def _logs(paths: Iterable[Any], formula: Any) -> tuple[list[Path], list[Path]]:
    """Each log once, since a second copy would tighten the bound, and the files left out."""
    logs: dict[str, Path] = {}
    skipped = []
    specification = os.path.realpath(formula) if os.path.isfile(str(formula)) else None
    for path in map(Path, paths):
        found = [path]
        if path.is_dir() and not is_bag(path):
            inside = [one for one in _walk(path) if os.path.realpath(one) != specification]
            found = [one for one in inside if _is_log(one)]
            skipped += [one for one in inside if not _is_log(one)]
            if not found:
                raise InputError(f"{path} holds no logs: none ends in {', '.join(SUFFIXES)}.")
        for one in found:
            logs.setdefault(os.path.realpath(one), one)
    if not logs:
        raise InputError("There is no log to check.")
    return list(logs.values()), skipped


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir() and not path.is_symlink() and not is_bag(path):
            yield from _walk(path)
        else:
            yield path


def _is_log(path: Path) -> bool:
    if path.is_dir():
        return is_bag(path)
    return path.suffix.lower() in SUFFIXES and path.stem.lower() not in ("readme", "license")
