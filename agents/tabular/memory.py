"""The replay memory of the tabular learners."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.tabular.atlas import Atlas
from stl_gym.agents.tabular.reuse import ACROSS_FLAGS, EVERYWHERE, NOWHERE, valid_reuse
from stl_gym.envs.core.finite_model import next_allowed
from stl_gym.errors import InputError
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Letter
from stl_gym.policies.policy import action_count
from stl_gym.sampling.simulator import Arrival, Simulator
from stl_gym.support.compiled import require_indices, require_shape
from stl_gym.support.row_index import RowIndex, distinct_rows, grown

# Observations are taken to be continuous if, past the first few, this share of the steps is new.
_FEW_STATES, _MOST_NEW_STATES = 1000, 0.8
_MOST_SIGNAL_VALUES = 1_000_000
_MOST_UNCHARTED = 8  # Batches. After more, comparing all counts is the quicker way to find them.


class NoRepeatsError(InputError):
    """The observations hardly ever repeat."""


class Replay(NamedTuple):
    """Remembered moves, sorted by group, state and action. A node replays one group's moves.

    A *site* is a state within a group. Its *outcomes*, from `first_outcome[site]`, are the symbols
    and next states that any of its actions has shown. The moves of its action a start at
    `first_move[site * actions + a]`, and each has a *slot* among those outcomes.
    """

    first_site: np.ndarray
    site_states: np.ndarray
    first_outcome: np.ndarray
    symbols: np.ndarray
    next_states: np.ndarray
    most_outcomes: int
    first_move: np.ndarray
    tries: np.ndarray
    slots: np.ndarray
    shares: np.ndarray
    """Of the tries of the move's action."""
    costs: np.ndarray
    deviations: np.ndarray


