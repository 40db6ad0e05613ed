"""How a batch of episodes explores: by an optimistic plan, or by scouting the frontier."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.tabular.backups import Sweep
from stl_gym.agents.tabular.lesson import Lesson
from stl_gym.agents.tabular.memory import Memory
from stl_gym.agents.tabular.reuse import EVERYWHERE
from stl_gym.logic.automaton import Automaton
from stl_gym.sampling.simulator import Simulator

# Each action is to be tried this times the root of the mean number of tries. That share of the
# steps shrinks to nothing, yet no action is written off for bad luck.
_COVERAGE = 0.5
_SEARCH_COVERAGE = 0.25  # Times the mean itself, while no way to succeed is known.
# While searching, this share of the batches goes to the least tried actions in reach, however far.
# The others make up for first tries that slipped.
_DEEPEST_FIRST = 0.75
_STEPS_PER_TRY = 3  # What a scout needs for each try that is lacking, with the way there.
_MOST_SCOUTS = 0.5  # Once there is a way to succeed, the plan gets at least the other half.
_PAIRS_PER_STEP = 400  # The atlas is searched again when that costs about as much as the steps.
# The dual player hovers at the price where giving up ties, and giving up teaches nothing.
_EAGERNESS = 1.15
# Random moves, for each episode and at most for each step. They show if the time matters.
_RANDOM_MOVES, _MOST_RANDOM = 0.2, 0.05


def hopeless(automaton: Automaton) -> np.ndarray:
    """[node, formula]: whether no sequence of the known letters makes the formula hold."""
    ends = automaton.verdicts > 0
    layers = [ends[:0]]
    for successors in reversed(automaton.successors):
        layers.append(np.concatenate([ends, layers[-1]])[successors].all(axis=1))
    return np.concatenate(layers[::-1])


class Explorer:
    """Acts for one batch of episodes, whose moves the memory is recording.

    A copy follows the optimistic plan while the automaton says that its mission can still succeed.
    Otherwise it scouts, as a share of the copies do from the start: it heads for the nearest
    action that was tried too rarely, if there is time to get there.
    """

    def __init__(
        self, simulator: Simulator, memory: Memory, lesson: Lesson, prices: np.ndarray, steps: float
    ) -> None:
        self._simulator, self._memory, self._lesson = simulator, memory, lesson
        lost = hopeless(lesson.automaton)
        self._lost = np.asarray(lost.any(axis=1))
        searching = bool(lost[lesson.starts[0]].all(axis=0).any())
        self._plan = Sweep(
            lesson,
            np.r_[prices[0], _EAGERNESS * prices[1:]],
            lesson.reachable,
            optimistic=True,
            lured=searching or lesson.reuse != EVERYWHERE,
        )
        tries = memory.atlas.tries
        mean = memory.steps / tries.size
        wanted = int(max(_COVERAGE * mean**0.5, searching * _SEARCH_COVERAGE * mean, 1))
        self._enough = 1 if searching and simulator.rng.random() < _DEEPEST_FIRST else wanted
        self._search()
        while not self._has_frontier and self._enough < wanted:
            self._enough = min(2 * self._enough, wanted)
            self._search()
        # A state that was never left may be one where episodes end.
        lacking = np.maximum(self._enough - tries[tries.any(axis=1)], 0).sum()
        self._scouts, self._luck = min(_STEPS_PER_TRY * lacking / steps, _MOST_SCOUTS), 0.0

    def _search(self) -> None:
        self._distances = self._memory.atlas.distances(self._enough)
        self._searched = self._memory.steps
        nearest = self._distances[self._lesson.starts[1]].min()
        self._has_frontier = nearest < self._simulator.longest

    def __call__(self, observations: Any, time: int) -> np.ndarray:
        simulator, memory, lesson = self._simulator, self._memory, self._lesson
        inner, clocks = simulator.layout.decode(observations)
        entries = lesson.entries.find(inner, memory.clock_rows(clocks, time))
        nodes, states = np.divmod(entries, lesson.entries.state_count)
        sites = np.where(entries < 0, -1, lesson.sites(nodes, states))
        rng, count = simulator.rng, len(entries)
        actions, planned = np.zeros(count, np.int64), sites >= 0
        random = rng.random(count) < min(_RANDOM_MOVES / simulator.longest, _MOST_RANDOM)
        unguided = ~planned
        if self._has_frontier:
            if time == 0:
                self._luck = rng.random()
            sent = np.arange(count) + self._luck < self._scouts * count
            scouts = np.flatnonzero(unguided | sent | self._lost[nodes])
            guided, headings = self._scout(inner[scouts], time)
            actions[scouts[guided]] = headings
            planned[scouts[guided]] = unguided[scouts[guided]] = False
        if planned.any():
            actions[planned] = self._plan.take(time, nodes[planned], sites[planned])
        if (random := random | unguided).any():
            actions[random] = rng.integers(memory.action_count, size=random.sum())
        return actions + getattr(simulator.action_space, "start", 0)

    def _scout(self, inner: np.ndarray, time: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of these copies can reach the frontier in time, and their actions."""
        if not len(inner):
            return np.zeros(0, bool), np.zeros(0, np.int64)
        memory, simulator, atlas = self._memory, self._simulator, self._memory.atlas
        if memory.steps - self._searched >= atlas.tries.size / _PAIRS_PER_STEP:
            self._search()
        states, distances = memory.states.find(inner), self._distances
        # A state that is newer than the search is on the frontier.
        near = distances.take(states, mode="clip") < simulator.longest - time
        guided = (states >= 0) & (near | (states >= len(distances)))
        return guided, atlas.toward_frontier(states[guided], distances, self._enough, simulator.rng)
