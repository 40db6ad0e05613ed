"""Estimating the rounds' responses from episodes, and mixing them into one policy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.policies import MixedPolicy, Policy
from stl_gym.sampling.simulator import Observer, Simulator
from stl_gym.support.column_generation import best_mixture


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
