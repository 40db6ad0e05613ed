"""The default for real-valued actions: it picks a method on evidence, and drops one that stalls."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents import oracle_names
from stl_gym.agents.deep.aids.aid import AidSettings
from stl_gym.agents.deep.learner_oracle import LearnerOracle
from stl_gym.agents.deep.planners.fitted_motion import MOST_AXES
from stl_gym.agents.dual import FIRST_MULTIPLIER
from stl_gym.agents.oracle import BaseOracle
from stl_gym.agents.world_model.oracle import WorldModelOracle, objection
from stl_gym.policies import Policy
from stl_gym.sampling.simulator import Simulator

PLAN, WORLD_MODEL, MODEL_FREE = "plan", "world model", "model-free"
_LONGEST_IMAGINED = 300  # Steps. A gradient through more takes too long, and says too little.
# Of a model's predictions, as a share of the motion. Errors add up, so longer episodes allow less.
_LARGEST_ERROR, _SHORT_EPISODE = 0.6, 80
# A robot that has to balance is too delicate for a mesh, and for a gradient through many steps.
_LEAST_LIFE, _TOPPLES = 0.2, "random episodes end too soon"  # The share is of the horizon.
_PLAN_PATIENCE, _MODEL_PATIENCE = 5, 0.7  # Rounds, and the share of the model's schedule.
_REAL_SUCCESS = 0.5  # The share of a threshold that some response must have reached by then.


class AutomaticOracle(BaseOracle):
    """Tries a mesh plan, then a world model, and then PPO with subgoals, as far as each fits.

    The options are PPO's. With any but those of `oracle_names.GENERAL_OPTIONS`, PPO is used.

    Attributes:
        evidence: why each method was passed over or dropped.
    """

    def __init__(self, **options: Any) -> None:
        self._allowed, own = AidSettings.split(options)
        ppo = oracle_names.import_attribute(oracle_names.PRESETS["ppo"])
        self._oracles: dict[str, Any] = {
            PLAN: LearnerOracle(ppo, **options),
            WORLD_MODEL: WorldModelOracle(),
            MODEL_FREE: LearnerOracle(ppo, **options | {"plan": False}),
        }
        self._may_imagine = self._allowed.world_model and self._allowed.subgoals
        self._may_imagine &= own.keys() <= set(oracle_names.GENERAL_OPTIONS)
        self.evidence: dict[str, str] = {}
        self._chosen: str | None = None
        self._excesses: list[float] = []
        self._unpriced: list[Any] | None = None
        self._first_multiplier, self._rounds_left = 1.0, 1

    @property
    def _current(self) -> Any:
        return self._oracles[
            self._chosen or next(n for n in self._oracles if n not in self.evidence)
        ]

    @property
    def method(self) -> str:
        dropped = [self._oracles[n].method for n, why in self.evidence.items() if why == "stalled"]
        return ", then ".join([*dropped, self._current.method])

    @property
    def model(self) -> Any:
        """PPO's live model, if PPO is at work."""
        return getattr(self._current, "model", None)

    @property
    def guide(self) -> str | None:
        return getattr(self._current, "guide", None)

    def check(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._limits = simulator.cost_limits[: simulator.mission.count if simulator.mission else 0]
        for name in (PLAN, MODEL_FREE):
            self._oracles[name].check(simulator)

    def calibrate(self, cost_scale: float) -> None:
        self._first_multiplier = FIRST_MULTIPLIER * cost_scale
        for oracle in self._oracles.values():
            oracle.calibrate(cost_scale)

    def schedule(self, steps: int, rounds: int) -> np.ndarray:
        self._rounds_left = rounds
        shares = {name: one.schedule(steps, rounds) for name, one in self._oracles.items()}
        return np.asarray(shares[self._chosen or PLAN])

    def revise(self, multipliers: np.ndarray) -> np.ndarray:
        if self._has_stalled():
            assert self._chosen is not None
            self.evidence[self._chosen], self._chosen = "stalled", None
            return np.full_like(multipliers, self._first_multiplier)
        return np.asarray(self._current.revise(multipliers)) if self._chosen else multipliers

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        while self._chosen is None:
            name = next(one for one in self._oracles if one not in self.evidence)
            if self.evidence:  # What the others have spent is gone.
                left = min(simulator.limit - simulator.steps, steps * self._rounds_left * 2)
                self._oracles[name].schedule(int(left), max(self._rounds_left, 1))
            if reason := self._reason_against(name, simulator, multipliers):
                self.evidence[name] = reason
                continue
            self._chosen, self._excesses = name, []
            if self._unpriced:
                self._current.review(*self._unpriced)
        self._rounds_left -= 1
        response: Policy = self._current.best_response(simulator, multipliers, steps)
        return response

    def _reason_against(self, name: str, simulator: Simulator, prices: np.ndarray) -> str | None:
        if name == MODEL_FREE:
            return None
        if simulator.mission is None:
            return "there is no formula to follow"
        if name == PLAN:
            small = self._allowed.plan and simulator.layout.width <= MOST_AXES
            if not (small and (survey := self._oracles[PLAN].survey(simulator, prices)).has_plan):
                return "no mesh fits"
            length = len(survey.moves.done) / max(survey.moves.done.sum(), 1)
            return _TOPPLES if length < _LEAST_LIFE * simulator.longest else None
        if not self._may_imagine:
            return "the options ask for PPO"
        if self.evidence[PLAN] == _TOPPLES:
            return _TOPPLES
        if simulator.longest > _LONGEST_IMAGINED:
            return "the episodes are too long"
        if reason := objection(simulator):
            return reason
        error = self._oracles[WORLD_MODEL].prediction_error(simulator)
        if self._oracles[WORLD_MODEL].random_length < _LEAST_LIFE * simulator.longest:
            return _TOPPLES
        allowed = _LARGEST_ERROR * min(_SHORT_EPISODE / simulator.longest, 1) ** 0.5
        return None if error <= allowed else f"it misses fresh episodes by {error:.0%}"

    def review(self, response: Any, values: np.ndarray, within_limits: bool) -> None:
        self._unpriced = self._unpriced or [response, values, within_limits]
        reached = 1 - values[1 : 1 + len(self._limits)]
        self._excesses.append(
            float(np.max(_REAL_SUCCESS * (1 - self._limits) - reached, initial=0))
        )
        self._current.review(response, values, within_limits)

    def _has_stalled(self) -> bool:
        if self._chosen in (None, MODEL_FREE) or self._rounds_left < 2:
            return False
        hopeless = min(self._excesses, default=0) > 0
        if self._chosen == PLAN:
            return hopeless and len(self._excesses) >= _PLAN_PATIENCE
        # After a near miss, a new start is worth it only with most of the budget still to come.
        model, simulator = self._current, self._simulator
        missed = model.progress >= 1 and not model.has_settled()
        ample = 2 * simulator.steps < simulator.limit
        return bool((hopeless and model.progress >= _MODEL_PATIENCE) or (missed and ample))

    def has_settled(self) -> bool:
        return self._chosen is not None and not self._has_stalled() and self._current.has_settled()

    def state(self) -> dict[str, Any]:
        return {
            "oracles": {name: oracle.state() for name, oracle in self._oracles.items()},
            "course": [self.evidence, self._chosen, self._excesses, self._unpriced],
            "progress": [self._rounds_left, self._first_multiplier],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for name, oracle in self._oracles.items():
            oracle.restore(state["oracles"][name])
        self.evidence, self._chosen, self._excesses, self._unpriced = state["course"]
        self._rounds_left, self._first_multiplier = state["progress"]
