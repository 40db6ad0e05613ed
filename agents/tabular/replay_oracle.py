"""What the tabular oracles share: gathering experience, and judging policies by replaying it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixer
from stl_gym.agents.oracle import BaseOracle
from stl_gym.agents.tabular.memory import Memory, Replay
from stl_gym.agents.tabular.replay_mixing import OccupancyMixer, ReplayMixer
from stl_gym.agents.tabular.reuse import NOWHERE
from stl_gym.errors import InputError
from stl_gym.logic.automaton import Automaton
from stl_gym.policies import Policy, TablePolicy, UniformPolicy
from stl_gym.policies.policy import action_count
from stl_gym.policies.table_policy import TableIndex
from stl_gym.sampling.simulator import Actor, Simulator
from stl_gym.support.compiled import compiled
from stl_gym.support.row_index import RowIndex

_BATCH_GROWTH = 0.08  # Learn again once the memory has grown by this share.
_RANDOM_MOVES = 0.2  # For each episode, once all is familiar.
_FAMILIAR = 4  # Visits for each action, after which half of the moves in a state are greedy.


class Lesson(NamedTuple):
    """The memory at one moment, arranged for replay. Tables have the axes [node, state]."""

    automaton: Automaton
    replay: Replay
    groups: np.ndarray
    entries: TableIndex
    starts: tuple[np.ndarray, np.ndarray, np.ndarray]
    """The nodes, states and shares of the episodes' starts."""
    best_to_go: np.ndarray
    worst_to_go: np.ndarray
    """[time, cost]: what may follow a move that was never tried."""

    def nodes(self, time: int) -> slice:
        return slice(*self.automaton.offsets[time : time + 2])

    def tries(self) -> np.ndarray:
        """How often each action of each site was taken."""
        return np.diff(np.r_[0, self.replay.repeats.cumsum()][self.replay.first_move])

    def doubts(self, prices: np.ndarray) -> np.ndarray:
        """How far off each of those actions' values may be because an outcome is still unseen."""
        tries, horizon = self.tries(), self.automaton.horizon
        span = (self.worst_to_go[0] - self.best_to_go[0]) @ prices or 1.0
        return span * (0.5 ** (tries / 2) + 1 / (np.maximum(tries, 1) * horizon))


@compiled
def _replay_forward(
    first_site: np.ndarray,
    site_states: np.ndarray,
    first_move: np.ndarray,
    symbols: np.ndarray,
    next_states: np.ndarray,
    repeats: np.ndarray,
    costs: np.ndarray,
    groups: np.ndarray,
    successors: np.ndarray,
    chosen: np.ndarray,
    mass: np.ndarray,
    arriving: np.ndarray,
    totals: np.ndarray,
) -> float:
    """Send each entry's mass along the remembered moves of its action. Returns what was sent."""
    actions, sent = (len(first_move) - 1) // len(site_states), 0.0
    for node, group in enumerate(groups):
        for site in range(first_site[group], first_site[group + 1]):
            state = site_states[site]
            if mass[node, state] > 0:
                pair = site * actions + chosen[node, state]
                tries = repeats[first_move[pair] : first_move[pair + 1]].sum()
                for move in range(first_move[pair], first_move[pair + 1]):
                    share = mass[node, state] * repeats[move] / tries
                    arriving[successors[node, symbols[move]], next_states[move]] += share
                    for cost in range(costs.shape[1]):
                        totals[cost] += share * costs[move, cost]
                    sent += share
    return sent


