"""The model with its noise and the smoothed mission: all that one cycle imagines with."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.margins import typical_steps
from stl_gym.agents.world_model.dynamics import Dynamics
from stl_gym.agents.world_model.episodes import Episodes
from stl_gym.agents.world_model.imagination import Disturbances, Imagined, Steering
from stl_gym.agents.world_model.objective import Judged, Objective
from stl_gym.logic.mission import Mission

_LEAST_STEP = 0.3  # Of that in random exploring, at first: a beginner may hardly move.


class World:
    """`first` are the episodes of random exploring. `progress` is the share of learning done.

    Attributes:
        seen, wide: the observations of the recent episodes, and of the first.
    """

    def __init__(
        self,
        mission: Mission | None,
        dynamics: Dynamics,
        recent: Episodes,
        first: Episodes,
        progress: float,
    ) -> None:
        self.dynamics, self.disturbances = dynamics, Disturbances(dynamics, recent)
        width, both = dynamics.width, (recent, first)
        self.seen, self.wide = (one.states[:-1][one.taken][:, :width] for one in both)
        own, wild = (typical_steps(np.diff(one.states[..., width:], axis=0)) for one in both)
        steps = np.maximum(own, _LEAST_STEP * (1 - progress) * wild)
        self._objective = Objective(mission, dynamics, recent, steps)

    def play(
        self,
        steering: Steering,
        starts: np.ndarray,
        noise: np.ndarray,
        multipliers: np.ndarray,
        blur: float,
    ) -> Judged:
        """Imagine episodes, judge them, and hand the gradient to the steering."""
        with np.errstate(all="ignore"):
            imagined = Imagined(steering, self.dynamics, starts, noise)
            judged = self._objective(imagined, multipliers, blur)
            imagined.pull_back(judged.at_states, judged.at_outputs)
        return judged
