"""How good a policy is: exactly where the dynamics are known, and by sampling elsewhere."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.envs.core import running_statistics
from stl_gym.errors import HeldValuesWarning, LimitError, NoModelError
from stl_gym.evaluation import claims
from stl_gym.evaluation.foreign import ForeignActor, as_policy, own_policy
from stl_gym.evaluation.members import Member, giving_up_note, members_of
from stl_gym.exact.forward import follow
from stl_gym.policies import ModelPolicy, Policy
from stl_gym.sampling import outer_wrappers
from stl_gym.sampling.constraints import Constraints, CostRange
from stl_gym.sampling.problem import CostLimits, EnvSource, Problem
from stl_gym.sampling.simulator import Observer, Simulator

__all__ = [
    *("DEFAULT_EPISODES", "ForeignActor", "Report", "as_policy", "clopper_pearson", "evaluate"),
    *("held_note", "sample", "summarise"),
]

DEFAULT_EPISODES = 2000
_NOTABLE_HELD_SHARE = 0.01  # A learned policy sits on its threshold, so any share at all tips it.


@dataclass(frozen=True)
class Report:
    """A policy's expected cost. The sequences have one entry for each constraint."""

    cost: float
    """The mean cost of an episode: minus the return."""
    probabilities: tuple[float, ...]
    """One minus the constraint's expected cost: for a formula, the chance that it holds."""
    lower_bounds: tuple[float, ...]
    """Hold jointly, at the confidence asked for. They are the probabilities if those are exact."""
    exact: bool
    """Whether the figures come from known dynamics, with no sampling."""
    episodes: int = 0
    held_shares: tuple[float, ...] = ()
    """The share of a formula's successes that rest on values held after an early end."""
    method: str | None = None
    """What trained the policy, if it is an agent's."""
    members: tuple[Member, ...] = ()
    """If one of several policies is drawn for each episode: the weight and figures of each. A table
    blends its responses into one, so for an agent's table these are its own estimates."""
    message: str = ""
    """What else the reader should know, such as why a bound is missing."""

    @property
    def expected_return(self) -> float:
        """Minus `cost`."""
        return 0.0 - self.cost

    @property
    def constraint_costs(self) -> tuple[float, ...]:
        """Each constraint's expected cost: for a budget, what is spent."""
        return tuple(1 - value for value in self.probabilities)

    @property
    def cost_bounds(self) -> tuple[float, ...]:
        """`lower_bounds`, as upper bounds on `constraint_costs`."""
        return tuple(1 - value for value in self.lower_bounds)


def summarise(
    totals: np.ndarray,
    confidence: float,
    held_counts: np.ndarray | None = None,
    constraints: Constraints | None = None,
) -> Report:
    """The report on episodes' total costs [episode, cost].

    Without `constraints`, a column of 0 and 1 is taken for a formula's, and others get no bound.
    """
    costs = totals[:, 1:]
    if constraints is None:
        ranges = np.where(np.isin(costs, (0, 1)).all(axis=0, keepdims=True).T, [0.0, 1.0], np.nan)
        constraints = Constraints(np.zeros(len(ranges)), len(ranges), ranges)
    evidence = claims.Evidence(constraints, confidence, len(totals))
    evidence.add(claims.Episodes(totals, len(totals), np.zeros(0), 0))
    held = (0 if held_counts is None else held_counts) / np.maximum((costs == 0).sum(axis=0), 1)
    return Report(
        float(totals[:, 0].mean()) + 0.0,
        tuple((1 - costs.mean(axis=0)).tolist()),
        tuple(evidence.lower_bounds.tolist()),
        False,
        len(totals),
        tuple(held.tolist()),
    )


def range_note(constraints: Constraints) -> str:
    """What to tell the user if a cost can have no bound, or ""."""
    if not constraints.unbounded.any():
        return ""
    numbers = ", ".join(str(number + 1) for number in np.flatnonzero(constraints.unbounded))
    return (
        f"The cost of constraint {numbers} has no bound, because a rare episode could cost any "
        "amount. Give cost_range=(low, high): what an episode's cost can add up to."
    )


def unjudged_note(unjudged: int, episodes: int) -> str:
    if not unjudged:
        return ""
    return (
        f"{unjudged / episodes:.1%} of the episodes ended with no verdict, and count as failures: "
        "a wrapper around the mission ended them early, or dropped their info."
    )


def held_note(
    probabilities: Sequence[float] | None,
    held_shares: Sequence[float] | None,
    cost_limits: Sequence[float] | np.ndarray,
) -> str:
    """What to tell the user if a threshold would be missed without the held values, or ""."""
    if not probabilities or not held_shares:
        return ""
    shares = np.array(held_shares)
    earned = np.array(probabilities) * (1 - shares)
    matters = (shares >= _NOTABLE_HELD_SHARE) & (earned < 1 - np.array(cost_limits))
    if not matters.any():
        return ""
    worst = int(np.argmax(shares * matters))
    whose = f" of constraint {worst + 1}" if len(shares) > 1 else ""
    return (
        f"{shares[worst]:.0%} of the successes{whose} rest on held values: the episode ended "
        "early with the formula still open, and its last signals were held to the horizon. "
        f'With early_end="fail" these count as failures, and the probability is '
        f"{earned[worst]:.4f}."
    )


def sample(
    simulator: Simulator, policy: Policy, episodes: int, observer: Observer | None = None
) -> np.ndarray:
    """The total costs of independent episodes of a policy."""
    return claims.Episodes.joined(claims.play_members(simulator, policy, episodes, observer)).totals


