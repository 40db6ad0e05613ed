"""Three ways to estimate the rounds' responses and to mix them into one policy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.tabular import TabularOracle
from stl_gym.columns import Pool, best_mixture
from stl_gym.policies import MixedPolicy, Policy, TablePolicy
from stl_gym.policies.base import action_count
from stl_gym.policies.table import TableIndex
from stl_gym.rows import RowIndex, grown
from stl_gym.simulator import Arrival, Observer, Simulator


class Mixed(NamedTuple):
    """A policy, its estimated costs, and their standard errors."""

    policy: Policy
    values: np.ndarray
    errors: np.ndarray


class Tally:
    """For each of several policies: its episodes, and the sums of their costs and squares."""

    def __init__(self, count: int, width: int) -> None:
        self.sums = np.zeros((count, 3, width))

    def add(self, policy: int, totals: np.ndarray) -> None:
        self.sums[policy] += [(totals**power).sum(axis=0) for power in range(3)]

    @property
    def counts(self) -> np.ndarray:
        return self.sums[:, 0]

    @property
    def means(self) -> np.ndarray:
        return self.sums[:, 1] / np.maximum(self.counts, 1)

    @property
    def deviations(self) -> np.ndarray:
        """One imagined odd episode keeps a rare event that was not seen from looking impossible."""
        counts = np.maximum(self.counts, 1)
        return np.sqrt(np.maximum(self.sums[:, 2] / counts - self.means**2, 0) + 1 / counts)

    @property
    def errors(self) -> np.ndarray:
        return self.deviations / np.sqrt(np.maximum(self.counts, 1))

    def error_of(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(weights**2 @ self.errors**2)

    def effort(self, weights: np.ndarray) -> np.ndarray:
        """Neyman's allocation: the shares of new episodes that best pin down the mixture."""
        return weights * self.deviations[:, 1:].max(axis=1)


class Mixer:
    """`round_share` and `final_share` are the parts of the budget that it needs."""

    round_share, final_share = 0.0, 0.0

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient) -> None:
        self.simulator, self.dual = simulator, dual
        self.responses: list[Policy] = []
        self.tally = Tally(0, 1 + len(simulator.cost_limits))

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        """Take in a response, and return its costs. None if no episode ended."""
        totals = self.simulator.spend(self.simulator.actor(response), steps, self._observer())
        if not len(totals):
            return None
        sums = np.concatenate([self.tally.sums, np.zeros((1, *self.tally.sums.shape[1:]))])
        self.tally.sums, self.responses = sums, [*self.responses, response]
        self.tally.add(-1, totals)
        return totals.mean(axis=0)

    def mix(self, targets: np.ndarray, steps: int = 0) -> Mixed | None:
        """The best policy so far, if any, using `steps` more to weigh the responses."""
        raise NotImplementedError

    def _observer(self) -> Observer | None:
        return None

    def _sample(self, responses: list[Any], tally: Tally, effort: np.ndarray, steps: float) -> None:
        for number in np.flatnonzero(effort).tolist():
            share = steps * effort[number] / effort.sum()
            act = self.simulator.actor(responses[number])
            tally.add(number, self.simulator.spend(act, share, self._observer()))

    def state(self) -> dict[str, Any]:
        return {"responses": self.responses, "sums": self.tally.sums}

    def restore(self, state: dict[str, Any]) -> None:
        self.responses, self.tally.sums = state["responses"], state["sums"]


class AverageMixer(Mixer):
    """The paper's: each round counts alike. Without a table, one response is drawn per episode."""

    round_share = 0.5

    def mix(self, targets: np.ndarray, steps: int = 0) -> Mixed | None:
        if not len(self.tally.sums):
            return None
        weights = np.full(len(self.tally.sums), 1 / len(self.tally.sums))
        return Mixed(
            self._policy(weights), weights @ self.tally.means, self.tally.error_of(weights)
        )

    def _policy(self, weights: np.ndarray) -> Policy:
        return MixedPolicy(self.responses, weights)


