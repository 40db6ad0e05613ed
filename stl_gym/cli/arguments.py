"""Arguments and output that several commands have in common."""

from __future__ import annotations

import ast
import contextlib
import json
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import typer

from stl_gym import limits
from stl_gym.errors import InputError

TaskArgument = Annotated[
    str, typer.Argument(metavar="TASK", help="A registered id or a task file.")
]
ThresholdOption = Annotated[
    str | None,
    typer.Option(
        metavar="P", help="One probability for all constraints, or one for each, with commas."
    ),
]
CostRangeOption = Annotated[
    str | None,
    typer.Option(metavar="LOW,HIGH", help="What a budget's signal can add up to in one episode."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Fixes the run.")]


def task_env(task: str, threshold: str | None, **options: Any) -> Any:
    import stl_gym

    if threshold is not None:
        try:
            values = [float(part) for part in threshold.split(",")]
        except ValueError:
            raise InputError(
                f"--threshold takes probabilities in [0, 1], got {threshold!r}."
            ) from None
        options["threshold"] = values if len(values) > 1 else values[0]
    return stl_gym.make(task, **options)


def step_count(text: str) -> int:
    """A number of steps, such as 2000000, 2_000_000 or 2e6."""
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"--steps must be a whole number, got {text!r}.") from None
    return limits.whole_number("--steps", value, 1)


def number_range(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--cost-range takes LOW,HIGH, got {text!r}.") from None
    return low, high


def named_values(texts: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is JSON or a Python literal, and otherwise text."""
    values = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip().isidentifier()):
            raise InputError(f"--option takes NAME=VALUE, got {text!r}.")
        values[name.strip()] = _literal(value)
    return values


def _literal(text: str) -> Any:
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
            return read(text)
    return text


def numbers(values: Iterable[float], digits: int = 4) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def show(as_json: bool, data: Mapping[str, Any], lines: Mapping[str, str]) -> None:
    """Print `data` as JSON, or `lines` for a reader."""
    if as_json:
        print(json.dumps({"version": 1, **data}))
        return
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:{width}}  {text}")


def mission_lines(env: Any) -> dict[str, str]:
    task = getattr(env, "task", None)
    if task is None:
        return {}
    lines = {"Task": task.name}
    for number, constraint in enumerate(task.constraints, 1):
        label = f"Mission {number}" if len(task.constraints) > 1 else "Mission"
        lines[label] = f"{constraint['formula']}, with probability {constraint['threshold']:g}"
    for name, limit in env.budgets.items():
        lines[f"Budget of {name}"] = f"an expected sum of at most {limit:g}"
    return lines
