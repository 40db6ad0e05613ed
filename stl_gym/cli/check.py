"""`stl-gym check`: does a recorded trace meet a formula?"""

from __future__ import annotations

import json
import math
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

from stl_gym.cli.arguments import JsonOption, show
from stl_gym.errors import InputError, STLGymError

FAILS, BAD_INPUT = 1, 2


def check(
    formula: Annotated[
        str, typer.Argument(metavar="FORMULA_OR_FILE", help="A formula, or a specification file.")
    ],
    trace: Annotated[
        Path, typer.Argument(metavar="TRACE.csv", help="A column for each signal, with a header.")
    ],
    name: Annotated[
        str | None, typer.Option(help="Which formula of the file. The default is the last.")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(help="Seconds between samples, in place of a time column.")
    ] = None,
    param: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Set a parameter. Repeatable.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The time column, if not 'time' or 't'.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', if the file leaves it open.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the signals and each sub-formula's truth here.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check a recorded trace. Exits with 0 if the formula holds, 1 if it fails, 2 on bad input."""
    from stl_gym.traces import checking

    try:
        if plot is not None:
            from stl_gym.evaluation.pictures import require_picture_path

            require_picture_path(plot)
        params = dict(map(_parameter, param or ()))
        verdict = checking.check(
            formula, trace, name=name, params=params, dt=dt, time=time, decimal=decimal
        )
        if plot is not None:
            verdict.plot(plot)
        for note in verdict.notes:
            print(f"Note: {note}", file=sys.stderr)
        if as_json:
            print(_as_json({"version": 1, **verdict.to_dict()}))
        else:
            show(False, {}, verdict.lines())
    except (STLGymError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
    except Exception:  # Python's own status, 1, would say that the formula fails.
        traceback.print_exc()
        raise typer.Exit(BAD_INPUT) from None
    raise typer.Exit(0 if verdict.holds else FAILS)


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--param takes NAME=NUMBER, got {text!r}.") from None


def _as_json(data: dict[str, object]) -> str:
    """JSON has no word for an infinite robustness, but 1e999 is valid and is read as one."""
    infinite = {math.inf: "1e999", -math.inf: "-1e999"}
    texts = {
        key: infinite.get(value, json.dumps(value))
        if isinstance(value, float)
        else json.dumps(value)
        for key, value in data.items()
    }
    return "{" + ", ".join(f'"{key}": {text}' for key, text in texts.items()) + "}"
