"""Random missions in the plane, for trying learners on tasks that they were not tuned on.

`random_plane(seed)` is a `Task`: pass it to `gym.make("STLGrid-v0", task=...)`. To list some with
their optima: python -m stl_gym.benchmarks.figures.random_planes --first 0 --count 10
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import typer

from stl_gym.envs.core.task import Task
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.exact.mesh.product import MeshProduct
from stl_gym.exact.mesh.resolution import choose_resolution
from stl_gym.exact.mesh.solver import MeshOptimum
from stl_gym.exact.solver import solve

_THRESHOLDS = (0.8, 0.85, 0.9, 0.95)
_HORIZONS = range(14, 41)
_SPARE = 0.03  # Each threshold could be this much higher, so no mission is on the edge.
_LEAST_COST, _LEAST_MULTIPLIER = 1.5, 0.3  # Or resting would nearly do, or a constraint be idle.
# Drafts are checked roughly, since most are thrown away. The spacing is in deviations of the noise.
_CHECK_SPACING, _CHECK_TOLERANCE = 1.5, 0.002
_REFINEMENT = 1.5


class _Crowded(Exception):
    """A region does not fit where it was drawn."""


class _Draft:
    """A room, a start, and regions that overlap neither it nor each other."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.size = rng, rng.integers(8, 13, 2)
        self.start = self.rng.uniform(1, self.size - 1).round(1)
        start: Any = self.start.tolist()
        if rng.random() < 0.3:
            start = {name: _around(at, 0.5) for name, at in zip("xy", start, strict=True)}
        noise = float(rng.choice([0.1, 0.15, 0.2]))
        self.plane = {"robot": "point", "size": self.size.tolist(), "start": start, "noise": noise}
        self.regions: dict[str, Any] = {}
        self._taken = [(self.start, 0.7)]
        self._pace = rng.uniform(0.45, 0.7)

    def goal(self, name: str, origin: np.ndarray, nearest: float, farthest: float) -> np.ndarray:
        angle, radius = self.rng.uniform(0, math.tau), self.rng.uniform(0.8, 1.3)
        way = self.rng.uniform(nearest, farthest) * np.array([math.cos(angle), math.sin(angle)])
        return self._place(name, origin + way, radius)

    def hazard(self, name: str, origin: np.ndarray, goal: np.ndarray) -> None:
        """A region across the straight way."""
        middle = origin + self.rng.uniform(0.4, 0.6) * (goal - origin)
        self._place(name, middle + self.rng.uniform(-0.5, 0.5, 2), self.rng.uniform(1, 2))

    def _place(self, name: str, centre: np.ndarray, radius: float) -> np.ndarray:
        centre, radius = centre.round(1), round(radius, 1)
        apart = all(math.dist(centre, at) > 1.2 * (radius + other) for at, other in self._taken)
        if not apart or (centre < radius).any() or (centre > self.size - radius).any():
            raise _Crowded
        self._taken.append((centre, radius))
        halves = radius * self.rng.uniform(0.8, 1.1, 2)
        box = {axis: _around(at, half) for axis, at, half in zip("xy", centre, halves, strict=True)}
        disc = {"centre": centre.tolist(), "radius": radius}
        self.regions[name] = box if self.rng.random() < 0.5 else disc
        return centre

    def steps(self, *places: np.ndarray) -> int:
        """The time allowed for visiting the places in turn."""
        return math.ceil(sum(map(math.dist, places, places[1:])) / self._pace)

    def whole(self, least: int, most: int) -> int:
        return int(self.rng.integers(least, most + 1))


def _around(middle: float, half: float) -> list[float]:
    return [round(float(middle - half), 1), round(float(middle + half), 1)]


def _stay(draft: _Draft) -> list[str]:
    goal = draft.goal("g", draft.start, 5, 10)
    return [f"F[0,{draft.steps(draft.start, goal)}] G[0,{draft.whole(2, 6)}] g"]


def _round_a_hazard(draft: _Draft) -> int:
    goal = draft.goal("g", draft.start, 6, 10)
    draft.hazard("h", draft.start, goal)
    return draft.steps(draft.start, goal) + 2


def _detour(draft: _Draft) -> list[str]:
    end = _round_a_hazard(draft)
    return [f"F[0,{end}] g and G[0,{end}] not h"]


def _tradeoff(draft: _Draft) -> list[str]:
    end = _round_a_hazard(draft)
    return [f"F[0,{end}] g", f"G[0,{end}] not h"]


def _momentum(draft: _Draft) -> list[str]:
    if draft.size.prod() > 90:  # Its mesh has four dimensions.
        raise _Crowded
    draft.plane |= {"robot": "momentum", "noise": 0.15, "acceleration": draft.whole(4, 6) / 10}
    arrival = _round_a_hazard(draft) - 2
    end = arrival + draft.whole(2, 4)
    return [f"G[{arrival},{end}] g and G[0,{end}] not h"]


