"""A first look at an environment, before any network is built."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, AidSettings
from stl_gym.agents.deep.experience import Experience, Moves
from stl_gym.agents.deep.planners.fitted_motion import MOST_AXES, mesh_planner
from stl_gym.agents.deep.planners.potential import Planner
from stl_gym.agents.deep.planners.table_planner import TablePlanner
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.sampling.simulator import Actor, Simulator
from stl_gym.support.row_index import RowIndex

SURVEY_SHARE = 0.12  # Of the oracle's steps, at most.
_FIRST_LOOK, _MOST_WANDERING = 3000, 30_000  # Enough to see rows repeat, and to fit a motion.
_NEAR_START = 50  # Steps.
_WIDEST_TABLE_ROW = 1024
_REPEATING = 0.2  # Real-valued observations get a table if at most this share is distinct.
# Independent random actions cancel out and stay near the start. Held ones travel.
_LONGEST_MEAN_HOLD = 40


class Survey:
    """The moves of random wandering, and the planner that they allow, if one is wanted."""

    def __init__(self, simulator: Simulator, allowed: AidSettings) -> None:
        self._simulator, self._plans = simulator, allowed.plan and simulator.mission is not None
        self._is_needed = any(vars(allowed).values())
        self.experience = Experience(simulator)
        self.planner: Planner | None = None
        self.has_plan = False
        """Whether the planner knew the dynamics when the survey ended."""

    @property
    def moves(self) -> Moves | None:
        return self.experience.moves if len(self.experience) else None

    @property
    def near_start(self) -> Moves:
        """The moves that are like a learner's. Long wandering ends far off, or fallen over."""
        moves = self.experience.moves
        if self.has_plan or self._simulator.longest <= LONG_HORIZON:
            return moves
        return moves.only(moves.before.clocks[:, :1].sum(axis=1) < _NEAR_START)

    def look(self, steps: int, multipliers: np.ndarray, trained: Policy | None) -> None:
        """Spend at most `steps`. A `trained` policy shows where wandering would never get."""
        if not self._is_needed:
            return
        simulator, end = self._simulator, self._simulator.steps + steps
        record, first = self.experience.record, min(steps // 4, _FIRST_LOOK)
        with simulator.limited(end):
            simulator.spend(wanderer(simulator), max(first, simulator.wave_steps), record)
            if self._plans and self._suits_a_table():
                self.planner = TablePlanner(simulator)
                self.planner.explore(multipliers, end - simulator.steps)
                self.has_plan = self.planner.knows_dynamics
                return
            actors = [wanderer(simulator), *([simulator.actor(trained)] if trained else [])]
            most = _MOST_WANDERING if self._plans and self._suits_a_mesh() else _FIRST_LOOK
            each = min(end - simulator.steps, most) // len(actors)
            for act in actors:
                simulator.spend(act, each, record)
        self._fit_mesh()

    def _suits_a_table(self) -> bool:
        simulator, inner = self._simulator, self._simulator.layout.inner
        if (
            not isinstance(simulator.action_space, spaces.Discrete)
            or simulator.late_signals
            or simulator.layout.width > _WIDEST_TABLE_ROW
        ):
            return False
        if inner.finite or self.moves is None:
            return inner.finite
        rows = self.moves.after.inner
        return len(RowIndex(rows)) <= _REPEATING * len(rows)

    def _suits_a_mesh(self) -> bool:
        moves = self.moves
        return moves is None or len(np.ptp(moves.after.inner, axis=0).nonzero()[0]) <= MOST_AXES

    def _fit_mesh(self) -> None:
        simulator = self._simulator
        if self._plans and simulator.mission and self.moves:
            self.planner = mesh_planner(simulator.mission, simulator.action_space, self.moves)
            self.has_plan = self.planner is not None

    def state(self) -> dict[str, Any]:
        table = self.planner if isinstance(self.planner, TablePlanner) else None
        learned = table and [table.usable, table.learner.state()]
        return {"survey": self.experience.state(), "table": learned}

    def restore(self, state: dict[str, Any], had_plan: bool) -> None:
        self.experience.restore(state["survey"])
        if not state["table"]:
            self._fit_mesh()
            return
        self.planner = table = TablePlanner(self._simulator)
        self.has_plan = had_plan
        table.usable = state["table"][0]
        table.learner.restore(state["table"][1])


def wanderer(simulator: Simulator) -> Actor:
    """Holds a random action for a random while. Some episodes change it often, and some rarely."""
    uniform, rng = UniformPolicy(simulator.layout, simulator.action_space), simulator.rng
    longest = np.clip(simulator.longest, 1, _LONGEST_MEAN_HOLD)
    held: Any = None
    chances = np.zeros(0)

    def act(observations: Any, time: int, keep: Any = None) -> np.ndarray:
        nonlocal held, chances
        fresh = uniform.act(observations, rng)
        if time == 0:
            held, chances = fresh, longest ** -rng.uniform(0.3, 1, len(fresh))
        # Once some episodes have ended, the others may swap what they hold, which does no harm.
        held, chances = held[: len(fresh)].copy(), chances[: len(fresh)]
        changes = rng.random(len(fresh)) < chances
        held[changes] = fresh[changes]
        return np.asarray(held)

    return act