class TabularOracle(BaseOracle):
    """Learns over (automaton node, inner observation) from one memory that serves all multipliers.

    Args:
        reuse: whether a move may be replayed at other times and flags. By default the
            environment's `stationary` decides, and if that is unknown, a test on the data.
    """

    rounds = 30

    def __init__(self, reuse: bool | None = None) -> None:
        if reuse not in (None, True, False):
            raise InputError(f"reuse must be True, False or None, got {reuse!r}.")
        self._reuse_option = reuse
        self.reuse: str | None = None
        """How widely moves are replayed at present."""
        self._lesson: tuple[int, Lesson] | None = None
        self._automaton: tuple[tuple[int, int, bool], Automaton] | None = None

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        """The action for each [node, state] that minimises `prices @ costs`."""
        raise NotImplementedError

    def check(self, simulator: Simulator) -> None:
        self._actions = action_count(simulator.action_space)
        self._simulator = simulator
        self.memory = Memory(simulator, self._reuse_option)

    def mixer(self, simulator: Simulator, dual: ExponentiatedGradient, mixing: str) -> Mixer:
        return (OccupancyMixer if mixing == "average" else ReplayMixer)(simulator, dual, self)

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        if not hasattr(self, "memory"):
            self.check(simulator)
        prices, end = np.r_[1.0, multipliers], simulator.steps + steps
        while (left := end - simulator.steps) >= max(simulator.longest, 0.1 * steps):
            batch = max(_BATCH_GROWTH * self.memory.steps, 8 * simulator.longest)
            batch = left if left < 1.5 * batch else batch
            if not len(simulator.spend(self._explorer(prices), batch, self.memory.record)):
                break
        if not self.memory.steps:
            return UniformPolicy(simulator.layout, simulator.action_space)
        lesson = self.lesson()
        actions = self.greedy(lesson, prices, optimistic=False).reshape(-1, 1)
        return TablePolicy(simulator.layout, simulator.action_space, lesson.entries, actions)

    def _explorer(self, prices: np.ndarray) -> Actor:
        """Follows the optimistic table, and moves at random where a state is still new."""
        simulator, memory = self._simulator, self.memory
        if not memory.steps:
            return simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
        lesson = self.lesson()
        table = self.greedy(lesson, prices, optimistic=True).ravel()
        familiar = _FAMILIAR * self._actions
        least = min(_RANDOM_MOVES / simulator.longest, 0.05)

        def act(observations: Any, time: int) -> np.ndarray:
            inner, clocks = simulator.layout.decode(observations)
            entries = lesson.entries.find(inner, memory.clock_rows(clocks, time))
            visits = memory.visits[entries % lesson.entries.state_count]
            chance = np.where(entries < 0, 1, least + familiar / (familiar + visits))
            random = simulator.rng.random(len(entries)) < chance
            actions = table[entries].astype(np.int64)
            actions[random] = simulator.rng.integers(self._actions, size=random.sum())
            return actions + getattr(simulator.action_space, "start", 0)

        return act

    def lesson(self) -> Lesson:
        memory = self.memory
        if self._lesson and self._lesson[0] == memory.steps:
            return self._lesson[1]
        self.reuse = memory.reuse()
        # Flags that tell about the inner state stay apart, even once the formula ignores them.
        shape = len(memory.alphabet), self._simulator.longest, self.reuse != NOWHERE
        if not self._automaton or self._automaton[0] != shape:
            self._automaton = shape, Automaton(memory.mission(shape[1]), memory.alphabet, shape[2])
        automaton, states = self._automaton[1], len(memory.states)
        limits.enforce(
            "PRODUCT_STATES", len(automaton) * states, "the size of the table", "Use a deep oracle."
        )
        replay, groups = memory.replay(automaton, self.reuse, self._actions)
        letters, start_states = memory.starts.rows.T
        counts = memory.start_counts[: len(letters)]
        remaining = np.arange(automaton.horizon, -1, -1)[:, None]
        formulas = np.ones((len(remaining), automaton.verdicts.shape[1]))
        lesson = Lesson(
            automaton,
            replay,
            groups,
            TableIndex(memory.states, states, automaton.clocks, automaton.node_of_clock),
            (automaton.first_nodes[letters], start_states, counts / counts.sum()),
            best_to_go=np.hstack([remaining * replay.costs.min(axis=0, initial=0), 0 * formulas]),
            worst_to_go=np.hstack([remaining * replay.costs.max(axis=0, initial=0), formulas]),
        )
        self._lesson = memory.steps, lesson
        return lesson

    def _table(self, response: TablePolicy) -> np.ndarray:
        """A response's actions [node, state] in the present lesson, which may have grown."""
        now, then = self.lesson().entries, response.index
        old = response.actions.reshape(-1, then.state_count)
        table = np.zeros((len(self.lesson().automaton), now.state_count), old.dtype)
        nodes = now.node_of_clock[now.clocks.find(then.clocks.rows)]
        live = (nodes >= 0) & (then.node_of_clock >= 0)
        new_nodes, firsts = np.unique(nodes[live], return_index=True)
        table[new_nodes, : then.state_count] = old[then.node_of_clock[live][firsts]]
        return table

    def replayed(self, response: TablePolicy) -> tuple[np.ndarray, np.ndarray]:
        """A response's costs and its occupancy [node, state], estimated with no new steps."""
        lesson, table = self.lesson(), self._table(response)
        automaton, ends = lesson.automaton, len(lesson.automaton.verdicts)
        totals, occupancy = np.zeros(lesson.worst_to_go.shape[1]), np.zeros(table.shape)
        np.add.at(occupancy, lesson.starts[:2], lesson.starts[2])
        for time, successors in enumerate(automaton.successors):
            nodes, arriving = lesson.nodes(time), np.zeros((automaton.row_count, table.shape[1]))
            layer = lesson.groups[nodes], successors, table[nodes], occupancy[nodes]
            sent = _replay_forward(*lesson.replay, *layer, arriving, totals)
            if (untried := occupancy[nodes].sum() - sent) > 1e-12:
                totals += untried * lesson.worst_to_go[time]
            totals[lesson.replay.costs.shape[1] :] += (
                arriving[:ends].sum(axis=1) @ automaton.verdicts
            )
            if time + 1 < automaton.horizon:
                following = occupancy[lesson.nodes(time + 1)]
                following += arriving[ends : ends + len(following)]
        return totals, occupancy

    def blend(self, responses: Sequence[TablePolicy], weights: np.ndarray) -> TablePolicy:
        """The policy of the responses' weighted occupancy."""
        simulator, lesson = self._simulator, self.lesson()
        actions = np.stack([self._table(response) for response in responses], axis=2)
        # Where no response has been, they count by their weights alone.
        occupancy = np.stack([self.replayed(one)[1] + 1e-12 for one in responses], axis=2) * weights
        if simulator.layout.clock_sizes:
            flat = (array.reshape(-1, len(responses)) for array in (occupancy, actions))
            return TablePolicy.from_occupancy(
                simulator.layout, simulator.action_space, lesson.entries, *flat
            )
        # Observations without a time: sum the occupancy over all times.
        states = lesson.entries.state_count
        summed = np.zeros((states, self._actions))
        np.add.at(summed, (np.arange(states)[:, None], actions), occupancy)
        timeless = TableIndex(
            lesson.entries.states, states, RowIndex(np.zeros((1, 0), int)), np.zeros(1, int)
        )
        return TablePolicy.from_occupancy(
            simulator.layout, simulator.action_space, timeless, summed
        )

    def playable(self, response: Policy) -> Policy:
        """A response that can act on observations alone, also if they do not hold the time."""
        if self._simulator.layout.clock_sizes or not isinstance(response, TablePolicy):
            return response
        return self.blend([response], np.ones(1))

    def state(self) -> dict[str, Any]:
        return self.memory.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.memory.restore(state)
