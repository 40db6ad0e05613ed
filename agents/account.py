"""The agent's account of its policy, in words that claim no more than its samples show."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from stl_gym.agents.outcome import Outcome, Round
from stl_gym.evaluation.members import giving_up_note
from stl_gym.evaluation.reports import held_note, range_note
from stl_gym.sampling.constraints import Constraints

_CLEAR_ERRORS = 1.0  # An estimate this many standard errors above a threshold is off its edge.
_AT_BOUND = 0.8  # Multipliers at this share of the bound B have reached it.
# Late responses whose probability is under the first figure have not found the mission, and a
# rise by the second shows that they still improve.
_NO_SUCCESS, _IMPROVEMENT = 0.01, 0.02


def described(
    outcome: Outcome,
    constraints: Constraints,
    confidence: float | None,
    cause: tuple[str, str],
    notes: Sequence[str] = (),
) -> Outcome:
    """The outcome with its message. `cause` is what `likely_cause` gives, should it be a miss."""
    probabilities, errors = np.array(outcome.probabilities), np.array(outcome.errors)
    thresholds, facts = 1 - constraints.limits, _facts(outcome, constraints)
    at_edge = probabilities - _CLEAR_ERRORS * errors < thresholds
    reason = None
    if not outcome.met:
        reason, advice = _proven_unreachable(constraints) or cause
        message = f"By estimate, the thresholds were NOT met ({facts}). {advice}"
        message += f" {range_note(constraints)}" if confidence else ""
    elif outcome.certified is not None and all(outcome.certified):
        message = f"Certified at confidence {confidence:g} ({facts})."
    elif outcome.certified is not None:
        reason, advice = _why_uncertified(constraints)
        message = f"NOT certified ({facts}). {advice}"
    elif (at_edge & ((thresholds > 0) | constraints.graded)).any():
        message = (
            f"By estimate, the policy is at the edge of the thresholds ({facts}). The true "
            "value may lie on either side."
        )
    else:
        needs = "confidence and cost_range" if constraints.unbounded.any() else "confidence"
        message = (
            f"The thresholds are likely met ({facts}). The true value can still fall short: "
            f"for a guarantee, set {needs}."
        )
    parts = (
        message.strip(),
        held_note(outcome.probabilities, outcome.held_shares, constraints.limits),
        giving_up_note(outcome.members, thresholds[: constraints.formulas].tolist()),
        _single_note(outcome),
        *notes,
    )
    return dataclasses.replace(outcome, message=" ".join(filter(None, parts)), cause=reason)


def _facts(outcome: Outcome, constraints: Constraints) -> str:
    probabilities, errors = np.array(outcome.probabilities), np.array(outcome.errors)
    bounds = np.floor(np.array(outcome.lower_bounds or probabilities) * 1e4) / 1e4
    graded, limits, facts = constraints.graded, constraints.limits, []
    for own, words, values, asked, bound in (
        (~graded, ("probability", "threshold", "lower"), probabilities, 1 - limits, bounds),
        (graded, ("constraint cost", "limit", "upper"), 1 - probabilities, limits, 1 - bounds),
    ):
        if own.any():
            estimates = zip(values[own], errors[own], strict=True)
            listed = ", ".join(f"{value:.4f} +/- {error:.4f}" for value, error in estimates)
            facts.append(f"estimated {words[0]} {listed}, {words[1]} {_listed(asked[own])}")
            if outcome.lower_bounds is not None:
                facts[-1] += f", {words[2]} bound {_listed(bound[own])}"
    tested = "" if outcome.lower_bounds is None else f" from {outcome.episodes:,} fresh episodes"
    return "; ".join(facts) + tested


def _proven_unreachable(constraints: Constraints) -> tuple[str, str] | None:
    for number in np.flatnonzero(constraints.limits < constraints.ranges[:, 0]):
        return "unreachable", (
            f"The limit of constraint {number + 1} is unreachable: it is under the least that an "
            f"episode can cost, {constraints.ranges[number, 0]:g}."
        )
    return None


def _why_uncertified(constraints: Constraints) -> tuple[str, str]:
    if constraints.unbounded.any():
        return "range", range_note(constraints)
    for number in np.flatnonzero(~constraints.provable):
        asked = (
            "a limit at the low end of its range"
            if constraints.graded[number]
            else "a threshold of 1"
        )
        return "threshold", (
            f"No number of episodes can certify {asked}, since the next one could always fail. "
            "Ask for a little less, or, if the dynamics are known, take the exact figure from "
            "stl_gym.evaluate."
        )
    return "budget", "The likely cause is the budget: more steps give a tighter bound."


def _single_note(outcome: Outcome) -> str:
    if outcome.mixed_cost is None or outcome.cost is None or not outcome.met:
        return ""
    extra = max(outcome.cost - outcome.mixed_cost, 0)
    share = f" ({extra / abs(outcome.mixed_cost):.1%})" if outcome.mixed_cost else ""
    return f"This single response costs about {extra:.4g}{share} more than the best mixture."


def likely_cause(
    history: Sequence[Round], bound: float, bound_is_low: bool, missed: np.ndarray
) -> tuple[str, str]:
    """Why the constraints marked in `missed` were not met, and what to do about it."""
    rounds = [one for one in history if one.probabilities is not None]
    budget = "budget", "The likely cause is the budget: train for more steps."
    if not rounds or max(sum(one.multipliers) for one in rounds) < _AT_BOUND * bound:
        return budget
    if bound_is_low:
        return (
            "bound",
            f"The likely cause is the bound B = {bound:.4g}, which the multipliers reached: "
            "raise it.",
        )
    late = np.array([one.probabilities for one in rounds[len(rounds) // 2 :]])
    first, second = np.array_split(late[:, missed].sum(axis=1), [len(late) // 2])
    if len(late) < 4 or max(*first, *second) < _NO_SUCCESS:
        return budget
    if second.mean() > first.mean() + _IMPROVEMENT:
        return budget
    return "stalled", (
        "The responses stopped improving, although the penalty dwarfed the cost. Samples cannot "
        "tell whether a better policy exists: try more steps or another oracle. Where the dynamics "
        "are known, stl_gym.solve gives the most that can be reached."
    )


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4f}" for value in values)
