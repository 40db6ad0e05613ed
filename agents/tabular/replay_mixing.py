"""Mixing for tables, whose responses can be judged by replay and blended into one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixed, Mixer, Tally
from stl_gym.agents.tabular.memory import Memory
from stl_gym.policies import Policy, TablePolicy
from stl_gym.sampling.simulator import Observer, Simulator
from stl_gym.support.column_generation import Mixture, Pool

_BATCH_SHARES = (0.15, 0.25, 0.25, 0.35)  # Of the final steps. Responses are fitted anew for each.
_PILOT_SHARE = 0.1  # Of a batch: it shows which responses vary, and so need the rest.
_LEAST_EXTRA = 0.1  # Of the final steps. Fewer are not worth a plan of their own.
# The first responses of a fit, as multiples of the dual's multipliers. The LP asks for more
# until one gains less than the tolerance, which is far below the noise of the estimates.
_FIRST_FACTORS = (0, 0.85, 1.15)
_EXTRA_RESPONSES, _TOLERANCE = 8, 2e-4
# With several constraints, none of the LP's responses may meet them all by itself.
_SAFER_FACTORS = (1.1, 1.5, 3, 10)
# After a slip that no response foresaw, the policy should rather go on than give up.
_OFF_PLAN_EAGERNESS = 1.15
# Fresh episodes start to overrule replay at the first number of standard errors, and do so wholly
# at the second.
_DOUBTFUL, _CONTRADICTED = 3, 5


class Replayer(Protocol):
    """What the tables' mixers need of an oracle."""

    memory: Memory

    def best_response(
        self, simulator: Simulator, multipliers: np.ndarray, steps: int
    ) -> Policy: ...

    def replayed(self, response: TablePolicy) -> tuple[np.ndarray, np.ndarray]: ...

    def standard_errors(
        self, responses: Sequence[TablePolicy], weights: np.ndarray
    ) -> np.ndarray: ...

    def blend(
        self, responses: Sequence[TablePolicy], weights: np.ndarray, prices: np.ndarray | None
    ) -> TablePolicy: ...

    def playable(self, response: Policy) -> Policy: ...


