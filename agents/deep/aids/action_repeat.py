"""Each action is held for a few steps in training, where single steps change little.

The learner then sees further ahead, and its noise adds up to real motion. A response still acts
at every step, so the holds get shorter as the training goes on.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.experience import Moves
from stl_gym.agents.margins import typical_steps

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

_MOST_REPEATS, _FEWEST_DECISIONS = 4, 200  # The second is for one episode.
_CHANGES = 1.0, 0.4  # Of an observation in one decision, in its deviations: at first and at last.
_SHORTENING = 0.45, 0.8  # The shares of the training between which the holds get shorter.


class ActionRepeat(Aid):
    name = "action repeat"

    def __init__(self, surveyed: Moves, horizon: int) -> None:
        seen = surveyed.after.inner.astype(float)
        spreads = seen.std(axis=0)
        changes = typical_steps(seen - surveyed.before.inner)[spreads > 0] / spreads[spreads > 0]
        change = max(np.median(changes), 1e-9) if len(changes) else np.inf
        most = max(min(horizon / _FEWEST_DECISIONS, _MOST_REPEATS), 1)
        self.repeats, self._last = (int(np.clip(one / change, 1, most)) for one in _CHANGES)

    def attach(self, driver: Driver) -> bool:
        self._driver, self.repeats = driver, driver.repeats
        return driver.repeats > 1

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        last = min(self._last, self.repeats)
        repeats = np.interp(progress if steps else 0, _SHORTENING, (self.repeats, last))
        self._driver.hold_actions(round(repeats), self.repeats, last)
