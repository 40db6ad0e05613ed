"""`stl-gym check`: do recorded traces meet a formula?"""

from __future__ import annotations

import json
import math
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stl_gym.cli.arguments import JsonOption, show
from stl_gym.errors import InputError, STLGymError

if TYPE_CHECKING:
    from stl_gym.traces.batch import Batch, Row

FAILS, BAD_INPUT = 1, 2
JSON_VERSION = 2


def check(
    formula: Annotated[
        str, typer.Argument(metavar="FORMULA_OR_FILE", help="A formula, or a specification file.")
    ],
    traces: Annotated[
        list[Path],
        typer.Argument(
            metavar="TRACE...", help="Logs (CSV, Parquet, NumPy, MATLAB, ROS, MCAP), or folders."
        ),
    ],
    name: Annotated[
        str | None, typer.Option(help="Which formula of the file. The default is the last.")
    ] = None,
    all_formulas: Annotated[
        bool, typer.Option("--all", help="Check every formula of the file.")
    ] = False,
    dt: Annotated[
        float | None, typer.Option(help="Seconds between samples, in place of a time column.")
    ] = None,
    param: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Set a parameter. Repeatable.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The time column, if it is not found.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="s|ms|us|ns", help="Where the log does not state it.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', if the file leaves it open.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the signals and each sub-formula's truth here.")
    ] = None,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the verdicts as JUnit XML, for CI.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check recorded traces. Exits with 0 if all hold, 1 if one fails, and 2 on bad input."""
    from stl_gym.traces.formats.files import is_bag

    try:
        options = {"name": name, "params": dict(map(_parameter, param or ())), "dt": dt}
        options |= {"time": time, "decimal": decimal, "time_unit": time_unit}
        if junit is not None:
            _require_report_path(junit, [Path(formula), *traces])
        if all_formulas or len(traces) > 1 or (traces[0].is_dir() and not is_bag(traces[0])):
            if plot is not None:
                raise InputError("--plot draws one formula on one log.")
            options["all_formulas"] = all_formulas
            status = _check_many(formula, traces, options, junit, as_json)
        else:
            status = _check_one(formula, traces[0], options, plot, junit, as_json)
    except (STLGymError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
    except Exception:  # Python's own status, 1, would say that the formula fails.
        traceback.print_exc()
        raise typer.Exit(BAD_INPUT) from None
    raise typer.Exit(status)


def _require_report_path(path: Path, inputs: list[Path]) -> None:
    from stl_gym.traces.formats.files import SUFFIXES

    if path in inputs or path.suffix.lower() in (*SUFFIXES, ".stl"):
        raise InputError(f"--junit takes the report to write, such as report.xml, got {path}.")
    if path.is_dir():
        raise InputError(f"--junit takes a file, and {path} is a folder.")
    path.parent.mkdir(parents=True, exist_ok=True)


def _check_one(
    formula: str, trace: Path, options: Any, plot: Path | None, junit: Path | None, as_json: bool
) -> int:
    from stl_gym.traces import checking
    from stl_gym.traces.batch import Row
    from stl_gym.traces.junit import write_junit

    if plot is not None:
        from stl_gym.evaluation.pictures import require_picture_path

        require_picture_path(plot)
    name = options["name"] or formula
    try:
        verdict = checking.check(formula, trace, **options)
    except STLGymError as error:
        if junit is not None:
            write_junit(junit, [Row(str(trace), name, None, str(error), 0.0)])
        raise
    if junit is not None:
        write_junit(junit, [Row(str(trace), name, verdict.to_dict(), None, 0.0)])
    if plot is not None:
        verdict.plot(plot)
    for note in verdict.notes:
        print(f"Note: {note}", file=sys.stderr)
    if as_json:
        print(_as_json({"version": JSON_VERSION, **verdict.to_dict()}))
    else:
        show(False, {}, verdict.lines())
    return 0 if verdict.holds else FAILS


def _check_many(
    formula: str, traces: list[Path], options: Any, junit: Path | None, as_json: bool
) -> int:
    from stl_gym.traces.batch import Row, check_many
    from stl_gym.traces.junit import write_junit

    try:
        batch = check_many(formula, traces, **options)
    except STLGymError as error:  # An earlier run's report must not stand for this one.
        if junit is not None:
            write_junit(junit, [Row(" ".join(map(str, traces)), formula, None, str(error), 0.0)])
        raise
    if junit is not None:
        write_junit(junit, batch.rows)
    for note in _notes(batch):
        print(f"Note: {note}", file=sys.stderr)
    print(_as_json({"version": JSON_VERSION, **batch.to_dict()}) if as_json else _table(batch))
    return BAD_INPUT if any(row.error for row in batch.rows) else 0 if batch.holds else FAILS


def _notes(batch: Batch) -> list[str]:
    """Each note once, with the logs that it is about."""
    about: dict[str, dict[str, None]] = {}
    for row in batch.rows:
        for note in row.verdict["notes"] if row.verdict else ():
            about.setdefault(note, {})[row.file] = None
    if batch.skipped:
        about["Left out, since the name is not that of a log."] = dict.fromkeys(batch.skipped)
    return [
        f"{next(iter(files))}{f' and {len(files) - 1} more' * (len(files) > 1)}: {note}"
        for note, files in about.items()
    ]


def _table(batch: Batch) -> str:
    shares = batch.shares
    rows = [["Log", "Formula", "Verdict", "Robustness", "Open", "Time", "Cause"]]
    rows += [[row.file, row.name, *_cells(row)] for row in batch.rows]
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    if len(shares) == 1:
        rows = [[row[0], *row[2:]] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += ["", *(f"{name}: {share}" for name, share in shares.items())]
    return "\n".join(lines + [f"All formulas: {batch.overall}"] * (len(shares) > 1))


def _cells(row: Row) -> list[str]:
    if (verdict := row.verdict) is None:
        return ["error", "", "", "", str(row.error)]
    timing = f"{verdict['dt']:g} s apart" if verdict["dt"] else "rows"
    if verdict["time_axis"]:
        timing = f"{verdict['time_axis']} ({verdict['time_unit']}){', dense' * verdict['dense']}"
    figures = f"{verdict['robustness']:.6g}", str(verdict["open_obligations"])
    return ["holds" if row.holds else "fails", *figures, timing, verdict["cause"] or ""]


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--param takes NAME=NUMBER, got {text!r}.") from None


def _as_json(data: Any) -> str:
    """JSON has no word for an infinite robustness, but 1e999 is valid and is read as one."""
    if isinstance(data, dict):
        return "{" + ", ".join(f"{json.dumps(k)}: {_as_json(v)}" for k, v in data.items()) + "}"
    if isinstance(data, list):
        return f"[{', '.join(map(_as_json, data))}]"
    if isinstance(data, float) and math.isinf(data):
        return "1e999" if data > 0 else "-1e999"
    return json.dumps(data)
