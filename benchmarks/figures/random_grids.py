"""Generated grid tasks: mazes, fields of hazards and small missions from a seed, and halls.

A seeded one is drawn until the exact solver finds its thresholds reachable with room to spare.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.exact.product import Product
from stl_gym.sampling.problem import Problem
from stl_gym.support.column_generation import Pool

Distance = Callable[[str, str], int]
_THRESHOLDS, _HEADROOM = (0.9, 0.85, 0.8, 0.7), 0.04
_NO_PATH = 999


def maze(seed: int, rooms: int = 8) -> Task:
    """A perfect maze of `rooms` x `rooms` rooms, with corridors two cells wide."""

    def draw(rng: np.random.Generator) -> Task:
        cells = np.full((3 * rooms - 1, 3 * rooms - 1), "#")
        path, seen = [(0, 0)], {(0, 0)}
        while path:
            row, column = path[-1]
            around = [(row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)]
            fresh = [room for room in around if 0 <= min(room) <= max(room) < rooms]
            if not (fresh := [room for room in fresh if room not in seen]):
                path.pop()
                continue
            path.append(fresh[rng.integers(len(fresh))])
            seen.add(path[-1])
            (top, bottom), (left, right) = np.sort(np.transpose(path[-2:])) * 3
            cells[top : bottom + 2, left : right + 2] = "."
        cells[:2, -2:], cells[-1, 0] = "g", "S"
        deadline = int(1.3 * _distance(cells, "S", "g")) + 2
        return _task(f"maze-{seed}", cells, 0.9, f"F[0,{deadline}] G[0,2] g")

    return _feasible(draw, [0, seed])


def field(seed: int, side: int = 48) -> Task:
    """Two far targets in order, across a slippery field that is about a fifth hazards."""

    def draw(rng: np.random.Generator) -> Task:
        cells = np.full((side, side), ".")
        for row, column in rng.integers(2, side - 5, (side**2 // 42, 2)):
            cells[row : row + 3, column : column + 3] = "h"
        cells[-1, 0] = "S"
        cells[rng.integers(2), rng.integers(side // 4)] = "a"
        cells[rng.integers(side // 2), -1] = "b"
        half = 4 * side // 3
        formula = f"F[0,{half}] a and F[{half},{2 * half}] b and G[0,{2 * half}] not h"
        return _task(f"field-{seed}", cells, 0.8, formula)

    return _feasible(draw, [1, seed], _THRESHOLDS[2:])


def hall(side: int, deadline: int | None = None) -> Task:
    """An open square with a goal in the far corner, and a hazard with gaps across the middle."""
    cells = np.full((side, side), ".")
    cells[side // 2, ~np.isin(np.arange(side) % 8, (3, 4))] = "h"
    cells[:2, -2:], cells[-1, 0] = "g", "S"
    deadline = deadline or 3 * side // 2
    formula = f"F[0,{deadline}] G[0,3] g and G[0,{deadline + 3}] not h"
    return _task(f"hall{side}", cells, 0.93, formula).overridden(0.9, None)


# From the steps allowed between two marked cells to the formulas. `h` marks a few cells.
_MISSIONS: dict[str, Callable[[Distance], list[str]]] = {
    "stay": lambda d: [f"F[0,{d('S', 'a')}] G[0,2] a"],
    "avoid": lambda d: [f"not h U[0,{d('S', 'a') + 1}] a"],
    "key": lambda d: [f"(not b U[0,{d('S', 'a')}] a) and F[0,{d('S', 'a') + d('a', 'b')}] b"],
    "sequence": lambda d: [
        f"F[0,{d('S', 'a')}] (a and F[0,{d('a', 'b')}] (b and F[0,{d('b', 'c')}] c))"
    ],
    "patrol": lambda d: [f"G[0,8] (F[0,{2 * d('a', 'b')}] a and F[0,{2 * d('a', 'b')}] b)"],
    "recharge": lambda d: [
        f"G[0,10] F[0,{max(d('S', 'c'), 2 * d('a', 'c') - 1)}] c and "
        f"F[0,{d('S', 'c') + d('c', 'a')}] G[0,1] a"
    ],
    "response": lambda d: [
        f"G[0,{d('S', 'a') + 2}] (h -> F[0,4] b) and F[0,{d('S', 'a') + 2}] G[0,3] a"
    ],
    "windows": lambda d: [
        f"G[{(first := d('S', 'a'))},{first + 2}] a and "
        f"F[{first + 1 + d('a', 'b')},{first + 3 + d('a', 'b')}] b"
    ],
    "tradeoff": lambda d: [f"F[0,{d('S', 'a')}] a", f"G[0,{d('S', 'a')}] not h"],
    "either": lambda d: [
        f"(F[0,{d('S', 'a')}] G[0,1] a or F[0,{d('S', 'b')}] G[0,1] b) and G[0,{d('S', 'a')}] not h"
    ],
}


def small(seed: int) -> Task:
    """A map of 20 to 54 cells. Ten seeds in a row give ten kinds of mission."""
    kind = list(_MISSIONS)[seed % len(_MISSIONS)]

    def draw(rng: np.random.Generator) -> Task | None:
        cells = np.full((rng.integers(4, 7), rng.integers(5, 10)), ".")
        marks = [*"Sabc", *"h" * (cells.size // 8), *"#" * rng.integers(cells.size // 7)]
        cells.ravel()[rng.permutation(cells.size)[: len(marks)]] = marks
        far = [_distance(cells, "S", mark) for mark in "abc"]
        if min(far[:2]) < 3 or max(far) == _NO_PATH:
            return None
        slack = int(rng.integers(1, 4))
        formulas = _MISSIONS[kind](lambda start, end: _distance(cells, start, end) + slack)
        return _task(f"{kind}-{seed}", cells, float(rng.choice([0.85, 0.9, 0.93])), *formulas)

    return _feasible(draw, [2, seed])


KINDS: dict[str, Callable[[int], Task]] = {"maze": maze, "field": field, "small": small}


def _task(name: str, cells: np.ndarray, move_probability: float, *formulas: str) -> Task:
    constraints: list[dict[str, Any]] = [{"formula": text, "threshold": 0} for text in formulas]
    text = "\n".join(map("".join, cells))
    return Task(name, constraints, map=text, move_probability=move_probability)


def _distance(cells: np.ndarray, start: str, end: str) -> int:
    """The fewest moves from one mark to another."""
    reached = cells == start
    for moves in range(cells.size):
        if (reached & (cells == end)).any():
            return moves
        reached = ndimage.binary_dilation(reached, np.ones((3, 3)), mask=cells != "#")
    return _NO_PATH


def _feasible(
    draw: Callable[[np.random.Generator], Task | None],
    seed: list[int],
    thresholds: tuple[float, ...] = _THRESHOLDS,
) -> Task:
    """The first task drawn that can meet one of the thresholds, with the highest that it can."""
    rng = np.random.default_rng(seed)
    while True:
        if (task := draw(rng)) is None:
            continue
        product = Product.of(*Problem(make_env(task)).known_model())
        pool = Pool[np.ndarray]()
        for threshold in thresholds:
            limits = np.full(len(task.constraints), 1 - threshold - _HEADROOM)
            if pool.optimise(product.best_response, limits, tolerance=1e-2).feasible:
                constraints = [{**one, "threshold": threshold} for one in task.constraints]
                return dataclasses.replace(task, constraints=constraints)
