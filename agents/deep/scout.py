"""Looks at an environment before a network trains, and guides the training with what it saw."""

from __future__ import annotations

from typing import Any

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
from stl_gym.support.row_index import RowIndex

SURVEY_SHARE = 0.12  # Of the oracle's steps.
_MOST_WANDERING, _FIRST_LOOK = 30_000, 3000  # Enough to fit a motion, and to see rows repeat.
_MOST_ENTRIES = 50_000_000  # Of the surveyed observations, so that pictures stay within memory.
_TABLE_SHARE = 0.1  # Of each later round, to mend the table where the new multipliers lead.
_NEAR_START = 50  # Steps.
_WIDEST_TABLE_ROW = 1024
_REPEATING = 0.2  # Real-valued observations get a table if at most this share is distinct.


class Scout:
    """Picks the best guide that the environment allows, if `guided`.

    Attributes:
        survey: the moves of random wandering.
    """

    def __init__(self, simulator: Simulator, guided: bool) -> None:
        self._simulator = simulator
        self._guided = guided and simulator.mission is not None
        self.survey = Experience(simulator)
        self.guide: Guide | None = None
        self.forgiveness: Forgiveness | None = None
        self.errands: Errands | None = None
        self._table: TableGuide | None = None

    def look(self, steps: int, multipliers: np.ndarray, trained: Policy | None) -> None:
        """Spend at most `steps`. A `trained` policy shows where wandering would never get."""
        simulator, end = self._simulator, self._simulator.steps + steps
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
        simulator, inner = self._simulator, self._simulator.layout.inner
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
        simulator = self._simulator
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
    def trains_in_spells(self) -> bool:
        """Rewards that come step by step can be learned from parts of long episodes."""
        return bool(self.forgiveness or self.errands) and self._simulator.longest > LONG_HORIZON

    @property
    def near_start(self) -> Moves:
        """The surveyed moves that are like a learner's. Long wandering ends far off, or toppled."""
        moves = self.survey.moves
        early = moves.before.clocks[:, 0] < _NEAR_START if self.trains_in_spells else slice(None)
        return moves.only(early)

    def potential(self, multipliers: np.ndarray, round_steps: int) -> Potential | None:
        """The guide's plan. A table first takes its share of the round's steps."""
        if self._table:
            self._table.explore(multipliers, int(_TABLE_SHARE * round_steps))
        return self.guide.potential(multipliers) if self.guide else None

    def relabeller(self) -> Relabeller | None:
        """As far as the moves seen allow replaying one at other flags and times."""
        simulator, stationary = self._simulator, self._simulator.stationary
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
            self._table = TableGuide(self._simulator)
            self._table.usable = state["table"][0]
            self._table.learner.restore(state["table"][1])
        self._choose_guide()
