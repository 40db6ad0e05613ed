"""The one path from episodes to a sampled claim, for certificates and for `evaluate` alike.

`play` runs a policy and takes the mission's own word on each episode. `Evidence` turns that into
bounds. Both are used inside `Simulator.for_claims`, which gives independent episodes of the
user's environment. docs/guarantee.md states what this proves, and what it assumes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.errors import InputError
from stl_gym.evaluation import bounds
from stl_gym.policies import Policy
from stl_gym.policies.actions import allowed, require_within
from stl_gym.policies.policy import EpisodeActor
from stl_gym.sampling.batch import Arrival
from stl_gym.sampling.constraints import Constraints
from stl_gym.sampling.simulator import Observer, Simulator


class Episodes(NamedTuple):
    """The episodes that were started, of which the step budget may have cut some short."""

    totals: np.ndarray
    """[episode, cost] of those that ended: minus the return, then each constraint's cost."""
    started: int
    held: np.ndarray
    """For each constraint, the successes that rest on values held after an early end."""
    unjudged: int
    """Those that ended with a formula on which the mission gave no verdict."""

    @classmethod
    def joined(cls, parts: Sequence[Episodes]) -> Episodes:
        totals, started, held, unjudged = zip(*parts, strict=True)
        return cls(np.concatenate(totals), sum(started), np.sum(held, axis=0), sum(unjudged))


def play(
    simulator: Simulator,
    actor: EpisodeActor,
    count: int,
    observer: Observer | None = None,
    foreign: bool = False,
) -> Episodes:
    """`count` episodes. A formula's cost is 0 only where the mission said that it holds.

    Our own `predict` and controller replace a masked action, as the simulator does. A `foreign`
    policy has no such help where it is deployed, so it gets none here.
    """
    constraints, accounts = simulator.constraints, []

    def note(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        if arrival.account is not None:
            accounts.append(arrival.account[arrival.done])
        if observer:
            observer(time, seen, actions, arrival)

    held = simulator.held_counts
    totals = simulator.episodes(_Checked(actor, simulator, foreign), count, note)
    # Both are in the order of the endings. A wave that the budget cut short comes last.
    account = np.concatenate([*accounts, np.full_like(totals[:, 1:], np.nan)])[: len(totals)]
    totals[:, 1:] = constraints.settled(account, totals[:, 1:])
    constraints.require_in_range(totals[:, 1:])
    unjudged = np.isnan(account[:, : constraints.formulas]).any(axis=1).sum()
    return Episodes(totals, count, simulator.held_counts - held, int(unjudged))


def play_members(
    simulator: Simulator,
    policy: Policy,
    count: int,
    observer: Observer | None = None,
    foreign: bool = False,
) -> list[Episodes]:
    """`play` with the draws of a mixture made ahead, so that each member's episodes run together.

    In lockstep each member would pay for a whole wave, so there the mixture draws for itself.
    """
    weights, members = zip(
        *([(1.0, policy)] if simulator.lockstep else policy.components()), strict=True
    )
    counts = simulator.rng.multinomial(count, np.divide(weights, sum(weights))).tolist()
    return [
        play(simulator, member.episode_actor(simulator.rng), own, observer, foreign)
        for member, own in zip(members, counts, strict=True)
    ]


class _Checked(EpisodeActor):
    """Lets no action reach the environment that is not its own."""

    def __init__(self, actor: EpisodeActor, simulator: Simulator, foreign: bool) -> None:
        self._actor, self._space, self._foreign = actor, simulator.action_space, foreign

    def __call__(
        self, observations: Any, time: int, keep: Any = None, masks: Any = None
    ) -> np.ndarray:
        actions = self._actor(observations, time, keep, masks)
        require_within(self._space, actions)
        if (
            self._foreign
            and masks is not None
            and (allowed(self._space, actions, masks) != actions).any()
        ):
            raise InputError(
                "The policy chose an action that the environment's action_masks() forbids. A "
                "predict that takes action_masks= is given them."
            )
        return actions


class Evidence:
    """Lower bounds on 1 minus each constraint's expected cost: for a formula, its probability.

    All hold together, at `confidence`, whenever the sampling stops. Each constraint has an equal
    share of the risk. Of that, `early_share` goes to a bound that may be read at any time, and the
    rest to Clopper-Pearson's, which is taken once, after exactly `planned` episodes.

    Args:
        hoped: the costs that are expected. They make the bounds tighter if right, never false.
    """

    def __init__(
        self,
        constraints: Constraints,
        confidence: float,
        planned: int,
        early_share: float = 0.0,
        hoped: np.ndarray | None = None,
    ) -> None:
        self._constraints, self._planned, limits = constraints, planned, constraints.limits
        self._risk = (1 - confidence) / len(limits)
        # Clopper-Pearson counts only episodes of the least cost, so graded ones need the other.
        self._early_shares = np.where(constraints.graded, max(early_share, 0.5), early_share)
        expected = limits if hoped is None else hoped
        self._bets = [
            bounds.ANY_STAKES if graded else bounds.stakes(1 - limit, 1 - cost)
            for graded, limit, cost in zip(constraints.graded, limits, expected, strict=True)
        ]
        self._scores, self._best = np.zeros((0, len(limits))), np.zeros(len(limits))

    def add(self, episodes: Episodes) -> None:
        """An episode scores 1 at the least cost of its range, and 0 at the most or if cut short."""
        low, high = self._constraints.ranges.T
        scores = ((high - episodes.totals[:, 1:]) / np.maximum(high - low, 1e-300)).clip(0, 1)
        cut_short = np.zeros((episodes.started - len(scores), len(low)))
        self._scores = np.concatenate([self._scores, scores, cut_short])
        for number in np.flatnonzero(~self._constraints.unbounded):
            own, early = self._scores[:, number], self._risk * self._early_shares[number]
            found = [self._best[number]]
            if early:
                found.append(bounds.betting_bound(own, self._bets[number], early))
            if len(own) == self._planned:
                found.append(bounds.clopper_pearson((own == 1).sum(), len(own), self._risk - early))
            self._best[number] = max(found)

    @property
    def lower_bounds(self) -> np.ndarray:
        """-inf for a cost with no known range."""
        low, high = self._constraints.ranges.T
        return np.where(self._constraints.unbounded, -np.inf, 1 - high + self._best * (high - low))

    @property
    def certified(self) -> np.ndarray:
        return (self.lower_bounds >= 1 - self._constraints.limits) & (len(self._scores) > 0)
