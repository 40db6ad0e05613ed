"""One learner at work: the paper's Algorithm 2, and the steps before and after it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from stl_gym.agents import account, certificate
from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import Mixed, Mixer
from stl_gym.agents.oracle import FullOracle, Oracle
from stl_gym.agents.outcome import Outcome, Round
from stl_gym.agents.plan import Plan
from stl_gym.agents.settings import Settings
from stl_gym.errors import BudgetError, InputError
from stl_gym.evaluation.reports import unjudged_note
from stl_gym.policies import ModelPolicy, Policy, UniformPolicy
from stl_gym.sampling.simulator import Simulator
from stl_gym.support.column_generation import FEASIBLE_WITHIN

# The probe takes a small share, or on a small budget a larger one, so that some episodes end.
_PROBE_SHARE, _PROBE_EPISODES = 0.01, 100
_SMALL_PROBE_SHARE, _SMALL_PROBE_STEPS = 0.2, 2000
_MOST_FINAL_STEPS = 2  # Times those planned: a callback that ends the rounds wants the run to end.
_LOW_BOUND = 100  # In typical episode costs. A higher B is not what holds a response back.


class Run:
    """The state of learning, which a saved agent keeps."""

    def __init__(
        self, simulator: Simulator, oracle: Oracle, settings: Settings, name: str | None = None
    ) -> None:
        self._name = name or type(oracle).__name__
        self.simulator, self.oracle, self.settings = simulator, oracle, settings
        self._oracle = FullOracle(oracle)
        self._oracle.check(simulator)
        self.history: list[Round] = []
        self.plan: Plan | None = None
        self.cost_scale: float | None = None
        self.dual = ExponentiatedGradient.start(settings, 1.0, len(simulator.cost_limits))
        self.mixer = self._new_mixer()

    def _new_mixer(self) -> Mixer:
        mixing = self.settings.mixing
        mixer: Mixer = self._oracle.mixer(self.simulator, self.dual, mixing.replace("single", "lp"))
        mixer.single = mixing == "single"
        return mixer

    def forget_responses(self) -> None:
        """Their estimates are of another environment. The oracle goes on from what it knows."""
        spreads, self.mixer = self.mixer.spreads, self._new_mixer()
        self.mixer.spreads = spreads

    @property
    def method(self) -> str:
        """The oracle's own account of what does the work, or else its name."""
        method = getattr(self.oracle, "method", None)
        return method if isinstance(method, str) and method else self._name

    def play_rounds(self, plan: Plan, after_round: Callable[[Round], bool]) -> None:
        """Algorithm 2, up to its last two lines, which are `finish`."""
        while plan.shares:
            # The LP needs a response on the cheap side too, so its first round prices nothing.
            priced = self.settings.mixing == "average" or bool(self.history) or len(plan.shares) < 3
            multipliers = self._multipliers() if priced else np.zeros(len(plan.targets))
            response = self._best_response(multipliers, plan)
            values = None
            if response is not None:
                values = self.mixer.estimate(response, plan.estimate_steps)
            if values is not None:
                excess = values[1:] - plan.targets
                if priced:
                    self.dual.update(excess, self.mixer.noise)
                self._oracle.review(response, values, bool((excess <= 0).all()))
            plan.shares.pop(0)
            facts = self.simulator.steps, tuple(multipliers.tolist()), *_reported(values)
            self.history.append(Round(len(self.history) + 1, *facts))
            if not after_round(self.history[-1]):
                plan.shares.clear()
            elif plan.shares and self._may_end_early():
                plan.shares, plan.rounds_end = [], self.simulator.steps

    def _may_end_early(self) -> bool:
        settings = self.settings
        return settings.mixing != "average" and not settings.rounds and self._oracle.has_settled()

    def finish(self, plan: Plan) -> tuple[Policy, Outcome]:
        """Mix the responses, and test the mixture if a certificate is wanted."""
        simulator, confidence = self.simulator, self.settings.confidence
        steps = _MOST_FINAL_STEPS * (plan.mixing_end - plan.rounds_end)
        mixed = self._mix(plan, min(simulator.steps + steps, plan.mixing_end))
        if mixed is None:
            return self._nothing_learned("budget")
        if confidence is None:
            return mixed.policy, self._outcome(mixed)
        least, most = self.mixer.certificate_shares
        useful = certificate.useful_episodes(self.mixer, mixed, confidence)
        spare = plan.test_episodes - max(useful, plan.test_episodes * least / most)
        if spare >= 1:
            mixed = self._mix(plan, simulator.steps + int(spare) * simulator.longest) or mixed
        tested = certificate.certify(self.mixer, mixed, confidence)
        return tested.mixed.policy, self._outcome(tested.mixed, tested)

    def _mix(self, plan: Plan, end: int) -> Mixed | None:
        simulator, settings = self.simulator, self.settings
        with simulator.limited(end):
            steps = max(int(simulator.limit) - simulator.steps, 0)
            if settings.confidence:
                return self.mixer.mix(plan.targets, steps)
            return self.mixer.mix(simulator.cost_limits, steps, settings.standard_errors)

    def so_far(self) -> tuple[Policy, Outcome]:
        """The best policy that the rounds so far give, with no further step."""
        mixed = self.mixer.mix(self.plan.targets if self.plan else self.simulator.cost_limits)
        if mixed is None:
            return self._nothing_learned("interrupted")
        message = (
            "The run is unfinished. This is the best policy so far, and its estimates are "
            "unchecked."
        )
        facts = _reported(mixed.values)
        return mixed.policy, Outcome(*facts, False, message, "interrupted", method=self.method)

    def make_plan(self, steps: int) -> Plan:
        self.simulator.limit = self.simulator.steps + steps
        if self.cost_scale is None:
            self._probe(steps)
        return Plan.make(self.settings, self._oracle, self.mixer)

    def _probe(self, steps: int) -> None:
        """Find the scale of the costs from a few random episodes."""
        simulator = self.simulator
        act = simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
        most = max(_PROBE_SHARE * steps, min(_SMALL_PROBE_SHARE * steps, _SMALL_PROBE_STEPS))
        with simulator.limited(simulator.steps + int(most)):
            totals = simulator.episodes(act, _PROBE_EPISODES)
        sizes = np.sqrt((totals**2).sum(axis=0) / max(len(totals), 1))
        self.cost_scale = float(sizes[0]) or 1.0
        # A violation costs 1, but plain constraint costs can have any size.
        units = np.where(simulator.constraints.graded & (sizes[1:] > 0), sizes[1:], 1.0)
        self.dual = self.mixer.dual = ExponentiatedGradient.start(
            self.settings, self.cost_scale / units, len(units)
        )
        self.mixer.note_spreads(totals)
        self._oracle.calibrate(self.cost_scale)

    def _multipliers(self) -> np.ndarray:
        """The dual player's, which the oracle may revise unless the paper's loop was asked for."""
        own = self.dual.multipliers
        if self.settings.mixing != "average":
            revised = np.asarray(self._oracle.revise(own.copy()), float)
            if revised.shape != own.shape or not (np.isfinite(revised) & (revised >= 0)).all():
                raise InputError(
                    f"The oracle's revise must return {len(own)} finite multiplier(s), none "
                    f"negative; got {revised}."
                )
            if (revised != own).any():
                self.dual.move_to(revised)
        return self.dual.multipliers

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
        for known in self.mixer.responses:
            if getattr(known, "model", known) is response:
                return known
        return ModelPolicy(simulator.layout, simulator.action_space, response)

    def _nothing_learned(self, cause: str) -> tuple[Policy, Outcome]:
        reason = "the budget let no episode end" if cause == "budget" else "no round has ended"
        message = f"The thresholds were NOT met: {reason}, so the policy is uniformly random."
        policy = UniformPolicy(self.simulator.layout, self.simulator.action_space)
        return policy, Outcome(None, None, False, message, cause, method=self.method)

    def _outcome(self, mixed: Mixed, tested: certificate.Tested | None = None) -> Outcome:
        settings, cost_limits = self.settings, self.simulator.cost_limits
        missed = mixed.values[1:] > cost_limits + FEASIBLE_WITHIN
        constraints, notes = self.simulator.constraints, []
        outcome = Outcome(
            *_reported(mixed.values),
            met=not missed.any() or bool(tested and tested.certified.all()),
            message="",
            members=mixed.members,
            mixed_cost=mixed.mixed_cost,
            method=self.method,
            errors=tuple(mixed.errors[1:].tolist()),
            held_shares=None if mixed.held_shares is None else tuple(mixed.held_shares.tolist()),
        )
        if tested:
            notes.append(unjudged_note(tested.unjudged, tested.episodes))
            if dependence := self.simulator.dependence:
                notes.append(f"One copy played the whole test, since {dependence}.")
            outcome = dataclasses.replace(
                outcome,
                lower_bounds=tuple(tested.lower_bounds.tolist()),
                certified=tuple(tested.certified.tolist()),
                episodes=tested.episodes,
            )
        bound_is_low = self.dual.bound < _LOW_BOUND * (self.cost_scale or 1) and (
            settings.bound is not None or settings.mixing == "average"
        )
        cause = account.likely_cause(self.history, self.dual.bound, bound_is_low, missed)
        return account.described(outcome, constraints, settings.confidence, cause, notes)

    def state(self) -> dict[str, Any]:
        return {
            "simulator": self.simulator.state(),
            "plan": self.plan and vars(self.plan),
            "cost_scale": self.cost_scale,
            "dual": vars(self.dual),
            "mixer": self.mixer.state(),
            "spreads": self.mixer.spreads,
            "oracle": self._oracle.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.simulator.restore(state["simulator"])
        self.plan = state["plan"] and Plan(**state["plan"])
        self.cost_scale = state["cost_scale"]
        self.dual = self.mixer.dual = ExponentiatedGradient(**state["dual"])
        self.mixer.restore(state["mixer"])
        if "spreads" in state:
            self.mixer.spreads = np.where(
                self.simulator.constraints.graded, state["spreads"], self.mixer.spreads
            )
        if state["oracle"] is not None:
            self._oracle.restore(state["oracle"])


def _reported(values: np.ndarray | None) -> tuple[float | None, tuple[float, ...] | None]:
    return (
        (None, None)
        if values is None
        else (float(values[0]) + 0.0, tuple((1 - values[1:]).tolist()))
    )
