"""On long missions, a small charge for each step that breaks an "always", for one large one.

A single penalty worth a whole episode drowns the rewards of a critic that looks a hundred steps
ahead, and after it the rest of the episode teaches nothing about the formula. Near misses pay a
part of the charge, so that the critic finds the edge without having to cross it. This changes only
what a learner trains on: estimates and verdicts are those of the mission.
"""

from __future__ import annotations

import contextlib

import numpy as np

from stl_gym.agents.deep import clock_steps
from stl_gym.agents.deep.experience import Moves, Situations, letters_of, signal_steps
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission

LONG_HORIZON, LONG_SIGHT = 150, 100  # Beyond the first, an undiscounted critic no longer converges.
_WHOLE_PENALTY = 0.1  # Breaking the formula for this share of an episode costs the multiplier.
# Near misses: their distances as shares of a signal's typical step, and their parts of the charge.
_DISTANCES, _PARTS = 0.1 * np.arange(1, 6), 0.25 ** np.arange(1, 6)


class Forgiveness:
    """`surveyed` moves say how far a signal goes in a step."""

    def __init__(self, mission: Mission, surveyed: Moves | None = None) -> None:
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
        steps = signal_steps(surveyed) if surveyed else np.zeros(len(monitor.signals))
        signs = (-1) ** np.arange(len(steps))
        directions = np.unique([steps, -steps, signs * steps, -signs * steps], axis=0)
        self._offsets = np.concatenate(np.multiply.outer(_DISTANCES, directions))
        self._parts = np.repeat(_PARTS, len(directions))

    def __call__(self, moves: Moves) -> Moves:
        """The moves as if no "always" had been broken before, and with the small charges."""
        mission, before = self._mission, self._pardoned(moves.before)
        letters = letters_of(mission.monitor, moves.after.signals)
        clocks = clock_steps.advance(mission, before.clocks, letters)
        after = self._pardoned(moves.after._replace(clocks=clocks))
        known = clock_steps.verdicts(mission, before.clocks)[0]
        lasting = clock_steps.failures(mission, after.clocks, letters, moves.ended) & ~known
        passing = mission.costs(clock_steps.verdicts(mission, clocks)[0])
        with contextlib.suppress(InputError):  # The formula's arithmetic may fail on nearby values.
            passing = np.maximum(passing, self._near_misses(before.clocks, after.signals, letters))
        charges = mission.costs(lasting) + self._share * passing * mission.costs(~known & ~lasting)
        costs = np.column_stack([moves.costs[:, 0], charges])
        return moves._replace(before=before, after=after, costs=costs)

    def _near_misses(
        self, clocks: np.ndarray, signals: np.ndarray, letters: np.ndarray
    ) -> np.ndarray:
        """[move, formula]: the part of the charge for the nearest signals that would break it."""
        mission, parts = self._mission, np.zeros((len(clocks), self._mission.count))
        nearby = letters_of(mission.monitor, np.concatenate(signals + self._offsets[:, None]))
        nearby = nearby.reshape(len(self._offsets), *letters.shape)
        offsets, moves = np.nonzero((nearby != letters).any(axis=2))
        if len(moves):
            after = clock_steps.advance(mission, clocks[moves], nearby[offsets, moves])
            failed = mission.costs(clock_steps.verdicts(mission, after)[0])
            np.maximum.at(parts, moves, self._parts[offsets, None] * failed)
        return parts

    def _pardoned(self, situations: Situations) -> Situations:
        clocks = situations.clocks.copy()
        clocks[:, self._fatal] = np.maximum(clocks[:, self._fatal], 1)
        return situations._replace(clocks=clocks)
