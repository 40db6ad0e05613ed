"""The memory at one moment, arranged for replay through the mission's automaton."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.agents.tabular.memory import Memory, Replay
from stl_gym.agents.tabular.reuse import EVERYWHERE
from stl_gym.logic.automaton import Automaton
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support.compiled import compiled

# Two tries of an action differ at most this often, as far as its prior is concerned.
_MOST_DISAGREEMENT = 0.8
# An action tried n times may hide, with chance _SURPRISE / (n * horizon), an outcome that its
# state has never shown. Over a whole episode that adds up to about 1 / n.
_SURPRISE = 0.3
# Where moves are not reused everywhere, no scout covers the sites, and doubt must do it.
_UNSCOUTED_DOUBT = 0.7  # What is left of it after each try.


class Entries(NamedTuple):
    """Some of one time's entries: the nodes within their layer, and the sites."""

    nodes: np.ndarray
    sites: np.ndarray


@compiled
def _layer_entries(
    replay: Replay,
    groups: np.ndarray,
    successors: np.ndarray,
    reached: np.ndarray,
    following: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """List the `reached` entries that have a site, and mark the rows and states that follow."""
    nodes, sites, count = np.empty(reached.size, np.int32), np.empty(reached.size, np.int32), 0
    first_outcome, symbols, next_states = replay.first_outcome, replay.symbols, replay.next_states
    for node, group in enumerate(groups):
        for site in range(replay.first_site[group], replay.first_site[group + 1]):
            if reached[node, replay.site_states[site]]:
                nodes[count], sites[count] = node, site
                count += 1
                for outcome in range(first_outcome[site], first_outcome[site + 1]):
                    following[successors[node, symbols[outcome]], next_states[outcome]] = True
    return nodes[:count].copy(), sites[:count].copy()


class Lesson:
    """Tables have the axes [node, state]. A *pair* is `site * actions + action`.

    Attributes:
        groups: the group of moves that each node replays.
        starts: the nodes, states and shares of the episodes' starts.
        formulas: their columns among the costs.
        best_to_go, worst_to_go: [time, cost]: what may follow a move that was never tried.
    """

    def __init__(self, memory: Memory, automaton: Automaton, reuse: str) -> None:
        self.automaton, self.reuse, self.action_count = automaton, reuse, memory.action_count
        states = len(memory.states)
        limits.enforce(
            "PRODUCT_STATES", len(automaton) * states, "the size of the table", "Use a deep oracle."
        )
        self.replay, self.groups = memory.replay(automaton, reuse)
        self.entries = TableIndex(memory.states, states, automaton.clocks, automaton.node_of_clock)
        letters, start_states = memory.starts.rows.T
        counts = memory.start_counts[: len(letters)]
        self.episodes = counts.sum()
        self.starts = automaton.first_nodes[letters], start_states, counts / self.episodes
        remaining, costs = np.arange(automaton.horizon, -1, -1)[:, None], self.replay.costs
        self.formulas = slice(1, 1 + automaton.verdicts.shape[1])
        padding = [(0, 0), (0, max(self.formulas.stop - costs.shape[1], 0))]
        self.best_to_go = np.pad(remaining * costs.min(axis=0, initial=0), padding)
        self.worst_to_go = np.pad(remaining * costs.max(axis=0, initial=0), padding)
        self.worst_to_go[:, self.formulas] = 1

    def nodes(self, time: int) -> slice:
        return slice(*self.automaton.offsets[time : time + 2])

    def sites(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The site of each entry, or -1."""
        keys, known = self.groups[nodes] * self.entries.state_count + states, self._site_keys
        sites = known.searchsorted(keys).clip(max=len(known) - 1)
        return np.where(known[sites] == keys, sites, -1)

    @cached_property
    def _site_keys(self) -> np.ndarray:
        sizes = np.diff(self.replay.first_site)
        groups = np.repeat(np.arange(len(sizes)), sizes)
        return groups * self.entries.state_count + self.replay.site_states

    @cached_property
    def reachable(self) -> list[Entries]:
        """For each time, the entries that the remembered moves can reach from the starts."""
        return self._listed(everything=False)

    @cached_property
    def everything(self) -> list[Entries]:
        return self._listed(everything=True)

    def _listed(self, everything: bool) -> list[Entries]:
        automaton, layers = self.automaton, []
        shape = automaton.row_count, self.entries.state_count
        reached = np.full(shape, everything)
        reached[self.starts[:2]] = True
        for time, successors in enumerate(automaton.successors):
            groups, following = self.groups[self.nodes(time)], np.full(shape, everything)
            found = _layer_entries(self.replay, groups, successors, reached, following)
            layers.append(Entries(*found))
            reached = following[len(automaton.verdicts) :]
        return layers

    @cached_property
    def pairs(self) -> np.ndarray:
        """The pair of each move."""
        sizes = np.diff(self.replay.first_move)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def unseen(self) -> np.ndarray:
        """For each pair, the chance of an outcome that only its site's other actions have shown.

        That is the prior's share in a Dirichlet posterior. How often two tries of the same action
        differ, over all sites, sets the prior's weight: none if the dynamics are deterministic.
        """
        tries = self.replay.tries.reshape(-1, self.action_count)
        squares = np.bincount(self.pairs, self.replay.shares**2, tries.size).reshape(tries.shape)
        differ = (1 - squares) * tries / np.maximum(tries - 1, 1) * (tries > 1)
        # One imagined site stands in while no action has been tried twice.
        disagreement = (differ.sum(axis=0) + 0.5) / ((tries > 1).sum(axis=0) + 1)
        weights = 1 / (1 - disagreement.clip(max=_MOST_DISAGREEMENT)) - 1
        return (weights / (weights + tries)).ravel()

    @cached_property
    def surprises(self) -> np.ndarray:
        """For each pair, the chance of an outcome that could be anything."""
        tries = self.replay.tries
        chances = _SURPRISE / (np.maximum(tries, 1) * self.automaton.horizon)
        if self.reuse != EVERYWHERE:
            chances = np.maximum(chances, _UNSCOUTED_DOUBT**tries)
        return chances
