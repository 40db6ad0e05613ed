"""A board as Markdown, CSV, JSON and a page. The page needs no other file but its films."""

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

from stl_gym.benchmarks.leaderboard import overview
from stl_gym.benchmarks.leaderboard.charts import task_charts
from stl_gym.benchmarks.leaderboard.films import Film, make_films
from stl_gym.benchmarks.leaderboard.scoring import Board, Row, Table
from stl_gym.met import TOLERANCE
from stl_gym.support.atomic_files import write_text

FORMAT_VERSION = 2
# They go last, so that no released column moves.
_LATER_COLUMNS = ("budget", "episodes", "method", "near", "release")


def write_reports(board: Board, folder: Path) -> None:
    films = make_films(board, folder)
    for suffix, render in {
        "md": as_markdown,
        "csv": as_csv,
        "json": as_json,
        "html": lambda board: as_html(board, films),
    }.items():
        write_text(folder / f"leaderboard.{suffix}", render(board))


def cells(row: Row, with_values: bool, budget: int = 0) -> dict[str, tuple[str, Any]]:
    """For each column, the text and the value to sort by. `budget` is the table's largest."""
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
        "Met": ("–", None) if row.met is None else (f"{row.met}/{row.runs}", row.met / row.runs),
        "Near": (
            f"{row.near}/{row.runs}" + f" ({row.errors} failed to run)" * (row.errors > 0),
            row.near / row.runs,
        ),
        "Gap [95% interval]": (gap, row.gap),
        **(values if with_values else {}),
        "Evaluation": (
            row.evaluation + f" ({row.episodes:,})" * (row.episodes > 0),
            row.evaluation,
        ),
        "Steps": (f"{row.steps:,}", row.steps),
        "Seconds": (f"{row.seconds:.1f}", row.seconds),
        "Release": (row.release[:40] or "–", row.release[:40]),
        "Method": (row.method[:200] or "–", row.method[:200]),
        "Note": (row.note[:200], row.note[:200]),
    }


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def markdown_table(table: Table, with_values: bool, budget: int = 0) -> str:
    rows = [cells(row, with_values, budget) for row in table.rows]
    lines = [
        [
            markdown_text(text) if name in ("Agent", "Release", "Method", "Note") else text
            for name, (text, _) in row.items()
        ]
        for row in rows
    ]
    return _markdown_grid([list(rows[0]), *lines])


def summary(board: Board) -> str:
    fewer = any(row.budget < table.budget for table in board.by_task for row in table.rows)
    alike = all(table.budget == board.budget for table in board.by_task)
    steps = f"{board.budget:,} steps" if alike else "the same steps as the others on its task"
    return (
        f"Each run had {steps}{', unless its row says fewer' * fewer}. Met counts the runs that "
        f"reach every threshold. Near also counts those at most {TOLERANCE:g} short, and decides "
        "the rank first. Gap is the interquartile mean of those runs' cost over the optimum, with "
        "any shortfall charged at the optimum's multipliers. A sampled evaluation gives its "
        "number of episodes."
    )


def caption(table: Table) -> str:
    task = table.tasks[0]
    goals = "; ".join(
        f"{one['formula']} with probability {one['threshold']:g}"
        for one in task.content["constraints"]
    )
    if task.optimal_cost is None:
        best = min((row for row in table.rows if row.met == row.runs), key=_cost, default=None)
        known = f" Best known cost {best.cost:.3f}, by {best.agent}." if best else ""
        bound = f" Lower bound {task.lower_bound:.3g}." if task.lower_bound else ""
        return f"{goals}. No optimum is known.{known}{bound}"
    if task.optimum_error is None:
        return f"{goals}. Optimal cost {task.optimal_cost:.6f}."
    return (
        f"{goals}. Optimal cost {task.optimal_cost:.3f} ± {task.optimum_error:.3f}: from a mesh, "
        "and so not exact."
    )


def _cost(row: Row) -> float:
    return row.cost or 0.0


def _markdown_grid(lines: list[list[str]]) -> str:
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _markdown_overview(board: Board) -> str:
    parts = [f"## Which method should I use?\n\n{overview.LEGEND}\n"]
    for family in overview.families(board):
        lines = [["Task", *family.agents]]
        lines += [[line.task.name, *(cell.text for cell in line.cells)] for line in family.lines]
        grid = _markdown_grid([list(map(markdown_text, line)) for line in lines])
        advice = f"**{markdown_text(family.leader)}** " if family.leader else ""
        parts.append(f"### {family.title}\n\n{advice}{markdown_text(family.verdict)}\n\n{grid}")
    for title, lines_of_text in overview.remarks(board).items():
        items = "".join(f"- {markdown_text(line)}\n" for line in lines_of_text)
        parts.append(f"## {title}\n\n{items}")
    return "\n".join(parts)


def as_markdown(board: Board) -> str:
    parts = [
        f"# STL-Gym leaderboard\n\n<!-- format version {FORMAT_VERSION} -->\n{summary(board)}\n",
        _markdown_overview(board),
    ]
    for table in board.overall:
        names = markdown_text(", ".join(task.name for task in table.tasks))
        parts.append(f"## {table.title}\n\n{names}\n\n{markdown_table(table, False, table.budget)}")
    for table in board.by_task:
        title, facts = markdown_text(table.title), markdown_text(caption(table))
        parts.append(f"## {title}\n\n{facts}\n\n{markdown_table(table, True, table.budget)}")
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
    tasks = [*(table.tasks[0] for table in board.by_task), *board.unrun]
    content = {
        "version": FORMAT_VERSION,
        "budget": board.budget,
        "tolerance": TOLERANCE,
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
        "lower_bounds": {task.name: task.lower_bound for task in tasks if task.lower_bound},
        "not_run": {
            task.name: missing for task in tasks if (missing := overview.not_run(board, task))
        },
    }
    return json.dumps(content, indent=1) + "\n"


def as_html(board: Board, films: dict[str, Film] | None = None) -> str:
    agents = sorted({run.job.entrant.name for run in board.runs if run.job.entrant.ranked})

    def charts(table: Table) -> dict[str, str]:
        runs = [run for run in board.runs if run.job.task == table.title]
        return task_charts(table.tasks[0], runs, agents)

    source = files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        board=board,
        families=overview.families(board),
        remarks=overview.remarks(board),
        legend=overview.LEGEND,
        notes=overview.notes(board),
        films=films or {},
        cells=cells,
        caption=caption,
        charts=charts,
        summary=summary,
        version=FORMAT_VERSION,
    )