class ReplayMixer(Mixer):
    """For tabular oracles, whose memory gives estimates and new responses without new steps.

    The LP's own multipliers ask for the responses that it lacks. The final steps run those
    responses, which fills the memory where it matters and checks the estimates.
    """

    final_share = 0.4
    certificate_shares = 0.15, 0.65  # The test's episodes fill the memory too.

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient, oracle: Replayer) -> None:
        super().__init__(simulator, dual)
        self._oracle = oracle
        self._held_shares: np.ndarray | None = None
        self._correction = np.zeros(1 + len(simulator.cost_limits))
        """How far fresh episodes have overruled replay, since the last round."""

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        self._correction[:] = 0
        return self._oracle.replayed(response)[0] if isinstance(response, TablePolicy) else None

    def observer(self) -> Observer:
        return self._oracle.memory.record

    def _respond(self, prices: np.ndarray) -> tuple[Any, np.ndarray]:
        response: Any = self._oracle.best_response(
            self.simulator, self.dual.within_bound(prices), 0
        )
        return response, self._oracle.replayed(response)[0]

    def mix(self, targets: np.ndarray, steps: int = 0, margin: float = 0.0) -> Mixed | None:
        oracle, simulator = self._oracle, self.simulator
        if not oracle.memory.steps:
            return None
        end = simulator.steps + steps
        # Steps beyond the usual share, which a certificate did not need, go to exploring.
        if (
            extra := steps - self.final_share * (oracle.memory.steps + steps)
        ) > _LEAST_EXTRA * steps:
            oracle.best_response(simulator, self.dual.multipliers, int(extra))
        pool = Pool[Any](
            [self._respond(np.r_[1, f * self.dual.multipliers]) for f in _FIRST_FACTORS]
        )
        mixture = self._fit(pool, self.lowered(targets, self._correction[1:]), margin)
        fresh = Tally(len(pool.responses), 1 + len(targets))
        values = np.array(pool.values) + self._correction
        if steps:
            pool, weights, fresh = self._practise(pool, mixture, targets, margin, end)
            values = _checked(np.array(pool.values), fresh, weights)
            self._correction = weights @ (values - pool.values)
            self._held_shares = fresh.held_shares(weights)
        overruled = (values != pool.values) & (fresh.counts > 0)

        def error_of(weights: np.ndarray) -> np.ndarray:
            sampled = np.sqrt(weights**2 @ (overruled * fresh.errors**2))
            return np.hypot(self._errors(pool, weights), sampled)

        final = self.aimed(lambda aim: self.cheapest(values, aim), error_of, targets, margin)
        multipliers = self.dual.within_bound(final.prices)
        prices = np.r_[1, _OFF_PLAN_EAGERNESS * multipliers]
        mixed = Mixed(
            oracle.blend(*pool.support(final.weights), prices),
            final.values,
            error_of(final.weights),
            self._held_shares,
            multipliers if final.feasible else None,
        )
        return self.shown(mixed, final.weights, values, targets)

    def _practise(
        self, pool: Pool[Any], mixture: Mixture, targets: np.ndarray, margin: float, end: int
    ) -> tuple[Pool[Any], np.ndarray, Tally]:
        """Run the mixture and fit it anew, in turns. Gives the last one run, and its episodes."""
        oracle, simulator = self._oracle, self.simulator

        def replayed(responses: list[Any]) -> Pool[Any]:
            return Pool([(response, oracle.replayed(response)[0]) for response in responses])

        for batch, share in enumerate(_BATCH_SHARES[:-1]):
            steps = (end - simulator.steps) * share / sum(_BATCH_SHARES[batch:])
            multipliers = self.dual.within_bound(mixture.prices)
            if mixture.feasible:
                self._run(pool, mixture.weights, steps)
            else:
                oracle.best_response(simulator, multipliers, int(steps))
            pool = replayed(pool.support(mixture.weights)[0])
            pool.add(*self._respond(np.r_[1, multipliers]))
            mixture = self._fit(pool, targets, margin)
        fresh = self._run(pool, mixture.weights, end - simulator.steps)
        return replayed(pool.responses), mixture.weights, fresh

    def _fit(self, pool: Pool[Any], targets: np.ndarray, margin: float) -> Mixture:
        """Add the responses that the LP asks for, at the limits and at the margin inside them."""
        most = _EXTRA_RESPONSES * len(targets)
        mixture = pool.optimise(self._respond, targets, _TOLERANCE, most)

        def cheapest(aim: np.ndarray) -> Mixture:
            return self.cheapest(np.array(pool.values), aim)

        if self.single:
            for factor in _SAFER_FACTORS:
                pool.add(*self._respond(np.r_[1, factor * self.dual.within_bound(mixture.prices)]))
            mixture = cheapest(targets)
        if not margin or not mixture.feasible:
            return mixture
        errors = self._errors(pool, mixture.weights)
        aim = self.lowered(targets, margin * errors[1:])
        # Along a straight piece of the frontier, the same responses serve.
        if not np.allclose(pool.mixture(aim).prices, mixture.prices):
            pool.optimise(self._respond, aim, _TOLERANCE, most)
        return self.aimed(cheapest, lambda weights: errors, targets, margin)

    def _errors(self, pool: Pool[Any], weights: np.ndarray) -> np.ndarray:
        # A formula may fail in a way that no episode has shown yet.
        graded = np.r_[self.simulator.mission is None, self.simulator.constraints.graded]
        unseen = np.where(graded, 1e-9, 1 / self._oracle.memory.start_counts.sum())
        return np.hypot(self._oracle.standard_errors(*pool.support(weights)), unseen)

    def _run(self, pool: Pool[Any], weights: np.ndarray, steps: float) -> Tally:
        tally = Tally(len(weights), 1 + len(self.simulator.cost_limits))
        playable = [
            self._oracle.playable(one) if w else one
            for one, w in zip(pool.responses, weights, strict=True)
        ]
        self._sample(playable, tally, weights, _PILOT_SHARE * steps)
        self._sample(playable, tally, tally.effort(weights), (1 - _PILOT_SHARE) * steps)
        return tally


def _checked(replayed: np.ndarray, fresh: Tally, weights: np.ndarray) -> np.ndarray:
    """Replayed estimates, moved to the fresh ones as far as those contradict them.

    That happens if reuse is not valid. Responses that were not run are then not to be trusted.
    """
    distances = np.abs(fresh.means - replayed) / fresh.errors * (fresh.counts > 0)
    distrust = ((distances - _DOUBTFUL) / (_CONTRADICTED - _DOUBTFUL)).clip(0, 1)
    corrections = distrust * (fresh.means - replayed)
    return replayed + np.where(
        weights[:, None] > 0, corrections, corrections.max(axis=0).clip(min=0)
    )