class OccupancyMixer(AverageMixer):
    """The paper's, for tables: the policy of the average Monte Carlo occupancy."""

    def __init__(
        self, simulator: Simulator, dual: ExponentiatedGradient, oracle: TabularOracle
    ) -> None:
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

    def _observer(self) -> Observer:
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


class SampledMixer(Mixer):
    """Weights the responses by an LP on Monte Carlo estimates.

    The LP favours responses whose estimates were lucky. So part of the final steps picks a few
    candidates, and their weights come from fresh episodes alone.
    """

    round_share, final_share = 0.08, 0.32

    def mix(self, targets: np.ndarray, steps: int = 0) -> Mixed | None:
        if not self.responses:
            return None
        end, tally = self.simulator.steps + steps, self.tally
        means = tally.means
        if steps:
            for kept in (8, 6, 4):
                self._sample(self.responses, tally, self._contenders(targets, kept), 0.12 * steps)
            means, tally = self._confirm(targets, end)
        weights = best_mixture(means, targets).weights
        chosen = np.flatnonzero(weights)
        policy = MixedPolicy([self.responses[number] for number in chosen], weights[chosen])
        return Mixed(policy, weights @ means, tally.error_of(weights))

    def _contenders(self, targets: np.ndarray, count: int) -> np.ndarray:
        """The effort for the mixture's members, and for those that may only have had bad luck."""
        tally = self.tally
        mixture = best_mixture(tally.means, targets)
        hopes = (
            tally.means - np.c_[np.zeros(len(tally.means)), tally.errors[:, 1:]]
        ) @ mixture.prices
        contends = mixture.weights > 0
        contends[np.argsort(hopes)[: count + len(targets) - 1]] = True
        return tally.effort(contends)

    def _confirm(self, targets: np.ndarray, end: int) -> tuple[np.ndarray, Tally]:
        """Fresh estimates of the best mixture's members, and of those that could step in."""
        old = self.tally
        leeway = 2 * old.error_of(best_mixture(old.means, targets).weights)[1:]
        weights = sum(
            best_mixture(old.means, targets + shift * leeway).weights for shift in (-1, 0, 1)
        )
        fresh, candidates = Tally(len(old.means), 1 + len(targets)), np.asarray(weights) > 0
        # Those left out stay available as a last resort, at a price that keeps luck from winning.
        means = old.means + 3 * old.errors
        effort = old.effort(np.asarray(weights))
        for batches_left in (4, 3, 2, 1):
            self._sample(self.responses, fresh, effort, (end - self.simulator.steps) / batches_left)
            measured = fresh.counts[:, 0] >= np.minimum(old.counts[:, 0], 30)
            means[candidates] = np.where(measured[:, None], fresh.means, old.means)[candidates]
            weights = best_mixture(means, targets).weights
            candidates |= weights > 0
            effort = old.effort(weights + 0.05 * candidates)
        used = Tally(0, 0)
        used.sums = np.where(measured[:, None, None], fresh.sums, old.sums)
        old.sums += fresh.sums
        return means, used


class ReplayMixer(Mixer):
    """For tabular oracles, whose memory gives estimates and new responses without new steps.

    The LP's own multipliers ask for the responses that it lacks. The final steps run those
    responses, which fills the memory where it matters and checks the estimates.
    """

    final_share = 0.4
    _EXTRA_RESPONSES = 12

    def __init__(
        self, simulator: Simulator, dual: ExponentiatedGradient, oracle: TabularOracle
    ) -> None:
        super().__init__(simulator, dual)
        self._oracle = oracle

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        return self._oracle.replayed(response)[0] if isinstance(response, TablePolicy) else None

    def _observer(self) -> Observer:
        return self._oracle.memory.record

    def _respond(self, prices: np.ndarray) -> tuple[Any, np.ndarray]:
        response: Any = self._oracle.best_response(
            self.simulator, self.dual.within_bound(prices), 0
        )
        return response, self._oracle.replayed(response)[0]

    def mix(self, targets: np.ndarray, steps: int = 0) -> Mixed | None:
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
        weights = best_mixture(values, targets).weights
        policy = oracle.blend(*pool.support(weights))
        return Mixed(policy, weights @ values, fresh.error_of(mixture.weights))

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
