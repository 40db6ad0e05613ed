"""Counterfactual experience: a stored move, as it would have gone at another time and flags.

The idea is from the reward machines of Toro Icarte and others (2022).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep import clock_steps
from stl_gym.agents.deep.experience import Moves, read_letters
from stl_gym.logic.mission import Mission

_WALKERS, _MOST_CLOCKS = 256, 200_000
_DECIDED_SHARE = 0.15  # Little is left to learn once every verdict is known.


class Relabeller:
    """`across_times` needs inner dynamics that are the same at all times.

    `first_time` is 1 if a signal has no value at reset, since the flags of time 0 then differ.
    """

    def __init__(self, mission: Mission, across_times: bool, first_time: int) -> None:
        self._mission, self._monitor, self._across_times = mission, mission.monitor, across_times
        self._first_time = first_time
        self._alphabet: list[Any] = []
        self._clocks = np.zeros((0, 0, 0), np.int64)

    def __call__(self, moves: Moves, rng: np.random.Generator) -> Moves:
        """The moves with other clocks, and the violations and ends that go with those."""
        mission, count = self._mission, len(moves.done)
        signals = np.vstack([moves.before.signals, moves.after.signals])
        alphabet, numbers = read_letters(self._monitor, signals)
        if sorted(alphabet) != self._alphabet:
            self._alphabet = sorted(alphabet)
            self._clocks = self._walk()
        left, right = np.array(alphabet, bool)[numbers].reshape(2, count, -1)
        times = rng.integers(self._first_time, mission.horizon, size=count)
        times = times if self._across_times else moves.before.clocks[:, 0]
        earlier = self._clocks[times, rng.integers(self._clocks.shape[1], size=count)]
        before = clock_steps.advance(
            self._mission, earlier, left
        )  # So that the flags fit what the state shows.
        after = clock_steps.advance(self._mission, before, right)
        failed = clock_steps.failures(mission, after, right, moves.ended)
        fresh = failed & ~(clock_steps.verdicts(self._mission, before)[0] * (times > 0))
        return moves._replace(
            before=moves.before._replace(clocks=before),
            after=moves.after._replace(clocks=after),
            costs=np.column_stack([moves.costs[:, 0], mission.costs(fresh)]),
            done=moves.ended | (times + 1 == mission.horizon),
        )

    def _walk(self) -> np.ndarray:
        """[time, walker]: clocks that are about to read that time, from runs of random letters.

        Most walkers that reach a verdict take over from one that has not, so that rare
        successes are as common here as early failures.
        """
        horizon, rng = self._mission.horizon, np.random.default_rng(0)
        count = int(np.clip(_MOST_CLOCKS // horizon, 8, _WALKERS))
        alphabet = np.array(self._alphabet, bool)
        letters = rng.integers(len(alphabet), size=count)
        changes = float(max(horizon / 4, 2)) ** -rng.uniform(0.3, 1, count)
        layers = [np.tile([-1, *self._monitor.start.flags], (count, 1))]
        for _ in range(horizon - 1):
            fresh = rng.integers(len(alphabet), size=count)
            letters = np.where(rng.random(count) < changes, fresh, letters)
            clocks = clock_steps.advance(self._mission, layers[-1], alphabet[letters])
            failed, held = clock_steps.verdicts(self._mission, clocks)
            over = (failed != 0) | (held == self._mission.everything)
            replaced = over & (np.arange(count) >= _DECIDED_SHARE * count) & (not over.all())
            donors = rng.choice(np.flatnonzero(~over | over.all()), replaced.sum())
            clocks[replaced], letters[replaced] = clocks[donors], letters[donors]
            layers.append(clocks)
        return np.array(layers)
