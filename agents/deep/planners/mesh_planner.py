"""The planner for a few continuous coordinates: backward induction on a mesh of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.deep.experience import Situations
from stl_gym.agents.deep.planners.mesh import Mesh
from stl_gym.agents.deep.planners.mesh_backup import back_up
from stl_gym.agents.deep.planners.potential import Potential
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor_table import START, MonitorTable

_MOST_CLOCKS = 300_000  # More take many seconds to enumerate, and leave no room for a mesh.
# Plans are kept, and made for multipliers rounded to powers of a step. Large ones take seconds.
_PRICE_STEP, _LARGE_PRICE_STEP, _LARGE_PLAN = 1.1, 1.25, 1_000_000
_KEPT_PLANS = 5


def small_automaton(mission: Mission, alphabet: Sequence[Any]) -> Automaton | None:
    """The automaton, unless the monitor has too many states to plan through."""
    table, letters = MonitorTable(mission, alphabet), np.arange(len(alphabet))
    layer = np.array([START])
    for _ in range(mission.horizon + 1):
        if len(table.clocks) + len(layer) * len(letters) > _MOST_CLOCKS:
            return None
        layer = np.unique(table.advance(layer[:, None], letters))
    return Automaton(mission, alphabet)


class Motion(NamedTuple):
    """What a mesh is planned with."""

    effects: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """From places to where each action leads on average [place, action, axis], and its cost."""
    noise: np.ndarray
    """The covariance of the coordinates."""
    symbols: np.ndarray
    """[symbol, point]: the share of the point's cell that shows the automaton's symbol."""
    lattice: tuple[int, int]
    """The levels and the axes of the actions. Discrete ones have (0, 1)."""
    action: Callable[[np.ndarray], np.ndarray]
    """From places on the lattice to the environment's actions."""


class _Plan(NamedTuple):
    values: np.ndarray
    """[node, point]: the least priced cost."""
    ahead: np.ndarray
    """[node, point]: the same for a move from the node that aims at the point."""
    first: np.ndarray
    """[node, part, point]: at time 0, the priced cost and then the violations."""


class MeshPlanner:
    """`axes` are the observation's entries that the mesh covers.

    A `rough` planner on a coarser mesh makes the plans that need no precision. If this mesh
    `is_coarse` already, that one would not even find the multipliers.
    """

    name, knows_dynamics = "observation mesh", True

    def __init__(
        self,
        mission: Mission,
        automaton: Automaton,
        mesh: Mesh,
        motion: Motion,
        axes: np.ndarray,
        starts: Situations,
        rough: MeshPlanner | None,
        is_coarse: bool,
    ) -> None:
        self._mission, self._automaton, self._mesh, self._axes = mission, automaton, mesh, axes
        self._motion, self._effects = motion, self._effects_at(mesh.points(), motion)
        self._starts, self._rough, self._is_coarse = starts, rough, is_coarse
        self._plans: dict[bytes, _Plan] = {}

    def _place(self, situations: Situations) -> np.ndarray:
        return situations.inner[:, self._axes]

    def explore(self, multipliers: np.ndarray, steps: int) -> None:
        """The survey was enough."""

    def _effects_at(self, places: np.ndarray, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
        targets, costs = motion.effects(places)
        return self._mesh.in_cells(targets), costs.astype(np.float32)

    def _back_up(
        self, targets: np.ndarray, costs: np.ndarray, ahead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values [node, part, place], and the best actions [node, place, axis]."""
        levels, axes = self._motion.lattice
        now = np.empty((*ahead.shape[:2], len(costs)), np.float32)
        best = np.zeros((len(ahead), len(costs), axes), np.float32)
        back_up(targets, costs, self._mesh.shape, levels, ahead, now, best)
        return now, best

    def forecast(self, multipliers: np.ndarray) -> np.ndarray:
        if self._rough and not (self._is_coarse and multipliers.any()):
            return self._rough.forecast(multipliers)
        rounded, plan = self._plan_near(multipliers)
        clocks = self._automaton.clocks.find(self._starts.clocks)
        nodes = self._automaton.node_of_clock[clocks] * (clocks >= 0)
        points, weights = self._mesh.corners(self._place(self._starts))
        priced, *violations = np.einsum(
            "np,npk->k", weights, plan.first[nodes[:, None], :, points]
        ) / len(nodes)
        return np.array([priced - rounded @ violations, *violations], float)

    def potential(self, multipliers: np.ndarray) -> Potential:
        if self._rough and not multipliers.any():
            return self._rough.potential(multipliers)
        (rounded, plan), action = self._plan_near(multipliers), self._motion.action

        def values(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            places = self._place(situations)
            points, weights = self._mesh.corners(np.nan_to_num(places))
            found = (plan.values[nodes[:, None], points] * weights).sum(axis=1)
            return np.where(np.isnan(places).any(axis=1), np.nan, found)

        def actions(nodes: np.ndarray, situations: Situations) -> np.ndarray:
            """Chosen at the place itself: a blend of the points' actions suits none of them."""
            targets, costs = self._effects_at(np.nan_to_num(self._place(situations)), self._motion)
            best = np.empty((len(nodes), self._motion.lattice[1]), np.float32)
            for node in np.unique(nodes):
                here, ahead = nodes == node, plan.ahead[node][None, None]
                best[here] = self._back_up(targets[here], costs[here], ahead)[1][0]
            return action(best)

        nodes = self._automaton.clocks, self._automaton.node_of_clock
        return Potential(self._mission, rounded, *nodes, values, actions, True)

    def _plan_near(self, multipliers: np.ndarray) -> tuple[np.ndarray, _Plan]:
        large = len(self._automaton) * self._mesh.shape.prod() > _LARGE_PLAN
        step = _LARGE_PRICE_STEP if large else _PRICE_STEP
        with np.errstate(divide="ignore"):
            rounded = step ** np.round(np.log(multipliers) / np.log(step))
        plan = self._plans.pop(rounded.tobytes(), None) or self._plan(rounded)
        self._plans = dict([*self._plans.items(), (rounded.tobytes(), plan)][-_KEPT_PLANS:])
        return rounded, plan

    def _plan(self, multipliers: np.ndarray) -> _Plan:
        automaton, motion, points = self._automaton, self._motion, self._motion.symbols.shape[1]
        verdicts = np.column_stack([automaton.verdicts @ multipliers, automaton.verdicts])
        rows = ends = np.repeat(verdicts[..., None], points, 2).astype(np.float32)
        targets, costs = self._effects
        values, ahead = np.zeros((2, len(automaton), points), np.float32)
        shown = np.flatnonzero(motion.symbols.any(axis=1))
        for time in reversed(range(automaton.horizon)):
            successors, layer = (
                automaton.successors[time],
                slice(*automaton.offsets[time : time + 2]),
            )
            arriving: Any = sum(motion.symbols[i] * rows[successors[:, i]] for i in shown)
            arriving = self._mesh.expected(arriving, motion.noise)
            now = self._back_up(targets, costs, arriving)[0]
            values[layer], ahead[layer] = now[:, 0], arriving[:, 0]
            rows = np.concatenate([ends, now])
        return _Plan(values, ahead, now)
