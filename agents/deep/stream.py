"""The reward that a learner sees: the Lagrangian, after a curriculum that fades out."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.deep.curriculum import Novelty, Progress
from stl_gym.sampling.simulator import Arrival, Simulator

_UNVIOLATED_PAY, _NOVELTY_PAY = 0.15, 15.0  # Beside at most 0.5 for progress.
_PROGRESS_LEVELS = 8  # A state is new again at each of these.


class Stream:
    """Endless episodes in some copies, with each step's reward kept in parts.

    The parts are [cost, gain, guidance, *violations], and the reward is `parts @ weights`.
    Guidance is the curriculum's pay for progress, for staying unviolated, and for new states.
    """

    def __init__(self, simulator: Simulator, width: int, return_scale: float = 1.0) -> None:
        self.simulator, self.width = simulator, width
        self.return_scale = return_scale
        """Returns stay about this large, whatever the costs and the multipliers."""
        self.weights = np.zeros(3 + len(simulator.cost_limits))
        self.parts = np.zeros((width, len(self.weights)))
        self.guided = simulator.mission is not None
        if simulator.mission is not None:
            self._progress = Progress(simulator.mission.monitor.formulas, width)
            self._novelty = Novelty()
        self.endings = np.zeros(2, int)
        """How many episodes have ended, and how many of those without a violation."""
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
        guidance = self._guidance(arrival) if self.guided else 0 * objective
        self.parts = np.column_stack(
            [objective.clip(min=0), (-objective).clip(min=0), guidance, violations]
        )
        unviolated = self._violations.sum(axis=1) == 0
        self.endings += arrival.done.sum(), (arrival.done & unviolated).sum()
        return arrival, self.parts @ self.weights, unviolated

    def _guidance(self, arrival: Arrival) -> np.ndarray:
        mission = self.simulator.mission
        assert mission is not None
        progress = self._progress(arrival.signals, self._times)
        unviolated = (self._violations == 0).mean(axis=1)
        inner = self.simulator.layout.decode(arrival.observations)[0]
        levels = (progress * _PROGRESS_LEVELS).astype(np.int64)
        novelty = self._novelty(np.column_stack([inner, levels])) * unviolated
        pay = progress / 2 + _UNVIOLATED_PAY * unviolated
        # An early end is paid as if its last step lasted, so that success does not lose reward.
        pay = pay * np.where(arrival.done, mission.horizon - self._times + 1, 1)
        return (pay + _NOVELTY_PAY * novelty) / mission.horizon