def _order(draft: _Draft) -> list[str]:
    key = draft.goal("key", draft.start, 4, 7)
    door = draft.goal("door", draft.start, 3, 6)
    first, end = draft.steps(draft.start, key), draft.steps(draft.start, key, door)
    return [f"(not door U[0,{first}] key) and F[0,{end}] door"]


def _patrol(draft: _Draft) -> list[str]:
    a = draft.goal("a", draft.start, 2, 4)
    window = min(draft.steps(a, draft.goal("b", a, 3.5, 5)) + 1, 10)
    return [f"G[0,{draft.whole(10, 16)}] (F[0,{window}] a and F[0,{window}] b)"]


def _windows(draft: _Draft) -> list[str]:
    a = draft.goal("a", draft.start, 3, 7)
    b = draft.goal("b", a, 4, 7)
    first, end = draft.steps(draft.start, a), draft.steps(draft.start, a, b)
    return [f"F[{max(first - 3, 0)},{first}] a and G[{end},{end + draft.whole(1, 3)}] b"]


def _choice(draft: _Draft) -> list[str]:
    near, far = draft.goal("a", draft.start, 5, 7), draft.goal("b", draft.start, 6, 9)
    draft.hazard("h", draft.start, near)
    arrival, stay = draft.steps(draft.start, far), draft.whole(1, 3)
    reach = " or ".join(f"F[0,{arrival}] G[0,{stay}] {name}" for name in "ab")
    return [f"({reach}) and G[0,{arrival + stay}] not h"]


def _errand(draft: _Draft) -> list[str]:
    a = draft.goal("a", draft.start, 3, 7)
    b = draft.goal("b", a, 4, 7)
    return [f"F[0,{draft.steps(draft.start, a)}] (a and F[0,{draft.steps(a, b)}] b)"]


def _survey(draft: _Draft) -> list[str]:
    a, b = (draft.goal(name, draft.start, 3, 6) for name in "ab")
    end = draft.steps(draft.start, a, b)
    return [f"F[0,{end}] a and F[0,{end}] b"]


KINDS: dict[str, Callable[[_Draft], list[str]]] = {
    write.__name__.lstrip("_"): write
    for write in (
        *(_stay, _detour, _order, _patrol, _tradeoff),
        *(_momentum, _windows, _choice, _errand, _survey),
    )
}


def random_plane(seed: int) -> Task:
    """A mission that can be met, and in which each constraint binds.

    The kind goes by the seed's last digit, so any ten seeds in a row give one of each.
    """
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    while True:
        draft = _Draft(rng)
        try:
            formulas = KINDS[kind](draft)
        except _Crowded:
            continue
        # The second of two constraints is the looser, or the first would imply it.
        thresholds = float(rng.choice(_THRESHOLDS)), draft.whole(5, 7) / 10
        pairs = zip(formulas, thresholds, strict=False)
        content = {
            "description": f"A random mission of the kind {kind!r}.",
            "plane": draft.plane,
            "regions": draft.regions,
            "constraints": [{"formula": text, "threshold": value} for text, value in pairs],
        }
        task = Task.from_dict(f"random-{kind}-{seed}", content)
        if _is_worthwhile(PlaneEnv(task)):
            return task


def _is_worthwhile(env: PlaneEnv) -> bool:
    if env.horizon not in _HORIZONS:
        return False
    product = MeshProduct(env.plane, env.mission, _CHECK_SPACING * env.plane.noise)
    cost_limits = np.array(env.cost_limits)
    best = MeshOptimum(product, cost_limits, _CHECK_TOLERANCE)
    _, values, feasible, prices = best.mixture
    if not feasible or values[0] < _LEAST_COST or prices[1:].min() < _LEAST_MULTIPLIER:
        return False
    safest = best.respond(np.r_[0.0, prices[1:]])[1]
    return bool((safest[1:] <= cost_limits - _SPARE).all())


def _refined(env: PlaneEnv, multipliers: tuple[float, ...]) -> float:
    """The optimum on a finer mesh than `solve` takes."""
    spacing = choose_resolution(env.plane, env.mission).fine / _REFINEMENT
    hints = [np.r_[1 / factor, multipliers] for factor in (0.95, 1.05)]
    product = MeshProduct(env.plane, env.mission, spacing)
    return MeshOptimum(product, np.array(env.cost_limits), 1e-4, hints).mixture.values[0]


def main(first: int = 0, count: int = 10, refine: bool = False) -> None:
    heads = ["Mission", "Formula", "Threshold", "Optimum", "Error", *["Finer mesh"] * refine]
    print(f"| {' | '.join(heads)} |\n{'| --- ' * len(heads)}|")
    for seed in range(first, first + count):
        task = random_plane(seed)
        env = PlaneEnv(task)
        best = solve(env)
        figures = [best.cost, best.error, *([_refined(env, best.multipliers)] if refine else [])]
        cells = [
            task.name,
            "; ".join(f"`{one['formula']}`" for one in task.constraints),
            "; ".join(map(str, env.thresholds)),
            *(f"{value:.3f}" for value in figures),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
