"""Each action is held for a few steps in training, where single steps change little.

The learner then sees further ahead, and its noise adds up to real motion. A response still acts
at every step.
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
_CHANGE = 0.6  # Of an observation in one decision, in its standard deviations.


class ActionRepeat(Aid):
    name = "action repeat"

    def __init__(self, surveyed: Moves, horizon: int) -> None:
        seen = surveyed.after.inner.astype(float)
        spreads = seen.std(axis=0)
        changes = typical_steps(seen - surveyed.before.inner)[spreads > 0] / spreads[spreads > 0]
        slowness = _CHANGE / max(np.median(changes), 1e-9) if len(changes) else 1
        self.repeats = max(int(min(slowness, horizon / _FEWEST_DECISIONS, _MOST_REPEATS)), 1)

    def attach(self, driver: Driver) -> bool:
        return driver.repeats > 1
