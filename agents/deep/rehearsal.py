"""Improving an actor on imagined episodes, for as long as the real ones bear them out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stl_gym.agents.deep.experience import Situations
from stl_gym.agents.deep.guides.imagination import EPISODES, Imagine
from stl_gym.agents.deep.guides.potential import Potential
from stl_gym.agents.deep.plain_driver import Driver

_STEPS, _MOST_FOR_A_REAL_STEP = 250_000, 6  # Imagined in a round.
_AFTER_A_COURSE = 3  # Times as many.
_RECENT = 3
_TOLERANCE, _CLEAR_ERRORS = 0.05, 3


class Rehearsal:
    def __init__(self) -> None:
        self.surprises: list[float] = []
        """By what share each response's real priced cost exceeded the imagined one."""
        self._promise: tuple[np.ndarray, float] | None = None

    @property
    def is_trusted(self) -> bool:
        if len(self.surprises) < _RECENT:
            return True
        error = np.std(self.surprises, ddof=1) / np.sqrt(len(self.surprises))
        return bool(np.mean(self.surprises) < _TOLERANCE + _CLEAR_ERRORS * error)

    def run(
        self,
        driver: Driver,
        imagine: Imagine,
        potential: Potential,
        multipliers: np.ndarray,
        taught: bool,
    ) -> None:
        simulator, experience, priced_costs = driver.stream.simulator, driver.stream.experience, []
        assert experience is not None
        imagination = imagine(experience.moves)

        def play(act: Callable[[Situations], np.ndarray]) -> tuple[Situations, np.ndarray]:
            imagined = imagination.play(act, potential, multipliers, simulator.rng)
            priced_costs.append(imagined.priced_cost)
            return imagined.situations, imagined.slopes

        steps = min(_STEPS, _MOST_FOR_A_REAL_STEP * simulator.steps)
        steps *= _AFTER_A_COURSE if taught else 1
        driver.descend(play, max(steps // (EPISODES * simulator.longest), 1))
        self._promise = np.r_[1.0, multipliers], float(np.mean(priced_costs[-_RECENT:]))

    def review(self, values: np.ndarray) -> None:
        if self._promise:
            prices, promised = self._promise
            self.surprises.append(float(values @ prices - promised) / (abs(promised) or 1.0))
        self._promise = None
