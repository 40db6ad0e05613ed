"""The reward that a learner sees: the Lagrangian, after a curriculum that fades out."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from stl_gym.logic import predicates
from stl_gym.logic import syntax as s
from stl_gym.simulator import Arrival, Simulator


class Closeness:
    """How near one sample is to what a formula asks for, from 0 to 1, with time left out."""

    def __init__(self) -> None:
        self._distances: dict[s.Formula, tuple[float, int]] = {}

    def __call__(self, formula: s.Formula, signals: Any, wanted: bool = True) -> Any:
        match formula:
            case s.Not(operand):
                return self(operand, signals, not wanted)
            case s.Window(operand):
                return self(operand, signals, wanted)
            case s.Implies(left, right):
                return self(s.Or((s.Not(left), right)), signals, wanted)
            case s.Until(left, right):
                return (self(left, signals, wanted) + self(right, signals, wanted)) / 2
            case s.Junction(operands):
                parts = [self(operand, signals, wanted) for operand in operands]
                if isinstance(formula, s.Or) == wanted:
                    return functools.reduce(np.maximum, parts)
                # Goals for different times add up, and conditions on one sample multiply.
                return (
                    sum(parts) / len(parts)
                    if formula.horizon
                    else functools.reduce(np.multiply, parts)
                )
        assert isinstance(formula, predicates.Predicate)
        distance = np.abs(predicates.margin(formula, signals))
        total, count = self._distances.get(formula, (0.0, 0))
        finite = distance[np.isfinite(distance)]
        self._distances[formula] = total, count = total + finite.sum(), count + finite.size
        typical = total / count if total else 1.0
        met = predicates.truth(formula, signals) == wanted
        return np.where(met, 1.0, 0.8 / (1 + distance / typical))


class Stream:
    """Endless episodes in some copies, with each step's reward kept in parts.

    The parts are [cost, gain, progress, *violations], and the reward is `parts @ weights`.
    Progress is the mean of staying unviolated and of closeness, and sums to at most 1.
    """

    def __init__(self, simulator: Simulator, width: int, return_scale: float = 1.0) -> None:
        self.simulator, self.width = simulator, width
        self.return_scale = return_scale
        """Returns stay about this large, whatever the costs and the multipliers."""
        self.weights = np.zeros(3 + len(simulator.cost_limits))
        self.parts = np.zeros((width, len(self.weights)))
        self.tracks_progress = simulator.mission is not None
        self._closeness = Closeness()
        self._times = np.zeros(width)
        self._violations = np.zeros((width, len(simulator.cost_limits)))

    def set_prices(
        self, multipliers: np.ndarray, cost_scale: float, curriculum: float = 0.0
    ) -> None:
        """`curriculum` runs from 1, where only the formulas count, to 0, the true Lagrangian."""
        scale = self.return_scale / (cost_scale + multipliers.sum())
        objective = min(1.0, 1.5 * (1 - curriculum)) ** 2
        self.weights = np.r_[
            -scale * objective, scale, self.return_scale * curriculum, -scale * multipliers
        ]

    def reset(self) -> Any:
        self._times[:], self._violations[:] = 0, 0
        return self.simulator.reset(self.width).observations

    def restart(self, done: np.ndarray) -> Any:
        self._times[done], self._violations[done] = 0, 0
        return self.simulator.restart(done).observations

    def step(self, actions: np.ndarray) -> tuple[Arrival, np.ndarray, np.ndarray]:
        """What followed, the rewards, and whether each episode is without violation so far."""
        arrival = self.simulator.step(actions)
        objective, violations = arrival.costs[:, 0], arrival.costs[:, 1:]
        self._times += 1
        self._violations += violations
        progress = self._progress(arrival) if self.tracks_progress else 0 * objective
        self.parts = np.column_stack(
            [objective.clip(min=0), (-objective).clip(min=0), progress, violations]
        )
        return arrival, self.parts @ self.weights, self._violations.sum(axis=1) == 0

    def _progress(self, arrival: Arrival) -> np.ndarray:
        mission = self.simulator.mission
        assert mission is not None
        near = sum(
            self._closeness(formula, arrival.signals) for formula in mission.monitor.formulas
        )
        progress = (near + (self._violations == 0).sum(axis=1)) / (
            2 * mission.count * mission.horizon
        )
        # An early end is paid as if its last step lasted, so that success does not lose reward.
        return progress * np.where(arrival.done, mission.horizon - self._times + 1, 1)
