"""Runs the audit, and exits with 1 if it finds a fault.

Each result is appended to the file at once, and a second call goes on from there. A run that was
started and has no result counts as a crash, since it ended the interpreter. So stop it with Ctrl-C.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from . import summary, trial
from .cases import Case

FORMAT_VERSION = 1


def main(
    out: Annotated[Path, typer.Option(help="The results, one JSON object on each line.")],
    runs: Annotated[int, typer.Option(min=1)] = 2000,
    first: Annotated[int, typer.Option(min=0, help="The first run's seed.")] = 0,
) -> None:
    """Compare the claims of learn and evaluate with the truth, on small random problems."""
    lines = out.read_text().splitlines() if out.exists() else []
    records = {record["seed"]: record for record in map(json.loads, lines)}
    with out.open("a", buffering=1) as file:
        for seed in sorted(set(range(first, first + runs)) - records.keys()):
            case = Case.drawn(seed)
            record = {"version": FORMAT_VERSION, "seed": seed, "groups": case.groups()}
            start = file.tell()
            file.write(json.dumps(record | {"result": "crash", "detail": "It never ended."}) + "\n")
            try:
                records[seed] = record | trial.run(case)
            except KeyboardInterrupt:
                file.truncate(start)
                raise
            file.write(json.dumps(records[seed]) + "\n")
    print(summary.table(list(records.values())))
    found = summary.findings(list(records.values()))
    print("\n".join(["", *found, f"{len(records):,} runs, {len(found)} findings."]))
    raise typer.Exit(bool(found))


if __name__ == "__main__":
    typer.run(main)
