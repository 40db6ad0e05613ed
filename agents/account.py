"""The agent's account of its policy, in words that claim no more than its samples show."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from stl_gym.agents.outcome import Outcome, Round
from stl_gym.evaluation.reports import held_note

_CLEAR_ERRORS = 1.0  # An estimate this many standard errors above a threshold is off its edge.
_AT_BOUND = 0.8  # Multipliers at this share of the bound B have reached it.
# Late responses whose probability is under the first figure have not found the mission, and a
# rise by the second shows that they still improve.
_NO_SUCCESS, _IMPROVEMENT = 0.01, 0.02


def described(
    outcome: Outcome,
    cost_limits: np.ndarray,
    has_formulas: bool,
    confidence: float | None,
    cause: tuple[str, str],
) -> Outcome:
    """The outcome with its message. `cause` is what `likely_cause` gives, should it be a miss."""
    probabilities, errors = np.array(outcome.probabilities), np.array(outcome.errors)
    thresholds = 1 - cost_limits
    if has_formulas:
        facts = f"probability {_listed(probabilities, errors)}, threshold {_listed(thresholds)}"
    else:
        facts = (
            f"constraint cost {_listed(1 - probabilities, errors)}, limit {_listed(cost_limits)}"
        )
    facts = f"estimated {facts}"
    if outcome.lower_bounds is not None:
        bounds = _listed(np.floor(np.array(outcome.lower_bounds) * 1e4) / 1e4)
        facts += f", lower bound {bounds} from {outcome.episodes:,} fresh episodes"
    at_edge = probabilities - _CLEAR_ERRORS * errors < thresholds
    reason = None
    if not outcome.met:
        reason, message = (
            cause[0],
            f"By estimate, the thresholds were NOT met ({facts}). {cause[1]}",
        )
    elif outcome.certified is not None and all(outcome.certified):
        message = f"Certified at confidence {confidence:g} ({facts})."
    elif outcome.certified is not None:
        reason = "budget"
        message = (
            f"NOT certified ({facts}). The likely cause is the budget: more steps give a "
            "tighter bound."
        )
    elif (at_edge & ((thresholds > 0) | (not has_formulas))).any():
        message = (
            f"By estimate, the policy is at the edge of the thresholds ({facts}). The true "
            "value may lie on either side."
        )
    else:
        message = (
            f"The thresholds are likely met ({facts}). The true value can still fall short: "
            "for a guarantee, set confidence."
        )
    note = held_note(outcome.probabilities, outcome.held_shares, cost_limits)
    return dataclasses.replace(outcome, message=f"{message} {note}".strip(), cause=reason)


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
    return "unreachable", (
        "The thresholds are likely unreachable: the responses stopped improving, although the "
        "penalty dwarfed the cost. Lower them, or check with stl_gym.solve."
    )


def _listed(values: Iterable[float], errors: Iterable[float] | None = None) -> str:
    if errors is None:
        return ", ".join(f"{value:.4f}" for value in values)
    return ", ".join(f"{v:.4f} +/- {e:.4f}" for v, e in zip(values, errors, strict=True))