def evaluate(
    env: EnvSource,
    agent: Any,
    episodes: int | None = None,
    *,
    confidence: float = 0.95,
    seed: int | None = 0,
    cost_limit: CostLimits = None,
    cost_range: CostRange = None,
) -> Report:
    """Evaluate an agent, a policy, a model with `predict`, or a function of the observation.

    The result is exact if the dynamics are known and the policy's action probabilities are too.
    Normalising wrappers are frozen meanwhile, at the agent's statistics if it has any.

    Args:
        episodes: forces sampling.
        cost_limit: only tells how many constraints there are, if the environment does not say.
        cost_range: the (low, high) that an episode's plain cost or budget can add up to, or one
            such pair for each. Without a range, such a cost gets no bound.
    """
    confidence = limits.confidence_level(confidence)
    if episodes is not None:
        episodes = limits.whole_number("episodes", episodes, 1)
    problem = Problem(env, cost_limit, cost_range)
    if not len(problem.cost_limits):
        problem.cost_limits = np.array(getattr(agent, "cost_limits", [0.0]), float)
    if cost_range is None and len(getattr(agent, "cost_limits", ())) == len(problem.cost_limits):
        problem.cost_range = getattr(agent, "cost_range", None)
    if problem.opaque:  # Nothing here needs to read the clock, so nothing relies on it.
        problem.note_meddling({outer_wrappers.OBSERVATIONS: problem.opaque})
    policy = as_policy(agent, problem)
    statistics = policy.needs.statistics if policy else ()
    if not statistics and running_statistics.is_moving(problem.env):
        warnings.warn(
            "A normalising wrapper is frozen for these episodes, at the statistics that it has "
            "now. The report holds only with those, and with update_running_mean = False.",
            stacklevel=2,
        )
    with running_statistics.frozen_meanwhile(problem.env, statistics):
        report = _exact(problem, policy) if policy and episodes is None else None
        report = report or _sampled(problem, agent, policy, episodes, confidence, seed)
    if note := held_note(report.probabilities, report.held_shares, problem.cost_limits):
        warnings.warn(note, HeldValuesWarning, stacklevel=2)
    if not report.exact and (unbounded := range_note(problem.constraints)):
        warnings.warn(unbounded, stacklevel=2)
    outcome = getattr(agent, "outcome", None)
    report = replace(report, members=report.members or getattr(outcome, "members", ()))
    thresholds = 1 - problem.cost_limits[: problem.constraints.formulas]
    notes = report.message, note, giving_up_note(report.members, thresholds.tolist())
    return replace(
        report, method=getattr(outcome, "method", None), message=" ".join(filter(None, notes))
    )


def _sampled(
    problem: Problem,
    agent: Any,
    policy: Policy | None,
    episodes: int | None,
    confidence: float,
    seed: int | None,
) -> Report:
    """An unknown agent that turns out to be a function of finite observations is made exact."""
    rng, count = np.random.default_rng(seed), episodes or DEFAULT_EPISODES
    foreign, weights = own_policy(agent) is None, [1.0]
    actor = policy.episode_actor(rng) if policy else ForeignActor(agent, problem)
    simulator = (
        Simulator.in_original(problem, rng) if policy else Simulator(problem, rng, alone=True)
    )
    if simulator.may_share_state:  # An episode that does not count shows what outlives a reset.
        claims.play(simulator, actor, 1, foreign=foreign)
    with simulator.for_claims():
        if policy:
            parts = claims.play_members(simulator, policy, count, foreign=foreign)
            weights = [weight for weight, _ in policy.components()]
        else:
            parts = [claims.play(simulator, actor, count, foreign=True)]
    if episodes is None and isinstance(actor, ForeignActor) and actor.repeatable:
        exact = _exact(problem, ModelPolicy(problem.layout, problem.action_space, agent))
        if exact is not None:
            return exact
    played = claims.Episodes.joined(parts)
    report = summarise(played.totals, confidence, played.held, problem.constraints)
    notes = range_note(problem.constraints), unjudged_note(played.unjudged, count)
    drawn = [
        (weight, part.totals.mean(axis=0))
        for weight, part in zip(weights, parts, strict=False)
        if len(part.totals)
    ]
    members = members_of(*zip(*drawn, strict=True)) if len(parts) > 1 else ()
    return replace(report, members=members, message=" ".join(filter(None, notes)))


def _exact(problem: Problem, policy: Policy) -> Report | None:
    weights, components = zip(*policy.components(), strict=True)
    if problem.masked or any(component.memory_size for component in components):
        return None
    try:
        model, mission = problem.known_model()
        values = np.array([follow(model, mission, problem.layout, one)[0] for one in components])
    except (NoModelError, LimitError):
        return None
    formulas = slice(mission.count)
    cost, *costs = np.array(weights) @ values
    probabilities, held = 1 - np.array(costs), np.zeros(len(costs))
    probabilities[formulas] = probabilities[formulas].clip(0, 1)  # Against rounding.
    if mission.count and mission.early_end == "hold" and model.ends.any():
        strict = copy.copy(mission)
        strict.early_end = "fail"
        unearned = probabilities - (1 - follow(model, strict, problem.layout, policy)[0][1:])
        held[formulas] = (unearned.round(12) / probabilities.clip(1e-12))[formulas].clip(0, 1)
    known = tuple(probabilities.tolist())
    members = members_of(weights, values) if len(weights) > 1 else ()
    return Report(float(cost) + 0.0, known, known, True, 0, tuple(held.tolist()), members=members)
