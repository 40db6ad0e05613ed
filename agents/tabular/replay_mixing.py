"""Mixing for tables, whose responses can be judged by replay and blended into one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import AverageMixer, Mixed, Mixer, Tally
from stl_gym.agents.tabular.memory import Memory
from stl_gym.policies import Policy, TablePolicy
from stl_gym.policies.policy import action_count
from stl_gym.policies.table_policy import TableIndex
from stl_gym.sampling.simulator import Arrival, Observer, Simulator
from stl_gym.support.column_generation import Pool, best_mixture
from stl_gym.support.row_index import RowIndex, grown


class Replayer(Protocol):
    """What these mixers need of an oracle."""

    memory: Memory

    def best_response(
        self, simulator: Simulator, multipliers: np.ndarray, steps: int
    ) -> Policy: ...

    def replayed(self, response: TablePolicy) -> tuple[np.ndarray, np.ndarray]: ...

    def blend(self, responses: Sequence[TablePolicy], weights: np.ndarray) -> TablePolicy: ...

    def playable(self, response: Policy) -> Policy: ...


class OccupancyMixer(AverageMixer):
    """The paper's, for tables: the policy of the average Monte Carlo occupancy."""

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient, oracle: Replayer) -> None:
        super().__init__(simulator, dual)
        self._oracle = oracle
        self._clocks = RowIndex.empty(len(simulator.layout.clock_sizes))
        self._states = RowIndex.empty(simulator.layout.width)
        self._pairs, self._occupancy = RowIndex.empty(3), np.zeros(0)
        self._visited: list[np.ndarray] = []

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        self._visited = []
        values = super().estimate(self._oracle.playable(response), steps)
        self.responses = []
        if values is not None:
            self._occupancy = grown(self._occupancy, len(self._pairs))
            np.add.at(self._occupancy, np.concatenate(self._visited), 1 / self.tally.counts[-1, 0])
        return values

    def observer(self) -> Observer:
        def count(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
            inner, clocks = self.simulator.layout.decode(seen.observations)
            positions = actions - getattr(self.simulator.action_space, "start", 0)
            pairs = np.column_stack([self._clocks.add(clocks), self._states.add(inner), positions])
            self._visited.append(self._pairs.add(pairs))

        return count

    def _policy(self, weights: np.ndarray) -> Policy:
        clocks, states, actions = self._pairs.rows[: len(self._occupancy)].T
        keys, entries = np.unique(clocks * len(self._states) + states, return_inverse=True)
        occupancy = np.zeros((len(keys), action_count(self.simulator.action_space)))
        occupancy[entries, actions] = self._occupancy[: len(actions)]
        index = TableIndex(
            self._states, len(self._states), self._clocks, np.arange(len(self._clocks)), keys
        )
        return TablePolicy.from_occupancy(
            self.simulator.layout, self.simulator.action_space, index, occupancy
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "table": [self._clocks, self._states, self._pairs, self._occupancy]
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._clocks, self._states, self._pairs, self._occupancy = state["table"]


class ReplayMixer(Mixer):
    """For tabular oracles, whose memory gives estimates and new responses without new steps.

    The LP's own multipliers ask for the responses that it lacks. The final steps run those
    responses, which fills the memory where it matters and checks the estimates.
    """

    final_share = 0.4
    _EXTRA_RESPONSES = 12

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient, oracle: Replayer) -> None:
        super().__init__(simulator, dual)
        self._oracle = oracle

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        return self._oracle.replayed(response)[0] if isinstance(response, TablePolicy) else None

    def observer(self) -> Observer:
        return self._oracle.memory.record

    def _respond(self, prices: np.ndarray) -> tuple[Any, np.ndarray]:
        response: Any = self._oracle.best_response(
            self.simulator, self.dual.within_bound(prices), 0
        )
        return response, self._oracle.replayed(response)[0]

    def mix(self, targets: np.ndarray, steps: int = 0, margin: float = 0.0) -> Mixed | None:
        oracle = self._oracle
        if not oracle.memory.steps:
            return None
        end, pool = self.simulator.steps + steps, Pool[Any]()
        for batches_left in (4, 3, 1) if steps else (1,):
            for factor in (0, 0.8, 1, 1.25, 1e9):
                pool.add(*self._respond(np.r_[1, factor * self.dual.multipliers]))
            mixture = pool.optimise(
                self._respond, targets, 1e-5, self._EXTRA_RESPONSES * len(targets)
            )
            fresh = Tally(len(pool.responses), 1 + len(targets))
            if steps:
                self._run(pool, fresh, mixture.weights, (end - self.simulator.steps) / batches_left)
                kept = pool.responses if batches_left == 1 else pool.support(mixture.weights)[0]
                pool = Pool([(response, oracle.replayed(response)[0]) for response in kept])
        values = _checked(np.array(pool.values), fresh, mixture.weights)
        errors = fresh.error_of(mixture.weights)
        weights = self.aimed(
            lambda aim: best_mixture(values, aim), lambda _: errors, targets, margin
        ).weights
        policy = oracle.blend(*pool.support(weights))
        return Mixed(policy, weights @ values, errors, fresh.held_shares(mixture.weights))

    def _run(self, pool: Pool[Any], tally: Tally, weights: np.ndarray, steps: float) -> None:
        playable = [
            self._oracle.playable(one) if w else one
            for one, w in zip(pool.responses, weights, strict=True)
        ]
        self._sample(playable, tally, weights, 0.1 * steps)
        self._sample(playable, tally, tally.effort(weights), 0.9 * steps)


def _checked(replayed: np.ndarray, fresh: Tally, weights: np.ndarray) -> np.ndarray:
    """Replayed estimates, moved to the fresh ones as far as those contradict them.

    That happens if reuse is not valid. Responses that were not run are then not to be trusted.
    """
    distances = np.abs(fresh.means - replayed) / fresh.errors * (fresh.counts > 0)
    distrust = ((distances - 3) / 2).clip(0, 1)
    corrections = distrust * (fresh.means - replayed)
    return replayed + np.where(
        weights[:, None] > 0, corrections, corrections.max(axis=0).clip(min=0)
    )
