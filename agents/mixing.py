"""Estimating the rounds' responses from episodes, and mixing them into one policy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.tally import Tally
from stl_gym.evaluation.members import Member, members_of
from stl_gym.policies import MixedPolicy, Policy
from stl_gym.sampling.simulator import Observer, Simulator
from stl_gym.support.column_generation import FEASIBLE_WITHIN, Mixture, best_mixture

# Multiples of the margin, each with the most that it may add to the cost. A margin that is nearly
# free is widened. Where the next safer response is far dearer, a full one is not worth its price.
_MARGIN_OFFERS = ((1.6, 0.003), *((share, 0.03) for share in (1.0, 0.8, 0.6, 0.4, 0.2)))

# The final steps of `SampledMixer`. Each screening has this many contenders at most, and its
# share of the steps. A contender needs a few episodes for a screening to say anything.
_SCREENINGS, _SCREENING_SHARE, _LEAST_SCREENED_EPISODES = (10, 6, 4), 0.13, 4
_CONFIRMING_BATCHES = 4
_STAND_IN_EFFORT = 0.05  # For a candidate that has no weight at present.
# A learner improves, so its first response must look better than its last by this many errors.
_AGE_HANDICAP = 1.5
# Episodes that chose a candidate flatter it. They count half once it has this many fresh ones.
_FRESH_EPISODES = 20
_UNCONFIRMED_HANDICAP = 2.0  # Standard errors, for a response with no fresh episode.


class Mixed(NamedTuple):
    """A policy, its estimated costs, and their standard errors."""

    policy: Policy
    values: np.ndarray
    errors: np.ndarray
    held_shares: np.ndarray | None = None
    """For each formula, the share of its successes that rest on held values."""
    multipliers: np.ndarray | None = None
    """What a tighter limit would cost, for each unit, if the limits can be met."""
    members: tuple[Member, ...] = ()
    mixed_cost: float | None = None
    """If the policy is a single response: what the best mixture would cost."""


class Mixer:
    """Estimates the responses, and weights them. Its `_share`s are parts of the budget."""

    round_share, final_share = 0.0, 0.0
    certificate_shares = 0.2, 0.2
    """The least and the most for a certificate. What that does not need is given to `mix`."""
    single = False
    """Whether `cheapest` gives one response alone."""

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient) -> None:
        self.simulator, self.dual = simulator, dual
        self.responses: list[Policy] = []
        self.tally = Tally(0, 1 + len(simulator.cost_limits))
        self.noise = np.zeros(len(simulator.cost_limits))
        """The standard errors of the constraints' costs in the latest estimate."""
        self.spreads = np.nan_to_num(simulator.constraints.widest_spreads)
        """The standard deviation of each constraint's cost in one episode, near its limit."""

    def note_spreads(self, totals: np.ndarray) -> None:
        """Take those of the graded costs from some episodes. A formula's follows from its limit."""
        constraints = self.simulator.constraints
        if len(totals) > 1:
            seen = np.fmin(totals[:, 1:].std(axis=0), constraints.widest_spreads)
            self.spreads = np.where(constraints.graded, seen, self.spreads)

    def cheapest(self, values: np.ndarray, limits: np.ndarray) -> Mixture:
        """The cheapest weights for the rows of `values` within the limits, or else the closest."""
        mixture = best_mixture(values, limits)
        if not self.single:
            return mixture
        excess = (values[:, 1:] - limits - FEASIBLE_WITHIN).clip(0).sum(axis=1)
        best = np.lexsort((values[:, 0], excess))[0]
        weights = 1.0 * (np.arange(len(values)) == best)
        return Mixture(weights, values[best], not excess[best], mixture.prices)

    def shown(
        self, mixed: Mixed, weights: np.ndarray, values: np.ndarray, limits: np.ndarray
    ) -> Mixed:
        """`mixed` with its members, and with the cost of the mixture that a single one forgoes."""
        forgone = (
            float(best_mixture(values, np.maximum(limits, self.simulator.cost_limits)).values[0])
            if self.single
            else None
        )
        return mixed._replace(members=members_of(weights, values), mixed_cost=forgone)

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        """Take in a response, and return its costs. None if no episode ended."""
        totals, held = self._play(response, steps)
        if not len(totals):
            return None
        self.responses = [*self.responses, response]
        self.tally.append()
        self.tally.add(-1, totals, held)
        return totals.mean(axis=0)

    def mix(self, targets: np.ndarray, steps: int = 0, margin: float = 0.0) -> Mixed | None:
        """The best policy so far, if any, using `steps` more to weigh the responses.

        It aims `margin` standard errors inside `targets`, the limits on the constraints' costs.
        """
        raise NotImplementedError

    def observer(self) -> Observer | None:
        """What is to be shown the episodes that estimate or test a policy."""
        return None

    def lowered(self, targets: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Stricter limits. A formula's stays a probability, and a threshold of 0 needs none."""
        constraints = self.simulator.constraints
        stricter = np.fmax(targets - margins, np.minimum(constraints.ranges[:, 0], targets))
        return np.where(constraints.graded | (targets < 1), stricter, targets)

    def aimed(
        self,
        cheapest: Callable[[np.ndarray], Mixture],
        error_of: Callable[[np.ndarray], np.ndarray],
        targets: np.ndarray,
        margin: float,
    ) -> Mixture:
        """The `cheapest` mixture that is `margin` of its own standard errors inside `targets`."""
        edge = cheapest(targets)
        if not margin or not edge.feasible:
            return edge
        # Rewards may cancel the cost. What the constraints add to it then sets the scale.
        scale = max(abs(edge.values[0]), edge.values[0] - cheapest(targets + 1).values[0])
        errors = error_of(edge.weights)[1:]
        errors = error_of(cheapest(self.lowered(targets, margin * errors)).weights)[1:]
        for share, price in _MARGIN_OFFERS:
            safer = cheapest(self.lowered(targets, share * margin * errors))
            within = (safer.values[1:] <= targets + FEASIBLE_WITHIN).all()
            if within and safer.values[0] <= edge.values[0] + price * scale + 1e-12:
                return safer
        return cheapest(targets)

    def _play(self, policy: Policy, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The total costs of some episodes, and in how many each formula rests on held values."""
        simulator, before = self.simulator, self.simulator.held_counts.copy()
        totals = simulator.spend(simulator.actor(policy), steps, self.observer())
        return totals, simulator.held_counts - before

    def _sample(
        self, responses: Sequence[Any], tally: Tally, effort: np.ndarray, steps: float
    ) -> None:
        """Share `steps` by `effort`. What is too little for an episode goes to the next in line."""
        end, effort = self.simulator.steps + steps, effort.astype(float)
        for number in np.argsort(effort, kind="stable")[np.sum(effort == 0) :].tolist():
            share = (end - self.simulator.steps) * effort[number] / effort.sum()
            if share >= self.simulator.wave_steps:
                tally.add(number, *self._play(responses[number], share))
            effort[number] = 0

    def state(self) -> dict[str, Any]:
        return {"responses": self.responses, **vars(self.tally)}

    def restore(self, state: dict[str, Any]) -> None:
        self.responses, self.tally.sums = state["responses"], state["sums"]
        self.tally.held = state.get("held", np.zeros_like(self.tally.counts[:, 1:]))


class AverageMixer(Mixer):
    """The paper's: each round counts alike. Without a table, one response is drawn per episode."""

    round_share = 0.5

    def mix(self, targets: np.ndarray, steps: int = 0, margin: float = 0.0) -> Mixed | None:
        tally = self.tally
        if not len(tally.sums):
            return None
        weights = np.full(len(tally.sums), 1 / len(tally.sums))
        estimates = weights @ tally.means, tally.error_of(weights), tally.held_shares(weights)
        return Mixed(self._policy(weights), *estimates, members=members_of(weights, tally.means))

    def _policy(self, weights: np.ndarray) -> Policy:
        return MixedPolicy(self.responses, weights)


class SampledMixer(Mixer):
    """Weights the responses by an LP on Monte Carlo estimates.

    The LP favours responses whose estimates were lucky. So part of the final steps picks a few
    candidates, and their weights come from fresh episodes.
    """

    round_share, final_share = 0.05, 0.13
    certificate_shares = 0.15, 0.15

    def __init__(self, simulator: Simulator, dual: ExponentiatedGradient) -> None:
        super().__init__(simulator, dual)
        self._confirmed: tuple[np.ndarray, Tally] | None = None

    def estimate(self, response: Policy, steps: int) -> np.ndarray | None:
        """A response that was given before is not new: its episodes are pooled."""
        self._confirmed = None
        number = next((i for i, known in enumerate(self.responses) if known is response), -1)
        if number >= 0:
            self.tally.add(number, *self._play(response, steps))
        elif super().estimate(response, steps) is None:
            return None
        # A formula's is taken at the limit, which is where the dual needs it.
        at_limit = self.spreads / np.sqrt(self.tally.counts[number, 0])
        self.noise = np.where(
            self.simulator.constraints.graded, self.tally.errors[number, 1:], at_limit
        )
        return self.tally.means[number]

    def mix(self, targets: np.ndarray, steps: int = 0, margin: float = 0.0) -> Mixed | None:
        if not self.responses:
            return None
        if steps:
            end = self.simulator.steps + steps
            each = max(_LEAST_SCREENED_EPISODES * self.simulator.longest, self.simulator.wave_steps)
            for most in _SCREENINGS:
                count = int(np.clip(_SCREENING_SHARE * steps // each, 2, most))
                effort = self._contenders(targets, count)
                self._sample(self.responses, self.tally, effort, _SCREENING_SHARE * steps)
            self._confirm(targets, margin, end)
        ranked, tally = self._confirmed or (self._handicapped(), self.tally)
        mixture = self.aimed(
            lambda aim: self.cheapest(ranked, aim), tally.error_of, targets, margin
        )
        weights, chosen = mixture.weights, np.flatnonzero(mixture.weights)
        mixed = Mixed(
            MixedPolicy([self.responses[number] for number in chosen], weights[chosen]),
            weights @ tally.means,
            tally.error_of(weights),
            tally.held_shares(weights),
            mixture.prices[1:] if mixture.feasible else None,
        )
        return self.shown(mixed, weights, tally.means, targets)

    def _handicapped(self) -> np.ndarray:
        """The estimates, made worse by age as far as they are uncertain."""
        ages = np.linspace(0, 1, len(self.responses))[::-1, None]
        return self.tally.means + _AGE_HANDICAP * ages * self.tally.errors

    def _contenders(self, targets: np.ndarray, count: int) -> np.ndarray:
        """The effort for the mixture's members, and for those that may only have had bad luck."""
        values = self._handicapped()
        mixture = self.cheapest(values, targets)
        hopes = (values - self.tally.errors) @ mixture.prices
        contends = mixture.weights > 0
        contends[np.argsort(hopes)[: count + len(targets) - 1]] = True
        return self.tally.effort(contends)

    def _confirm(self, targets: np.ndarray, margin: float, end: int) -> None:
        """Fresh estimates of the best mixture's members, and of those that could step in."""
        old, ranked = self.tally, self._handicapped()
        leeway = 2 * old.error_of(self.cheapest(ranked, targets).weights)[1:]
        weights = np.sum(
            [self.cheapest(ranked, targets + shift * leeway).weights for shift in (-1, 0, 1)],
            axis=0,
        )
        fresh, candidates = Tally(len(ranked), 1 + len(targets)), weights > 0
        for batches_left in range(_CONFIRMING_BATCHES, 0, -1):
            effort = old.effort(weights + _STAND_IN_EFFORT * candidates)
            self._sample(self.responses, fresh, effort, (end - self.simulator.steps) / batches_left)
            stale = _FRESH_EPISODES / (_FRESH_EPISODES + fresh.counts[:, :1])
            judged = fresh.plus(old, stale)
            # The others stay as a last resort, at a price that keeps luck from winning.
            stale_share = 1 - fresh.counts / judged.counts
            ranked = judged.means + _UNCONFIRMED_HANDICAP * stale_share * judged.errors
            aim = self.lowered(targets, margin * judged.error_of(weights / weights.sum())[1:])
            weights = self.cheapest(ranked, aim).weights
            candidates |= weights > 0
        self.tally, self._confirmed = old.plus(fresh), (ranked, judged)
