"""Q-learning's updates, with a bonus or a penalty for what the samples leave uncertain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stl_gym.agents.tabular.lesson import Entries, Lesson
from stl_gym.agents.tabular.memory import Replay
from stl_gym.agents.tabular.reuse import EVERYWHERE
from stl_gym.support.compiled import compiled, require_indices, require_shape

# Standard errors added to each Q-value. They add up along an episode, so little caution will do.
_OPTIMISM, _CAUTION = -1.0, 0.3
_HOPE = 0.5  # The share of the unseen outcomes that an optimist takes for the best one.


class Priced(NamedTuple):
    """What a backup needs of each move and each pair, at one set of prices."""

    optimistic: bool
    move_costs: np.ndarray
    pair_costs: np.ndarray
    unseen: np.ndarray
    surprises: np.ndarray
    leans: np.ndarray
    taken: np.ndarray
    """Tries since the lesson, whose results are not in it. They wear its optimism down."""


@compiled
def _back_up(
    replay: Replay,
    priced: Priced,
    nodes: np.ndarray,
    sites: np.ndarray,
    successors: np.ndarray,
    after: np.ndarray,
    extreme: float,
    untried: float,
    takes: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The least Q-value and its action for some entries of one time, from the values `after`.

    A Q-value is the mean of its moves' targets, which is where the step size 1/n leaves it.
    `extreme` is the value of a surprise. With `takes`, each choice counts as a try.
    """
    first_outcome, symbols, next_states = replay.first_outcome, replay.symbols, replay.next_states
    first_move, slots, shares, tries = replay.first_move, replay.slots, replay.shares, replay.tries
    optimistic, move_costs, pair_costs, unseen, surprises, leans, taken = priced
    actions = len(tries) // len(replay.site_states)
    values, chosen = np.empty(len(nodes)), np.empty(len(nodes), np.int64)
    near = np.empty(replay.most_outcomes)
    for i in range(len(nodes)):
        # Unsigned indices spare Numba's check for negative ones.
        node, site = np.uint32(nodes[i]), np.uint32(sites[i])
        first, count = first_outcome[site], first_outcome[site + 1] - first_outcome[site]
        lowest, total = np.inf, 0.0
        for slot in range(count):
            outcome = np.uint32(first + slot)
            row = np.uint32(successors[node, np.uint32(symbols[outcome])])
            near[slot] = after[row, np.uint32(next_states[outcome])]
            lowest, total = min(lowest, near[slot]), total + near[slot]
        guess = 0.0 if optimistic else total / count - lowest
        best, least = 0, np.inf
        for action in range(actions):
            pair = np.uint32(site * actions + action)
            # Targets are taken relative to the lowest, which keeps the variance accurate.
            mean, square = 0.0, 0.0
            for move in range(np.uint32(first_move[pair]), np.uint32(first_move[pair + 1])):
                target = move_costs[move] + (near[np.uint32(slots[move])] - lowest)
                mean += shares[move] * target
                square += shares[move] * target * target
            q = lowest + mean
            if tries[pair] == 0:
                q = lowest + pair_costs[pair] if np.isnan(untried) else untried
                q = np.inf if taken[pair] else q
            elif optimistic or q < least:
                doubt = unseen[pair] * max(pair_costs[pair] + guess - mean, 0.0)
                if optimistic:
                    doubt = unseen[pair] * (pair_costs[pair] - mean)
                doubt += surprises[pair] * (extreme - q)
                error = leans[pair] * np.sqrt(max(square - mean * mean, 0.0))
                if taken[pair]:
                    worn = tries[pair] / (tries[pair] + taken[pair])
                    doubt, error = doubt * worn, error * np.sqrt(worn)
                q += doubt + error
            if q < least:
                best, least = action, q
        values[i], chosen[i] = least, best
        if takes:
            taken[site * actions + best] += 1
    return values, chosen


class Sweep:
    """One pass over a lesson, from the last time to the first, at one set of prices.

    Args:
        layers: the entries to work out. Others get the first action.
        lured: whether a state that was never left counts as the best there could be.

    Attributes:
        actions: the table [node, state].
    """

    def __init__(
        self,
        lesson: Lesson,
        prices: np.ndarray,
        layers: list[Entries],
        optimistic: bool = False,
        lured: bool = False,
    ) -> None:
        self._lesson, automaton, replay = lesson, lesson.automaton, lesson.replay
        move_costs = replay.costs @ prices[: replay.costs.shape[1]]
        pair_costs = np.bincount(lesson.pairs, replay.shares * move_costs, len(replay.tries))
        pair_costs[replay.tries == 0] = move_costs.min()
        lean = _OPTIMISM if optimistic else _CAUTION
        self._priced = Priced(
            optimistic,
            move_costs,
            pair_costs,
            lesson.unseen * (_HOPE if optimistic else 1.0),
            lesson.surprises * abs(lean),
            lean / np.sqrt(np.maximum(replay.tries, 1)),
            np.zeros(len(replay.tries), np.int32),
        )
        best, worst = lesson.best_to_go @ prices, lesson.worst_to_go @ prices
        # While all costs seen are alike, the unknown must still differ from the known.
        best, worst = (best - 1, worst + 1) if best[0] == worst[0] else (best, worst)
        self._extremes = self._untried = best if optimistic else worst
        if optimistic and lesson.reuse == EVERYWHERE:  # Scouts see to these.
            self._untried = np.full(len(best), np.nan)
        unknown = best if lured else worst

        states, ends = lesson.entries.state_count, len(automaton.verdicts)
        self.actions = np.zeros((len(automaton), states), np.min_scalar_type(lesson.action_count))
        last = automaton.end_values(states, len(prices))[:ends] @ prices
        self._values = [last] * (automaton.horizon + 1)
        for time in reversed(range(automaton.horizon)):
            table, (nodes, sites) = self.actions[lesson.nodes(time)], layers[time]
            now = self._values[time] = np.empty((ends + len(table), states))
            now[:ends], now[ends:] = last, unknown[time]
            places = nodes.astype(np.intp) * states + replay.site_states[sites]
            now[ends:].ravel()[places], table.ravel()[places] = self._choose(time, nodes, sites)

    def values(self) -> np.ndarray:
        """The table [node, state] of the least costs to go."""
        ends = len(self._lesson.automaton.verdicts)
        return np.concatenate([layer[ends:] for layer in self._values[:-1]])

    def take(self, time: int, nodes: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Actions for copies that act now. Each makes its action less of a gamble for the next."""
        automaton, replay = self._lesson.automaton, self._lesson.replay
        nodes = nodes - automaton.offsets[time]
        require_indices("The nodes of one time", nodes, len(automaton.successors[time]))
        require_indices("The sites", sites, len(replay.site_states))
        require_shape("The sites", sites, len(nodes))
        return self._choose(time, nodes.astype(np.int32), sites.astype(np.int32), True)[1]

    def _choose(
        self, time: int, nodes: np.ndarray, sites: np.ndarray, takes: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        lesson, unknowns = self._lesson, (self._extremes[time], self._untried[time])
        layer = nodes, sites, lesson.automaton.successors[time], self._values[time + 1]
        return _back_up(lesson.replay, self._priced, *layer, *unknowns, takes)
