"""What the tabular oracles share: gathering experience, and judging policies by replaying it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixer
from stl_gym.agents.oracle import BaseOracle
from stl_gym.agents.tabular import estimates
from stl_gym.agents.tabular.backups import Sweep
from stl_gym.agents.tabular.explorer import Explorer
from stl_gym.agents.tabular.lesson import Lesson
from stl_gym.agents.tabular.memory import Memory
from stl_gym.agents.tabular.occupancy_mixing import OccupancyMixer
from stl_gym.agents.tabular.replay_mixing import ReplayMixer
from stl_gym.agents.tabular.reuse import NOWHERE
from stl_gym.errors import InputError
from stl_gym.logic.automaton import Automaton
from stl_gym.policies import Policy, TablePolicy, UniformPolicy
from stl_gym.policies.table_policy import TableIndex
from stl_gym.sampling.simulator import Actor, Simulator
from stl_gym.support.row_index import RowIndex

# Plan again once the memory has grown by this share, so that the plans are logarithmically few.
_BATCH_GROWTH, _LEAST_BATCH_EPISODES = 0.1, 8
_LEAST_REST = 0.1  # Of a round's steps. Less is left to the next round.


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
        self.only_reachable = False
        """Whether a response may leave out the entries that no remembered move leads to."""
        self._lesson: tuple[int, Lesson] | None = None
        self._automaton: tuple[tuple[int, int, bool, bool], Automaton] | None = None

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        """The action for each [node, state] that minimises `prices @ costs`."""
        raise NotImplementedError

    def check(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self.memory = Memory(simulator, self._reuse_option)

    def mixer(self, simulator: Simulator, dual: ExponentiatedGradient, mixing: str) -> Mixer:
        self.only_reachable = mixing != "average"  # `blend` fills in the rest.
        return (OccupancyMixer if mixing == "average" else ReplayMixer)(simulator, dual, self)

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        if not hasattr(self, "memory"):
            self.check(simulator)
        prices, end = np.r_[1.0, multipliers], simulator.steps + steps
        while (left := end - simulator.steps) >= max(simulator.longest, _LEAST_REST * steps):
            batch = max(
                _BATCH_GROWTH * self.memory.steps, _LEAST_BATCH_EPISODES * simulator.longest
            )
            batch = left if left < 1.5 * batch else batch  # Leaves no half batch behind.
            if not len(simulator.spend(self._explorer(prices, batch), batch, self.memory.record)):
                break
        if not self.memory.steps:
            return UniformPolicy(simulator.layout, simulator.action_space)
        lesson = self.lesson()
        actions = self.memory.unmasked(self.greedy(lesson, prices, optimistic=False)).reshape(-1, 1)
        return TablePolicy(simulator.layout, simulator.action_space, lesson.entries, actions)

    def _explorer(self, prices: np.ndarray, steps: float) -> Actor:
        simulator = self._simulator
        if not self.memory.steps:
            return simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
        return Explorer(simulator, self.memory, self.lesson(), prices, steps)

    def lesson(self) -> Lesson:
        memory = self.memory
        if self._lesson and self._lesson[0] == memory.steps:
            return self._lesson[1]
        self.reuse = memory.reuse()
        # Flags that tell about the inner state stay apart, even once the formula ignores them.
        shape = (
            len(memory.alphabet),
            self._simulator.longest,
            self.reuse != NOWHERE,
            memory.cut_short,
        )
        if not self._automaton or self._automaton[0] != shape:
            self._automaton = shape, Automaton(memory.mission(shape[1]), memory.alphabet, shape[2])
        self._lesson = memory.steps, Lesson(memory, self._automaton[1], self.reuse)
        return self._lesson[1]

    def _table(self, response: TablePolicy) -> np.ndarray:
        """A response's actions [node, state] in the present lesson, which may have grown."""
        now, then = self.lesson().entries, response.index
        old = response.actions.reshape(-1, then.state_count)
        if then is now:
            return old
        table = np.zeros((len(self.lesson().automaton), now.state_count), old.dtype)
        nodes = now.node_of_clock[now.clocks.find(then.clocks.rows)]
        live = (nodes >= 0) & (then.node_of_clock >= 0)
        new_nodes, firsts = np.unique(nodes[live], return_index=True)
        table[new_nodes, : then.state_count] = old[then.node_of_clock[live][firsts]]
        return table

    def replayed(self, response: TablePolicy) -> tuple[np.ndarray, np.ndarray]:
        """A response's costs and its occupancy [node, state], estimated with no new steps."""
        return estimates.replayed(self.lesson(), self._table(response))

    def standard_errors(self, responses: Sequence[TablePolicy], weights: np.ndarray) -> np.ndarray:
        """Those of the `replayed` costs of a blend."""
        tables = [self._table(response) for response in responses]
        return estimates.standard_errors(self.lesson(), tables, weights)

    def blend(
        self,
        responses: Sequence[TablePolicy],
        weights: np.ndarray,
        prices: np.ndarray | None = None,
    ) -> TablePolicy:
        """The policy of the responses' weighted occupancy.

        Where no response has been, it is greedy at `prices`, or else the weights alone count.
        """
        simulator, lesson = self._simulator, self.lesson()
        actions = np.stack([self.memory.unmasked(self._table(one)) for one in responses], axis=2)
        occupancy = np.stack([self.replayed(one)[1] for one in responses], axis=2)
        unvisited = ~occupancy.any(axis=2)
        if prices is not None:
            greedy = self.memory.unmasked(Sweep(lesson, prices, lesson.everything).actions)
            actions[unvisited] = greedy[unvisited, None]
        occupancy[unvisited] = 1e-12
        occupancy *= weights
        if simulator.layout.clock_sizes:
            flat = (array.reshape(-1, len(responses)) for array in (occupancy, actions))
            return TablePolicy.from_occupancy(
                simulator.layout, simulator.action_space, lesson.entries, *flat
            )
        # Observations without a time: sum the occupancy over all times.
        states = lesson.entries.state_count
        summed = np.zeros((states, lesson.action_count))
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
