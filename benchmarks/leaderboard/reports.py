"""A board as Markdown, CSV, JSON and one self-contained page."""

from __future__ import annotations

import csv
import html
import io
import json
import re
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from stl_gym.benchmarks.leaderboard import scoring
from stl_gym.benchmarks.leaderboard.charts import task_chart
from stl_gym.benchmarks.leaderboard.scoring import Board, Row, Table
from stl_gym.support.atomic_files import write_text

FORMAT_VERSION = 1
_LATER_COLUMNS = ("budget", "episodes")  # They go last, so that no released column moves.


def write_reports(board: Board, folder: Path) -> None:
    for suffix, render in {
        "md": as_markdown,
        "csv": as_csv,
        "json": as_json,
        "html": as_html,
    }.items():
        write_text(folder / f"leaderboard.{suffix}", render(board))


def cells(row: Row, with_values: bool, budget: int = 0) -> dict[str, tuple[str, Any]]:
    """For each column, the text and the value to sort by. `budget` is the board's."""
    gap = "–"
    if row.gap is not None and row.gap_low is not None and row.gap_high is not None:
        middle, low, high = (
            f"{round(100 * value, 2) + 0.0:.2f}" for value in (row.gap, row.gap_low, row.gap_high)
        )
        gap = f"{middle}%" + f" [{low}, {high}]" * (row.gap_low < row.gap_high)
    values = {
        "Cost": ("–" if row.cost is None else f"{row.cost:.3f}", row.cost),
        "Probability": (
            ", ".join(f"{p:.3f}" for p in row.probabilities) or "–",
            min(row.probabilities, default=None),
        ),
    }
    return {
        "Rank": (str(row.rank or "–"), row.rank or 0),
        "Agent": (row.agent + f" (in {row.budget:,} steps)" * (row.budget < budget), row.agent),
        "Met": (
            f"{row.met}/{row.runs}" + f" ({row.errors} failed to run)" * (row.errors > 0),
            row.met / row.runs,
        ),
        "Gap [95% interval]": (gap, row.gap),
        **(values if with_values else {}),
        "Evaluation": (
            row.evaluation + f" ({row.episodes:,})" * (row.episodes > 0),
            row.evaluation,
        ),
        "Steps": (f"{row.steps:,}", row.steps),
        "Seconds": (f"{row.seconds:.1f}", row.seconds),
        "Note": (row.note[:200], row.note[:200]),
    }


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def markdown_table(table: Table, with_values: bool, budget: int = 0) -> str:
    rows = [cells(row, with_values, budget) for row in table.rows]
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [
        [
            markdown_text(text) if name in ("Agent", "Note") else text
            for name, (text, _) in row.items()
        ]
        for row in rows
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def summary(board: Board) -> str:
    fewer = ", unless its row says fewer" * any(r.job.budget < board.budget for r in board.runs)
    return (
        f"Each run had {board.budget:,} steps{fewer}. Met counts the runs within "
        f"{scoring.TOLERANCE:g} of every threshold, and decides the rank first. Gap is the "
        "interquartile mean of those runs' cost over the optimum, with any shortfall charged at "
        "the optimum's multipliers. A sampled evaluation gives its number of episodes."
    )


def caption(table: Table) -> str:
    task = table.tasks[0]
    goals = "; ".join(
        f"{one['formula']} with probability {one['threshold']:g}"
        for one in task.content["constraints"]
    )
    if task.optimal_cost is None:
        return f"{goals}. No exact optimum."
    if task.optimum_error is None:
        return f"{goals}. Optimal cost {task.optimal_cost:.6f}."
    return (
        f"{goals}. Optimal cost {task.optimal_cost:.3f} ± {task.optimum_error:.3f}: from a mesh, "
        "and so not exact."
    )


def as_markdown(board: Board) -> str:
    parts = [
        f"# STL-Gym leaderboard\n\n<!-- format version {FORMAT_VERSION} -->\n{summary(board)}\n"
    ]
    for table in board.overall:
        names = markdown_text(", ".join(task.name for task in table.tasks))
        parts.append(f"## {table.title}\n\n{names}\n\n{markdown_table(table, False, board.budget)}")
    for table in board.by_task:
        title, facts = markdown_text(table.title), markdown_text(caption(table))
        parts.append(f"## {title}\n\n{facts}\n\n{markdown_table(table, True, board.budget)}")
    return "\n".join(parts)


def as_csv(board: Board) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return " ".join(map(str, value))
        # A leading apostrophe keeps a spreadsheet from running the text as a formula.
        return (
            f"'{value}"
            if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
            else value
        )

    rows = [asdict(row) for table in board.by_task for row in table.rows]
    first = [name for name in rows[0] if name not in _LATER_COLUMNS]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*first, "format_version", *_LATER_COLUMNS])
    writer.writeheader()
    for row in rows:
        writer.writerow({key: cell(row[key]) for key in row} | {"format_version": FORMAT_VERSION})
    return text.getvalue()


def as_json(board: Board) -> str:
    content = {
        "version": FORMAT_VERSION,
        "budget": board.budget,
        "tolerance": scoring.TOLERANCE,
        "overall": [
            {
                "tasks": [task.name for task in table.tasks],
                "rows": [asdict(row) for row in table.rows],
            }
            for table in board.overall
        ],
        "optimal_costs": {table.title: table.tasks[0].optimal_cost for table in board.by_task},
        "mesh_errors": {
            table.title: table.tasks[0].optimum_error
            for table in board.by_task
            if table.tasks[0].optimum_error is not None
        },
        "rows": [asdict(row) for table in board.by_task for row in table.rows],
    }
    return json.dumps(content, indent=1) + "\n"


def as_html(board: Board) -> str:
    agents = sorted({run.job.entrant.name for run in board.runs if run.job.entrant.ranked})

    def chart(table: Table) -> str:
        return task_chart(
            table.tasks[0], [run for run in board.runs if run.job.task == table.title], agents
        )

    source = files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        board=board,
        cells=cells,
        caption=caption,
        chart=chart,
        summary=summary,
        version=FORMAT_VERSION,
    )
