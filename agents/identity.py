"""The environment and the thresholds that an agent's claims and estimates are about."""

from __future__ import annotations

from typing import Any

from stl_gym.agents.outcome import Outcome
from stl_gym.envs.core import fingerprint
from stl_gym.envs.core.fingerprint import Fingerprint
from stl_gym.sampling.problem import Problem

THRESHOLDS = "thresholds*"
END_RULE = "the rule for an episode's last steps*"
FORMER_END_RULE = {END_RULE: "skipped"}
"""Marks an agent that learned on flags and verdicts that have since been corrected."""


def of(problem: Problem) -> Fingerprint:
    """The environment as it is now."""
    return (
        fingerprint.fingerprints(problem.env)[0]
        | of_limits(problem.cost_limits)
        | {END_RULE: "judged"}
    )


def of_limits(cost_limits: Any) -> Fingerprint:
    return {THRESHOLDS: " ".join(f"{limit:.12g}" for limit in cost_limits)}


def named(changes: list[str]) -> str:
    return ", ".join(key.removesuffix("*") for key in changes[:3])


def withdrawn(outcome: Outcome | None, changes: list[str]) -> Outcome | None:
    """What is left of an outcome that was about another environment, or other thresholds."""
    message = (
        f"Nothing is claimed here: the agent learned under other settings ({named(changes)}). "
        "Call learn again, or stl_gym.evaluate."
    )
    return outcome and Outcome(None, None, False, message, "changed", method=outcome.method)
