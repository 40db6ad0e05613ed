"""Arguments and output that several commands have in common."""

from __future__ import annotations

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
    return lines
