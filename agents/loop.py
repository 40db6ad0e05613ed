"""One learner at work: the paper's Algorithm 2, and the steps before and after it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixer
from stl_gym.agents.oracle import FullOracle, Oracle
from stl_gym.agents.outcome import Outcome, Round, certifiable_limits, likely_cause
from stl_gym.agents.settings import Settings
from stl_gym.errors import BudgetError
from stl_gym.evaluation.reports import sample, summarise
from stl_gym.policies import ModelPolicy, Policy, UniformPolicy
from stl_gym.sampling.simulator import Simulator

_PROBE_SHARE, _PROBE_EPISODES = 0.01, 100
_CERTIFICATE_SHARE = 0.2
_AVERAGED_ROUNDS = 60
_EPISODES_PER_ROUND = 20


@dataclass
class Plan:
    """How one call of `learn` spends its budget. The `_end`s are step counts."""

    shares: list[float]
    """The weight of each round that is still to come, in the oracle's steps."""
    estimate_steps: int
    rounds_end: int
    mixing_end: int
    end: int
    test_episodes: int
    targets: np.ndarray
    """The cost limits, less any margin for a certificate."""


class Run:
    """The state of learning, which a saved agent keeps."""

    def __init__(self, simulator: Simulator, oracle: Oracle, settings: Settings) -> None:
        self.simulator, self.oracle, self.settings = simulator, oracle, settings
        self._oracle = FullOracle(oracle)
        self._oracle.check(simulator)
        self.history: list[Round] = []
        self.plan: Plan | None = None
        self.cost_scale: float | None = None
        self.dual = ExponentiatedGradient.start(settings, 1.0, len(simulator.cost_limits))
        self.mixer: Mixer = self._oracle.mixer(simulator, self.dual, settings.mixing)

    def play_rounds(self, plan: Plan, after_round: Callable[[Round], bool]) -> None:
        """Algorithm 2, up to its last two lines, which are `finish`."""
        while plan.shares:
            # The LP needs a response on the cheap side too, so its first round prices nothing.
            unpriced = self.settings.mixing == "lp" and not self.history and len(plan.shares) > 2
            multipliers = self.dual.multipliers * (not unpriced)
            response = self._best_response(multipliers, plan)
            values = (
                None if response is None else self.mixer.estimate(response, plan.estimate_steps)
            )
            if values is not None and not unpriced:
                self.dual.update(values[1:] - plan.targets)
                self._oracle.review(response, values, bool((values[1:] <= plan.targets).all()))
            plan.shares.pop(0)
            cost, probabilities = _reported(values)
            steps, priced = self.simulator.steps, tuple(multipliers.tolist())
            self.history.append(Round(len(self.history) + 1, steps, priced, cost, probabilities))
            if not after_round(self.history[-1]):
                plan.shares.clear()

    def finish(self, plan: Plan) -> tuple[Policy, Outcome]:
        """Mix the responses, and test the mixture if a certificate is wanted."""
        steps = min(plan.mixing_end - self.simulator.steps, 2 * (plan.mixing_end - plan.rounds_end))
        with self.simulator.limited(plan.mixing_end):
            mixed = self.mixer.mix(plan.targets, max(steps, 0))
        if mixed is None:
            return self._nothing_learned("budget")
        cost_limits, confidence = self.simulator.cost_limits, self.settings.confidence
        missed = mixed.values[1:] > cost_limits + np.minimum(mixed.errors[1:], 0.005) + 1e-9
        outcome = Outcome(*_reported(mixed.values), not missed.any(), "")
        if confidence is not None:
            totals = sample(self.simulator, mixed.policy, plan.test_episodes)
            outcome = dataclasses.replace(
                outcome, lower_bounds=(0.0,) * len(missed), certified=(False,) * len(missed)
            )
            if len(totals):
                report = summarise(totals, confidence)
                certified = tuple((report.lower_bounds >= 1 - cost_limits).tolist())
                met = outcome.met or all(certified)
                outcome = Outcome(
                    report.cost,
                    report.probabilities,
                    met,
                    "",
                    None,
                    report.lower_bounds,
                    certified,
                    len(totals),
                )
        return mixed.policy, self._explained(outcome, missed)

    def so_far(self) -> tuple[Policy, Outcome]:
        """The best policy that the rounds so far give, with no further step."""
        mixed = self.mixer.mix(self.plan.targets if self.plan else self.simulator.cost_limits)
        if mixed is None:
            return self._nothing_learned("interrupted")
        message = (
            "The run is unfinished. This is the best policy so far, and its estimates are "
            "unchecked."
        )
        return mixed.policy, Outcome(*_reported(mixed.values), False, message, "interrupted")

    def make_plan(self, steps: int) -> Plan:
        simulator, settings, mixer = self.simulator, self.settings, self.mixer
        simulator.limit = end = simulator.steps + steps
        if self.cost_scale is None:
            self._probe(steps)
        left, length = end - simulator.steps, simulator.longest
        tests = int(_CERTIFICATE_SHARE * left / length) if settings.confidence else 0
        left -= tests * length
        final = int(mixer.final_share * left)
        usual = _AVERAGED_ROUNDS if settings.mixing == "average" else self._oracle.rounds
        rounds = settings.rounds or int(np.clip(left // (_EPISODES_PER_ROUND * length), 3, usual))
        estimate = max(int(mixer.round_share * left / rounds), length) if mixer.round_share else 0
        if settings.rollouts and mixer.round_share:
            estimate = settings.rollouts * length
        estimate = min(estimate, int(0.9 * (left - final) / rounds))
        shares = self._oracle.schedule(left - final - rounds * estimate, rounds)
        targets = simulator.cost_limits
        if settings.confidence:
            estimates = int((0.6 * final or mixer.round_share * left) / length)
            targets = certifiable_limits(targets, settings.confidence, tests, estimates)
        mixing_end = simulator.steps + left
        return Plan(shares.tolist(), estimate, mixing_end - final, mixing_end, end, tests, targets)

    def _probe(self, steps: int) -> None:
        """Find the scale of the costs from a few random episodes."""
        simulator = self.simulator
        act = simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
        with simulator.limited(
            simulator.steps + max(int(_PROBE_SHARE * steps), min(steps // 5, 2000))
        ):
            totals = simulator.episodes(act, _PROBE_EPISODES)
        sizes = np.sqrt((totals**2).sum(axis=0) / max(len(totals), 1))
        self.cost_scale = float(sizes[0]) or 1.0
        # A violation costs 1, but plain constraint costs can have any size.
        unit = 1.0 if simulator.mission else float(sizes[1:].max()) or 1.0
        self.dual = self.mixer.dual = ExponentiatedGradient.start(
            self.settings, self.cost_scale / unit, len(sizes) - 1
        )
        self._oracle.calibrate(self.cost_scale)

    def _best_response(self, multipliers: np.ndarray, plan: Plan) -> Policy | None:
        simulator = self.simulator
        oracle_end = plan.rounds_end - len(plan.shares) * plan.estimate_steps
        steps = int(max(oracle_end - simulator.steps, 0) * plan.shares[0] / sum(plan.shares))
        with simulator.limited(oracle_end):
            try:
                response = self.oracle.best_response(simulator, multipliers, steps)
            except BudgetError:
                return None
        if isinstance(response, Policy):
            return response
        return ModelPolicy(simulator.layout, simulator.action_space, response)

    def _nothing_learned(self, cause: str) -> tuple[Policy, Outcome]:
        reason = "the budget let no episode end" if cause == "budget" else "no round has ended"
        message = f"The thresholds were NOT met: {reason}, so the policy is uniformly random."
        policy = UniformPolicy(self.simulator.layout, self.simulator.action_space)
        return policy, Outcome(None, None, False, message, cause)

    def _explained(self, outcome: Outcome, missed: np.ndarray) -> Outcome:
        def listed(values: Any) -> str:
            return ", ".join(f"{value:.4f}" for value in values)

        cost_limits, cause = self.simulator.cost_limits, None
        facts = (
            f"estimated probability {listed(outcome.probabilities)}, threshold "
            f"{listed(1 - cost_limits)}"
        )
        if self.simulator.mission is None:
            costs = 1 - np.array(outcome.probabilities)
            facts = f"estimated constraint cost {listed(costs)}, limit {listed(cost_limits)}"
        if outcome.certified is not None:
            facts += (
                f", lower bound {listed(outcome.lower_bounds)} from {outcome.episodes:,} fresh "
                "episodes"
            )
        if not outcome.met:
            bound_is_low = self.dual.bound < 100 * (self.cost_scale or 1) and (
                self.settings.bound is not None or self.settings.mixing == "average"
            )
            cause, advice = likely_cause(self.history, self.dual.bound, bound_is_low, missed)
            message = f"The thresholds were NOT met ({facts}). {advice}"
        elif outcome.certified is None:
            message = f"The thresholds are met by estimate ({facts})."
        elif all(outcome.certified):
            message = f"Certified at confidence {self.settings.confidence:g} ({facts})."
        else:
            cause = "budget"
            message = (
                f"NOT certified ({facts}). The likely cause is the budget: more steps give a "
                "tighter bound."
            )
        return dataclasses.replace(outcome, message=message, cause=cause)

    def state(self) -> dict[str, Any]:
        return {
            "simulator": self.simulator.state(),
            "plan": self.plan and vars(self.plan),
            "cost_scale": self.cost_scale,
            "dual": vars(self.dual),
            "mixer": self.mixer.state(),
            "oracle": self._oracle.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.simulator.restore(state["simulator"])
        self.plan = state["plan"] and Plan(**state["plan"])
        self.cost_scale = state["cost_scale"]
        self.dual = self.mixer.dual = ExponentiatedGradient(**state["dual"])
        self.mixer.restore(state["mixer"])
        if state["oracle"] is not None:
            self._oracle.restore(state["oracle"])


def _reported(values: np.ndarray | None) -> tuple[float | None, tuple[float, ...] | None]:
    return (
        (None, None)
        if values is None
        else (float(values[0]) + 0.0, tuple((1 - values[1:]).tolist()))
    )
