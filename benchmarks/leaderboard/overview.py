"""Tasks against methods at a glance, and what follows from that for a user."""

from __future__ import annotations

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from stl_gym.benchmarks.leaderboard.entrants import BUILT_IN, DEFAULT, OURS
from stl_gym.benchmarks.leaderboard.records import TaskRecord
from stl_gym.benchmarks.leaderboard.scoring import Board, Row
from stl_gym.met import TOLERANCE

LEGEND = (
    f"✓ met. ≈ near: at most {TOLERANCE:g} short. Both give the cost (lower is better), or the "
    "percentage above the optimum. ✗ missed, with the probability reached. – not entered."
)
_FAMILIES = ("Robots and control", "The plane", "Grids and other finite tasks")
_UNSHOWN = ("optimum", "random")


class Cell(NamedTuple):
    text: str
    kind: str
    """One of "best", "met", "partly", "missed" and "unrun"."""


class Line(NamedTuple):
    task: TaskRecord
    number: int | None
    """That of its table in `Board.by_task`, from 1. None if nothing has run."""
    cells: list[Cell]

    @property
    def label(self) -> str:
        return re.sub(r"^STL(.+)-v\d+$", r"\1", self.task.name)


class Family(NamedTuple):
    title: str
    agents: list[str]
    lines: list[Line]
    leader: str | None
    verdict: str


def _family(task: TaskRecord) -> str:
    if task.optimal_cost is None:
        return _FAMILIES[0]
    return _FAMILIES[1] if task.optimum_error is not None else _FAMILIES[2]


def _rows(board: Board, task: TaskRecord) -> dict[str, Row]:
    rows = (row for table in board.by_task if table.title == task.name for row in table.rows)
    return {row.agent: row for row in rows}


def not_run(board: Board, task: TaskRecord) -> list[str]:
    """The entrants that the published board wants on a task, and lacks."""
    return [agent for agent in task.planned if agent not in _rows(board, task)]


def _column_order(agent: str) -> tuple[int, str]:
    return (OURS.index(agent) if agent in OURS else len(OURS)), agent


def families(board: Board) -> list[Family]:
    numbers = {table.title: number for number, table in enumerate(board.by_task, 1)}
    everything = [*(table.tasks[0] for table in board.by_task), *board.unrun]
    found = []
    for title in _FAMILIES:
        tasks = sorted((one for one in everything if _family(one) == title), key=lambda t: t.name)
        rows = [_rows(board, task) for task in tasks]
        ran = {agent for own in rows for agent, row in own.items() if row.rank is not None}
        planned = {agent for task in tasks for agent in task.planned}
        agents = sorted(
            (ran | planned).difference(_UNSHOWN),
            key=lambda agent: (agent not in ran, _column_order(agent)),
        )
        lines = [
            Line(task, numbers.get(task.name), [_cell(own.get(a), a, task) for a in agents])
            for task, own in zip(tasks, rows, strict=True)
        ]
        if lines:
            usable = [agent for agent in agents if agent in ran - board.retired]
            leader, verdict = _advice(usable, rows)
            if leader and DEFAULT in planned - ran:
                verdict += " The default has not run here yet."
            found.append(Family(title, agents, lines, leader, verdict))
    return found


def _cell(row: Row | None, agent: str, task: TaskRecord) -> Cell:
    if row is None:
        return Cell("not run" if agent in task.planned or not task.planned else "–", "unrun")
    if not row.near:
        reached = row.probabilities and f"{task.least_probability(row.probabilities):.2f}"
        return Cell(f"✗ {reached or 'error'}", "missed")
    if row.near < row.runs:
        return Cell(f"{_measure(row)} in {row.near} of {row.runs}", "partly")
    mark = "✓" if row.met == row.runs else "≈"
    return Cell(f"{mark} {_measure(row)}", "best" if row.rank == 1 else "met")


def _measure(row: Row) -> str:
    if row.gap is not None:
        return f"{round(100 * row.gap, 1) + 0.0:.1f}%"
    cost = row.cost or 0.0
    return f"{cost:,.0f}" if abs(cost) >= 100 else f"{cost:.3g}"


def _solves(row: Row) -> bool:
    return 2 * row.near > row.runs


def _advice(agents: Sequence[str], rows: Sequence[dict[str, Row]]) -> tuple[str | None, str]:
    """The agent that is likeliest to meet another such task, and its record."""
    records = {agent: [own[agent] for own in rows if agent in own] for agent in agents}
    met = {agent: list(filter(_solves, own)) for agent, own in records.items()}

    def merit(agent: str) -> tuple[float, float]:
        # By the rule of succession, so that one lucky task does not beat nine of ten.
        chance = (len(met[agent]) + 1) / (len(records[agent]) + 2)
        return -chance, statistics.mean(row.rank or 0 for row in met[agent])

    leader = min((agent for agent in agents if met[agent]), key=merit, default=None)
    if leader is None:
        return None, "No method solves one yet." if agents else "No learner has run yet."
    gaps = [row.gap for row in met[leader] if row.gap is not None]
    cost = f", typically {statistics.median(gaps):.1%} above the optimum" if gaps else ""
    unrun = len(rows) - len(records[leader])
    verdict = f"meets or nears {len(met[leader])} of the {len(records[leader])} that it ran{cost}."
    return leader, verdict + f" It has not run on {unrun} more." * (unrun > 0)


def remarks(board: Board) -> dict[str, list[str]]:
    """Lists under their headings. Empty ones are left out."""
    wins, unsolved = [], []
    for table in board.by_task:
        left_out = board.retired.union(_UNSHOWN)
        rows = [row for row in table.rows if row.rank is not None and row.agent not in left_out]
        ours = [row for row in rows if row.agent in OURS]
        if rows and not any(_solves(row) for row in table.rows if row.rank is not None):
            unsolved.append(f"{table.title}, tried by {', '.join(row.agent for row in rows)}.")
        elif ours and _solves(rows[0]) and rows[0].rank != ours[0].rank:
            theirs, own = (_cell(row, row.agent, table.tasks[0]).text for row in (rows[0], ours[0]))
            wins.append(
                f"{table.title}: {rows[0].agent} ({theirs}) beats our best, "
                f"{ours[0].agent} ({own})."
            )
    found = {"Where a baseline wins": wins, "Tasks that no entrant solves": unsolved}
    return {title: lines for title, lines in found.items() if lines}


def notes(board: Board) -> dict[str, str]:
    """What each agent of the overview is."""
    known = {row.agent: row.note for table in board.by_task for row in table.rows}
    known |= {run.job.entrant.name: run.job.entrant.note for run in board.runs}
    known |= {name: BUILT_IN[name].note for name in BUILT_IN.keys() - known.keys()}
    shown = {agent for family in families(board) for agent in family.agents}
    return {agent: known.get(agent, "a plug-in") for agent in sorted(shown, key=_column_order)}
