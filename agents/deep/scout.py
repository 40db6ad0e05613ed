"""Looks at an environment before a network trains, and guides the training with what it saw."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.errands import Errands
from stl_gym.agents.deep.experience import Experience, Moves
from stl_gym.agents.deep.forgiveness import LONG_HORIZON, Forgiveness
from stl_gym.agents.deep.guides.fitted_motion import depends_on_time, mesh_guide
from stl_gym.agents.deep.guides.imagination import Imagine
from stl_gym.agents.deep.guides.mesh_guide import MeshGuide
from stl_gym.agents.deep.guides.potential import Guide, Potential
from stl_gym.agents.deep.guides.table_guide import TableGuide
from stl_gym.agents.deep.relabelling import Relabeller
from stl_gym.agents.deep.survey import wanderer
from stl_gym.agents.tabular.reuse import EVERYWHERE, NOWHERE
from stl_gym.policies import Policy
from stl_gym.sampling.simulator import Simulator
from stl_gym.support.column_generation import Pool
from stl_gym.support.row_index import RowIndex

SURVEY_SHARE = 0.12  # Of the oracle's steps.
_MOST_WANDERING, _FIRST_LOOK = 30_000, 3000  # Enough to fit a motion, and to see rows repeat.
_MOST_ENTRIES = 50_000_000  # Of the surveyed observations, so that pictures stay within memory.
_TABLE_SHARE = 0.1  # Of each later round, to mend the table where the new multipliers lead.
# The search for the multipliers: its first safe guess as a share of the ceiling, and when it ends.
_SAFE_SHARE, _PRICE_TOLERANCE, _MOST_PLANS, _MOST_IN_ALL = 0.1, 3e-3, 4, 40
_SIGHT_SHARE = 1 / 6  # Of an episode.
_LONG_FIRST_DISCOUNT, _ERRAND_DISCOUNTS = 0.97, (0.9, 0.95)
_NEAR_START, _FIRST_SPELL = 50, 100  # Steps.
_FULL_SPELLS_FROM = 0.4  # As a share of the training.
_WIDEST_TABLE_ROW = 1024
_REPEATING = 0.2  # Real-valued observations get a table if at most this share is distinct.


class PlannedOptimum(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    members: list[np.ndarray]
    """The multipliers for which each plan of the mixture was made."""


class Scout:
    """Picks the best guide that the environment allows, if `guided`.

    Attributes:
        survey: the moves of random wandering.
    """

    def __init__(self, simulator: Simulator, guided: bool) -> None:
        self.simulator = simulator
        self._guided = guided and simulator.mission is not None
        self.survey = Experience(simulator)
        self.guide: Guide | None = None
        self.forgiveness: Forgiveness | None = None
        self.errands: Errands | None = None
        self._table: TableGuide | None = None

    def look(self, steps: int, multipliers: np.ndarray, trained: Policy | None) -> None:
        """Spend at most `steps`. A `trained` policy shows where wandering would never get."""
        simulator, end = self.simulator, self.simulator.steps + steps
        with simulator.limited(end):
            first = min(steps // 4, _FIRST_LOOK)
            simulator.spend(wanderer(simulator), first, self.survey.record)
            if self._guided and self._suits_a_table():
                self._table = TableGuide(simulator)
                self._table.explore(multipliers, end - simulator.steps)
            elif self._guided or trained:
                actors = [wanderer(simulator), *([simulator.actor(trained)] if trained else [])]
                most = min(_MOST_WANDERING, _MOST_ENTRIES // simulator.layout.width)
                each = min(end - simulator.steps, most) // len(actors)
                for act in actors:
                    simulator.spend(act, each, self.survey.record)
        self._choose_guide()

    def _suits_a_table(self) -> bool:
        simulator, inner = self.simulator, self.simulator.layout.inner
        if (
            not isinstance(simulator.action_space, spaces.Discrete)
            or simulator.late_signals
            or simulator.layout.width > _WIDEST_TABLE_ROW
        ):
            return False
        if inner.finite or not len(self.survey):
            return inner.finite
        rows = self.survey.moves.after.inner
        return len(RowIndex(rows)) <= _REPEATING * len(rows)

    def _choose_guide(self) -> None:
        simulator = self.simulator
        self.guide = self._table
        if self._guided and simulator.mission and len(self.survey) and not self._table:
            self.guide = mesh_guide(simulator.mission, simulator.action_space, self.survey.moves)
        mission = simulator.mission
        if self._guided and mission and mission.horizon > LONG_HORIZON and not self.knows_dynamics:
            forgiveness = Forgiveness(mission, self.survey.moves if len(self.survey) else None)
            if forgiveness.applies:
                self.forgiveness = forgiveness
                self.guide = self.guide if forgiveness.leaves_goals else None
        if self._guided and mission and len(self.survey) and not self.guide:
            self.errands = Errands.found(mission, self.survey.moves)

    @property
    def knows_dynamics(self) -> bool:
        return bool(self.guide and self.guide.knows_dynamics)

    @property
    def imagine(self) -> Imagine | None:
        return self.guide.imagine if isinstance(self.guide, MeshGuide) else None

    @property
    def _needs_spells(self) -> bool:
        """Rewards that come step by step can be learned from parts of long episodes."""
        return bool(self.forgiveness or self.errands) and self.simulator.longest > LONG_HORIZON

    @property
    def near_start(self) -> Moves:
        """The surveyed moves that are like a learner's. Long wandering ends far off, or toppled."""
        moves = self.survey.moves
        return moves.only(moves.before.clocks[:, 0] < _NEAR_START) if self._needs_spells else moves

    def longest_spell(self, share_done: float) -> float | None:
        """The steps after which a training episode is cut short, at the latest.

        In whole long episodes a beginner would learn to make do where it has strayed or toppled,
        and all copies would show it the same time at once.
        """
        if not self._needs_spells or self.simulator.lockstep:
            return None
        growth = min(share_done / _FULL_SPELLS_FROM, 1)
        return float(_FIRST_SPELL ** (1 - growth) * (2 * self.simulator.longest) ** growth)

    def discounts(self, shaped: bool) -> tuple[float, float]:
        """The first and the highest. The better the guidance, the less a learner looks ahead."""
        if self.errands:
            return _ERRAND_DISCOUNTS
        if not shaped:
            return _LONG_FIRST_DISCOUNT if self.forgiveness else 1.0, 1.0
        sight = 1.0 if self.knows_dynamics else max(_SIGHT_SHARE * self.simulator.longest, 1.0)
        return 1 - 1 / sight, 1.0

    def planned_optimum(self, ceiling: np.ndarray) -> PlannedOptimum | None:
        """The best mixture of the guide's plans, if it meets the limits below `ceiling`."""
        guide, pool = self.guide, Pool[np.ndarray]()
        if not (guide and guide.knows_dynamics):
            return None

        def respond(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            multipliers = prices[1:] / max(prices[0], (prices[1:] / ceiling).max())
            return multipliers, guide.forecast(multipliers)

        for share in (0, _SAFE_SHARE):
            pool.add(share * ceiling, guide.forecast(share * ceiling))
        cost_limits, most = self.simulator.cost_limits, _MOST_PLANS * len(ceiling) ** 2
        mixture = pool.optimise(respond, cost_limits, _PRICE_TOLERANCE, min(most, _MOST_IN_ALL))
        members = pool.support(mixture.weights)[0]
        return (
            PlannedOptimum(mixture.prices[1:], mixture.values, members)
            if mixture.feasible
            else None
        )

    def potential(self, multipliers: np.ndarray, round_steps: int) -> Potential | None:
        """The guide's plan. A table first takes its share of the round's steps."""
        if self._table:
            self._table.explore(multipliers, int(_TABLE_SHARE * round_steps))
        return self.guide.potential(multipliers) if self.guide else None

    def relabeller(self) -> Relabeller | None:
        """As far as the moves seen allow replaying one at other flags and times."""
        simulator, stationary = self.simulator, self.simulator.stationary
        first_time = int(bool(simulator.late_signals))
        if simulator.mission is None or simulator.mission.horizon <= first_time:
            return None
        if self._table and (reuse := self._table.learner.reuse):
            if reuse == NOWHERE:
                return None
            stationary = reuse == EVERYWHERE
        elif stationary is None:
            stationary = not (len(self.survey) and depends_on_time(self.survey.moves))
        return Relabeller(simulator.mission, stationary, first_time)

    def state(self) -> dict[str, Any]:
        table = self._table and [self._table.usable, self._table.learner.state()]
        return {"survey": self.survey.state(), "table": table}

    def restore(self, state: dict[str, Any]) -> None:
        self.survey.restore(state["survey"])
        if state["table"]:
            self._table = TableGuide(self.simulator)
            self._table.usable = state["table"][0]
            self._table.learner.restore(state["table"][1])
        self._choose_guide()