class Memory:
    """Every move seen. Identical moves are stored once, with how often they happened.

    A move is [clock, state, action, symbol, next state], in numbers given at first sight. The
    clock is 0 where reuse is known to be valid everywhere.
    """

    def __init__(self, simulator: Simulator, reuse: bool | None) -> None:
        self._layout, self._mission = simulator.layout, simulator.mission
        self._first_action = int(getattr(simulator.action_space, "start", 0))
        self.action_count = action_count(simulator.action_space)
        self._declared = simulator.stationary if reuse is None else reuse
        self._least_reuse = NOWHERE if reuse is False else None
        # The automaton gives the formulas' violations, for any time and flags. If other
        # constraints follow the formulas, those columns are kept, at zero.
        self._formulas = self._mission.count if self._mission else 0
        constraints = len(simulator.cost_limits)
        width = 1 if self._mission and constraints == self._formulas else 1 + constraints
        self.states = RowIndex.empty(self._layout.width)
        self.clocks = RowIndex.empty(max(len(self._layout.clock_sizes), 1))
        self.moves, self.starts = RowIndex.empty(5), RowIndex.empty(2)
        self.alphabet: list[Letter] = [] if self._mission else [()]
        self.totals = np.zeros((0, 1 + 2 * width))
        """For each move: its repeats, the sums of its costs, and the sums of their squares."""
        self.start_counts = np.zeros(0)
        self._atlas, self._charted = Atlas(self.action_count), np.zeros(0)
        self._uncharted: list[np.ndarray] | None = []
        self.steps = 0
        self.allowed = np.zeros((0, self.action_count), bool)
        """[state, action]: whether action masks have ever allowed it. Empty without masks."""
        self.cut_short = False
        """Whether a wrapper around the mission has ended an episode, and failed what was open."""
        self._signal_values = RowIndex.empty(
            len(self._mission.monitor.signals) if self._mission else 0
        )
        self._signal_letters = np.zeros(0, np.int64)

    def clock_rows(self, clocks: np.ndarray, time: int) -> np.ndarray:
        """Decoded clock rows, or the time alone if observations have no clock."""
        return clocks if clocks.shape[1] else np.full((len(clocks), 1), time)

    def record(self, time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        inner, clocks = self._layout.decode(seen.observations)
        if self._layout.clock_sizes and (clocks[:, 0] != time).any():
            raise InputError(
                "The mission's time does not rise by one in each step, so a table cannot follow "
                "it. Put wrappers that repeat actions inside STLWrapper."
            )
        actions = actions - self._first_action
        require_indices("The positions of the actions", actions, self.action_count)
        ended = arrival.ended
        if self._mission and time + 1 < self._mission.horizon and (arrival.done > ended).any():
            ended, self.cut_short = arrival.done, True
        states = self.states.add(inner)
        next_states = self.states.add(self._layout.decode(arrival.observations)[0])
        if time == 0:
            starts = self.starts.add(np.column_stack([self._letters(seen), states]))
            self.start_counts = grown(self.start_counts, len(self.starts))
            np.add.at(self.start_counts, starts, 1.0)
        moves = np.zeros((len(states), 5), np.int64)
        if not self._declared:
            moves[:, 0] = self.clocks.add(self.clock_rows(clocks, time))
        moves[:, 1], moves[:, 2], moves[:, 4] = states, actions, next_states
        moves[:, 3] = 2 * self._letters(arrival) + ended
        costs = arrival.costs[:, : self.totals.shape[1] // 2].T.copy()
        costs[1 : 1 + self._formulas] = 0
        if seen.masks is not None:
            self.allowed = grown(self.allowed, len(self.states))
            np.logical_or.at(self.allowed, states, seen.masks)
            # A masked action acts as the next allowed one, so a move teaches about all of those.
            taken = next_allowed(seen.masks)
            copies, alike = np.nonzero(taken == taken[np.arange(len(taken)), actions, None])
            moves, costs = moves[copies], costs[:, copies]
            moves[:, 2] = alike
        numbers = self.moves.add(moves)
        self.totals = grown(self.totals, len(self.moves))
        for total, values in zip(self.totals.T, [1.0, *costs, *costs**2], strict=True):
            np.add.at(total, numbers, values)
        self.steps += len(states)
        if self._uncharted is not None:
            self._uncharted.append(numbers)
            if len(self._uncharted) > _MOST_UNCHARTED:
                self._uncharted = None
        repeats_are_rare = len(self.states) > _FEW_STATES + _MOST_NEW_STATES * self.steps
        if repeats_are_rare and not self._layout.inner.finite:
            raise NoRepeatsError(
                "The observations hardly ever repeat, so a table cannot learn them. "
                "Use an oracle such as 'ppo'."
            )

    def unmasked(self, table: np.ndarray) -> np.ndarray:
        """A table [node, state] that acts the same, and names no action that is always masked."""
        if not len(self.allowed):
            return table
        states = np.arange(table.shape[1])
        return next_allowed(grown(self.allowed, len(states)))[states, table].astype(table.dtype)

    @property
    def atlas(self) -> Atlas:
        """It is brought up to date only when asked for, which is rare once all is explored."""
        if self._uncharted is None or self._uncharted:
            self._charted = grown(self._charted, len(self.moves))
            if self._uncharted is None:
                count = len(self.moves)
                numbers = np.flatnonzero(self.totals[:count, 0] > self._charted[:count])
            else:
                numbers = np.unique(np.concatenate(self._uncharted))
            repeats = (self.totals[numbers, 0] - self._charted[numbers]).astype(np.int64)
            self._atlas.add(self.moves.rows[numbers], repeats, len(self.states))
            self._charted[numbers], self._uncharted = self.totals[numbers, 0], []
        return self._atlas

    def _letters(self, arrival: Arrival) -> np.ndarray:
        count = len(arrival.done)
        if self._mission is None:
            return np.zeros(count, np.int64)
        if len(self._signal_values) > _MOST_SIGNAL_VALUES:  # Signals from info may never repeat.
            self._signal_values = RowIndex.empty(len(arrival.signals))
        known = len(self._signal_values)
        values = np.column_stack([np.zeros((count, 0)), *arrival.signals.values()])
        numbers = self._signal_values.add(values)
        if (fresh := self._signal_values.rows[known:].view(float)).shape[0]:
            signals = dict(zip(arrival.signals, fresh.T, strict=True))
            readings, kinds = self._mission.monitor.read_many(signals, len(fresh))
            self.alphabet = list(dict.fromkeys([*self.alphabet, *(one.letter for one in readings)]))
            letters = np.array([self.alphabet.index(one.letter) for one in readings])
            self._signal_letters = np.r_[self._signal_letters[:known], letters[kinds]]
        return self._signal_letters[numbers]

    def reuse(self) -> str:
        """How widely a move may be replayed."""
        if self._declared:
            return EVERYWHERE
        if self._least_reuse:
            return self._least_reuse
        moves = self.moves.rows
        found = valid_reuse(moves, self.clocks.rows[moves[:, 0], 0], self.totals[: len(moves)])
        return ACROSS_FLAGS if found == EVERYWHERE and self._declared is False else found

    def replay(self, automaton: Automaton, reuse: str) -> tuple[Replay, np.ndarray]:
        """The moves in order, and the group that each of the automaton's nodes replays."""
        moves, totals = self.moves.rows, self.totals[: len(self.moves)]
        node_groups, groups = np.zeros(len(automaton), np.int64), np.zeros(len(moves), np.int64)
        if reuse == ACROSS_FLAGS:
            node_groups = np.repeat(np.arange(automaton.horizon), np.diff(automaton.offsets))
            groups = self.clocks.rows[moves[:, 0], 0]
        elif reuse == NOWHERE:
            node_groups = np.arange(len(automaton))
            clocks = automaton.clocks.find(self.clocks.rows)
            groups = np.where(clocks < 0, -1, automaton.node_of_clock[clocks])[moves[:, 0]]
        if not self._declared:
            firsts, numbers = distinct_rows(np.column_stack([groups, moves[:, 1:]]))
            totals = np.column_stack([np.bincount(numbers, column) for column in totals.T])
            moves, groups = moves[firsts], groups[firsts]
        return self._arranged(moves, groups, totals, node_groups.max() + 1), node_groups

    def _arranged(
        self, moves: np.ndarray, groups: np.ndarray, totals: np.ndarray, group_count: int
    ) -> Replay:
        states, actions = len(self.states), self.action_count
        if not (used := (groups >= 0) & (groups < group_count)).all():
            moves, groups, totals = moves[used], groups[used], totals[used]
        keys = (groups * states + moves[:, 1]) * actions + moves[:, 2]
        order = np.argsort(keys, kind="stable")
        moves, totals, keys = moves[order], totals[order], keys[order] // actions
        opens_site = np.r_[True, keys[1:] != keys[:-1]]
        sites = opens_site.cumsum() - 1
        site_groups, site_states = np.divmod(keys[opens_site], states)
        # Numbers are given at first sight, so each site's outcomes are numbered in a row.
        index = RowIndex.empty(3)
        outcomes = index.add(np.column_stack([sites, moves[:, 3:]]))
        first_outcome = np.r_[outcomes[opens_site], len(index)]
        pairs, width = sites * actions + moves[:, 2], totals.shape[1] // 2
        tries = np.bincount(pairs, totals[:, 0], len(site_states) * actions)
        means, squares = np.hsplit(totals[:, 1:] / totals[:, :1], [width])
        return Replay(
            first_site=site_groups.searchsorted(np.arange(group_count + 1)),
            site_states=site_states,
            first_outcome=first_outcome.astype(np.int32),
            symbols=index.rows[:, 1].astype(np.int32),
            next_states=index.rows[:, 2].astype(np.int32),
            most_outcomes=int(np.diff(first_outcome).max()),
            first_move=np.r_[0, np.bincount(pairs, minlength=len(tries)).cumsum()].astype(np.int32),
            tries=tries,
            slots=(outcomes - first_outcome[sites]).astype(np.int32),
            shares=totals[:, 0] / tries[pairs],
            costs=np.ascontiguousarray(means),
            deviations=np.sqrt(np.maximum(squares - means**2, 0)),
        )

    def mission(self, longest_episode: int) -> Mission:
        mission = self._mission or Mission.without_formula(longest_episode)
        if self.cut_short:  # The moves do not tell these ends from others, so all count as such.
            mission = copy.copy(mission)
            mission.early_end = "fail"
        return mission

    _SAVED = ("states", "clocks", "moves", "starts", "totals", "start_counts", "steps")

    def state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in (*self._SAVED, "alphabet", "allowed", "cut_short")
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._check(state)
        self.allowed = np.array(state.get("allowed", self.allowed), bool).reshape(
            -1, self.action_count
        )
        self.cut_short = bool(state.get("cut_short"))
        for name in self._SAVED:
            setattr(self, name, state[name])
        self.alphabet = [tuple(letter) for letter in state["alphabet"]]
        self._atlas, self._charted, self._uncharted = Atlas(self.action_count), np.zeros(0), None

    def _check(self, state: dict[str, Any]) -> None:
        """A stored memory may be damaged, or be of another environment."""
        what = "The stored memory's"
        for name in ("states", "clocks", "moves", "starts"):
            if not isinstance(state[name], RowIndex):
                raise InputError(f"{what} {name} are damaged.")
            rows = state[name].rows
            require_shape(f"{what} {name}", rows, len(rows), getattr(self, name).rows.shape[1])
        moves, starts = state["moves"].rows, state["starts"].rows
        states, letters = len(state["states"]), len(state["alphabet"])
        counts = max(len(state["clocks"]), 1), states, self.action_count, 2 * letters, states
        for column, count in zip((*moves.T, *starts.T), (*counts, letters, states), strict=True):
            require_indices(f"{what} entries", column, count)
        totals = np.asarray(state["totals"])[: len(moves)]
        require_shape(f"{what} totals", totals, len(moves), self.totals.shape[1])
        require_shape(f"{what} counts", state["start_counts"][: len(starts)], len(starts))
        if not (np.isfinite(totals).all() and (totals[:, 0] >= 1).all()):
            raise InputError(f"{what} totals are damaged.")
