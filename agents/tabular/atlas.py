"""A map of the inner states as far as they were tried, which leads to what was not."""

from __future__ import annotations

import numpy as np

from stl_gym.support.compiled import compiled, require_indices
from stl_gym.support.row_index import RowIndex, grown

_FAR = np.iinfo(np.int32).max


@compiled
def _note(
    pairs: np.ndarray,
    targets: np.ndarray,
    links: np.ndarray,
    repeats: np.ndarray,
    link_counts: np.ndarray,
    leads_to: np.ndarray,
    leading_counts: np.ndarray,
) -> None:
    """Count moves that left their state. Ties go to the lower number, so order does not matter."""
    for i, pair in enumerate(pairs):
        link_counts[links[i]] += repeats[i]
        count, most = link_counts[links[i]], leading_counts[pair]
        if count > most or (count == most and targets[i] < leads_to[pair]):
            leads_to[pair], leading_counts[pair] = targets[i], count


@compiled
def _distances(tries: np.ndarray, leads_to: np.ndarray, enough: int) -> np.ndarray:
    """Breadth-first search, backward from the states with an action tried too rarely."""
    states, actions = tries.shape
    distances, queue = np.full(states, _FAR, np.int32), np.empty(states, np.int32)
    queued = 0
    # For each state, a linked list of the pairs that lead to it.
    first_pair, next_pair = np.full(states, -1, np.int32), np.empty(states * actions, np.int32)
    for state in range(states):
        for action in range(actions):
            if tries[state, action] < enough and distances[state]:
                distances[state], queue[queued] = 0, state
                queued += 1
        if distances[state]:
            for action in range(actions):
                target = leads_to[state, action]
                if target >= 0:
                    next_pair[state * actions + action] = first_pair[target]
                    first_pair[target] = state * actions + action
    done = 0
    while done < queued:
        pair = first_pair[queue[done]]
        while pair >= 0:
            source = pair // actions
            if distances[source] == _FAR:
                distances[source], queue[queued] = distances[queue[done]] + 1, source
                queued += 1
            pair = next_pair[pair]
        done += 1
    return distances


@compiled
def _head_out(
    states: np.ndarray,
    luck: np.ndarray,
    tries: np.ndarray,
    leads_to: np.ndarray,
    distances: np.ndarray,
    enough: int,
) -> np.ndarray:
    """The least tried of the actions that come nearest. Copies in one state take different ones."""
    chosen, count = np.zeros(len(states), np.int64), tries.shape[1]
    for i, state in enumerate(states):
        best = (_FAR + 1, 0)
        for turn in range(count):
            action = (luck[i] + turn) % count
            target, distance = leads_to[state, action], _FAR
            if tries[state, action] < enough:
                distance = -1
            elif 0 <= target < len(distances):
                distance = distances[target]
            elif target >= 0:  # A state that is newer than the search.
                distance = 0
            if (distance, tries[state, action]) < best:
                best, chosen[i] = (distance, tries[state, action]), action
        tries[state, chosen[i]] += 1
    for i, state in enumerate(states):
        tries[state, chosen[i]] -= 1
    return chosen


class Atlas:
    """How often each action of each state was tried, and where it most often led.

    It ignores times and flags, so it is small enough to search many times within an episode.
    The *frontier* is the states with an action that was tried less than `enough` times.
    """

    def __init__(self, actions: int) -> None:
        self._tries = np.zeros((0, actions), np.int64)
        self._leads_to = np.zeros((0, actions), np.int64)
        self._leading_counts = np.zeros((0, actions), np.int64)
        self._links, self._link_counts = RowIndex.empty(2), np.zeros(0, np.int64)
        self._states = 0

    @property
    def tries(self) -> np.ndarray:
        return self._tries[: self._states]

    def add(self, moves: np.ndarray, repeats: np.ndarray, state_count: int) -> None:
        """Take in moves as a `Memory` has them."""
        self._states = state_count
        self._tries = grown(self._tries, state_count)
        self._leads_to = grown(self._leads_to, state_count, -1)
        self._leading_counts = grown(self._leading_counts, state_count)
        pairs = moves[:, 1] * self._tries.shape[1] + moves[:, 2]
        np.add.at(self._tries.ravel(), pairs, repeats)
        onward = (moves[:, 4] != moves[:, 1]) & (moves[:, 3] % 2 == 0)
        pairs, targets = pairs[onward], moves[onward, 4]
        links = self._links.add(np.column_stack([pairs, targets]))
        self._link_counts = grown(self._link_counts, len(self._links))
        leaders = self._leads_to.ravel(), self._leading_counts.ravel()
        _note(pairs, targets, links, repeats[onward], self._link_counts, *leaders)

    def distances(self, enough: int) -> np.ndarray:
        """The moves from each state to the frontier, or `_FAR`."""
        return _distances(self.tries, self._leads_to, enough)

    def toward_frontier(
        self, states: np.ndarray, distances: np.ndarray, enough: int, rng: np.random.Generator
    ) -> np.ndarray:
        require_indices("The states", states, self._states)
        luck = rng.integers(self._tries.shape[1], size=len(states))
        return _head_out(states, luck, self._tries, self._leads_to, distances, enough)
