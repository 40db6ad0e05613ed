"""The environment and the thresholds that an agent's claims and estimates are about."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stl_gym.agents.outcome import Outcome
from stl_gym.envs.core import fingerprint, running_statistics
from stl_gym.envs.core.fingerprint import Fingerprint
from stl_gym.policies.policy import Needs
from stl_gym.sampling.outer_wrappers import Meddling
from stl_gym.sampling.problem import Problem

THRESHOLDS, END_RULE = "thresholds*", "the rule for an episode's last steps*"
_FORMER_RULE, _PRESENT_RULE = "skipped", "judged"


@dataclass
class Provenance:
    cost_limits: tuple[float, ...]
    declared_limits: tuple[float, ...]
    """The environment's own, which `cost_limit=` may have overridden."""
    cost_range: Any = None
    identity: Fingerprint = field(default_factory=dict)
    """The environment's settings: what did not change in it while the agent learned."""
    meddling: Meddling = field(default_factory=dict)
    needs: Needs = field(default_factory=Needs)

    @classmethod
    def of(cls, problem: Problem) -> Provenance:
        declared = None if problem.cost_range is None else np.array(problem.cost_range, object)
        new = cls(tuple(problem.cost_limits.tolist()), problem.declared_limits)
        new.cost_range = None if declared is None else declared.tolist()
        new.note_wrappers(problem, statistics=())
        return new

    @classmethod
    def from_stored(cls, saved: dict[str, Any]) -> Provenance:
        """Files before format 3 have only the limits."""
        known = {"declared_limits": saved["cost_limits"], **saved}
        fields = {name: known[name] for name in cls.__dataclass_fields__ if name in known}
        return cls(**fields | {"needs": Needs(**saved.get("needs", {}))})

    def to_stored(self) -> dict[str, Any]:
        return vars(self) | {"needs": self.needs._asdict()}

    @property
    def learned_former_flags(self) -> bool:
        """Whether the policy reads flags, and was judged by verdicts, that were since corrected."""
        return self.identity.get(END_RULE) == _FORMER_RULE

    def note_former_flags(self) -> None:
        self.identity = self.identity | {END_RULE: _FORMER_RULE}

    def note_wrappers(self, problem: Problem, statistics: running_statistics.Statistics) -> None:
        self.meddling = problem.meddling
        self.needs = Needs(
            statistics, problem.masked, problem.nested.space if problem.nested else None
        )

    def move_to(self, problem: Problem) -> None:
        """Go to another environment, whose own thresholds count unless they are as they were."""
        if problem.declared_limits in ((), tuple(self.declared_limits)):
            problem.cost_limits = np.array(self.cost_limits)
        self.cost_limits = tuple(problem.cost_limits.tolist())
        self.declared_limits = problem.declared_limits
        if problem.opaque:
            problem.note_meddling(self.meddling)
        self.note_wrappers(problem, self.needs.statistics)

    def changes(self, problem: Problem, accept: bool = False) -> list[str]:
        """What differs in the environment, once its statistics are restored. This resets it.

        With `accept`, it is from now on the one that is learned in.
        """
        if self.needs.statistics:
            running_statistics.freeze(problem.env, self.needs.statistics)
        _ = problem.late_signals  # Finding them takes a reset too, so now is the time.
        now = _identity(problem)
        found = fingerprint.differences(self.identity, now)
        # What an earlier run has shown to be state stays out, whether or not the next one shows it.
        if accept and (found or THRESHOLDS not in self.identity):
            self.identity = now
        return found

    def leave_out_state(self, problem: Problem) -> None:
        """What has changed in the environment during a run is its state, and no setting."""
        self.identity = fingerprint.agreement(self.identity, _identity(problem))


def _identity(problem: Problem) -> Fingerprint:
    own = fingerprint.fingerprints(problem.env, only_first=True)[0]
    return (
        own
        | of_limits(problem.cost_limits)
        | {END_RULE: _PRESENT_RULE, "time limit*": str(problem.horizon)}
    )


def of_limits(cost_limits: Any) -> Fingerprint:
    return {THRESHOLDS: " ".join(f"{limit:.12g}" for limit in cost_limits)}


def named(changes: list[str]) -> str:
    return ", ".join(key.removesuffix("*") for key in changes[:3])


def withdrawn(outcome: Outcome | None, changes: list[str]) -> Outcome | None:
    """What is left of an outcome after these changes."""
    if outcome is None or not changes:
        return outcome
    message = (
        f"Nothing is claimed here: the agent learned under other settings ({named(changes)}). "
        "Call learn again, or stl_gym.evaluate."
    )
    return Outcome(None, None, False, message, "changed", method=outcome.method)
