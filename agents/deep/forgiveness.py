"""On long missions, a small charge for each step that breaks an "always", for one large one.

A single penalty worth a whole episode drowns the rewards of a critic that looks a hundred steps
ahead, and after it the rest of the episode teaches nothing about the formula. This changes only
what a learner trains on: estimates and verdicts are those of the mission.
"""

from __future__ import annotations

import numpy as np

from stl_gym.agents.deep import clock_steps
from stl_gym.agents.deep.experience import Moves, Situations, read_letters
from stl_gym.logic.mission import Mission

LONG_HORIZON = 150
_WHOLE_PENALTY = 0.1  # Breaking the formula for this share of an episode costs the multiplier.


class Forgiveness:
    def __init__(self, mission: Mission) -> None:
        self._mission, monitor = mission, mission.monitor
        self._share = 1 / (_WHOLE_PENALTY * mission.horizon)
        finals = [1 + i for i, name in enumerate(monitor.flag_names) if name.startswith("fin")]
        broken = np.tile([0, *monitor.start.flags], (len(finals), 1))
        broken[np.arange(len(finals)), finals] = 0
        fatal = clock_steps.verdicts(mission, broken)[0] != 0
        self._fatal = np.array(finals, int)[fatal]
        self.applies = bool(fatal.any())
        self.leaves_goals = not fatal.all()
        """Whether some part of the mission has to be reached, rather than kept."""

    def __call__(self, moves: Moves) -> Moves:
        """The moves as if no "always" had been broken before, and with the small charges."""
        mission, before = self._mission, self._pardoned(moves.before)
        alphabet, numbers = read_letters(mission.monitor, moves.after.signals)
        letters = np.array(alphabet, bool)[numbers]
        clocks = clock_steps.advance(mission, before.clocks, letters)
        after = self._pardoned(moves.after._replace(clocks=clocks))
        known = clock_steps.verdicts(mission, before.clocks)[0]
        lasting = clock_steps.failures(mission, after.clocks, letters, moves.ended) & ~known
        passing = clock_steps.verdicts(mission, clocks)[0] & ~known & ~lasting
        charges = mission.costs(lasting) + self._share * mission.costs(passing)
        costs = np.column_stack([moves.costs[:, 0], charges])
        return moves._replace(before=before, after=after, costs=costs)

    def _pardoned(self, situations: Situations) -> Situations:
        clocks = situations.clocks.copy()
        clocks[:, self._fatal] = np.maximum(clocks[:, self._fatal], 1)
        return situations._replace(clocks=clocks)
