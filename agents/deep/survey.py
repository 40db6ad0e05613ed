"""A first look at an environment, before any network is built."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.policies import UniformPolicy
from stl_gym.sampling.simulator import Actor, Simulator

# Independent random actions cancel out and stay near the start. Held ones travel.
_LONGEST_MEAN_HOLD = 40


def wanderer(simulator: Simulator) -> Actor:
    """Holds a random action for a random while. Some episodes change it often, and some rarely."""
    uniform, rng = UniformPolicy(simulator.layout, simulator.action_space), simulator.rng
    longest = np.clip(simulator.longest, 1, _LONGEST_MEAN_HOLD)
    held: Any = None
    chances = np.zeros(0)

    def act(observations: Any, time: int, keep: Any = None) -> np.ndarray:
        nonlocal held, chances
        fresh = uniform.act(observations, rng)
        if time == 0:
            held, chances = fresh, longest ** -rng.uniform(0.3, 1, len(fresh))
        # Once some episodes have ended, the others may swap what they hold, which does no harm.
        held, chances = held[: len(fresh)].copy(), chances[: len(fresh)]
        changes = rng.random(len(fresh)) < chances
        held[changes] = fresh[changes]
        return np.asarray(held)

    return act
