"""The oracle for a user who names none: a table where one can learn, and otherwise a network."""

from __future__ import annotations

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.simulator import Arrival, Simulator

TABLE, NETWORK, AUTOMATIC = "q", "ppo", "auto"
_WIDEST_TABLE = 1000  # Entries of one observation. Larger ones are pictures.
_LOOK_SHARE, _LOOK_STEPS = 0.02, 500  # For each of two looks at random episodes.
_RARELY = 0.25  # The share of new values below which observations count as repeating.


def by_spaces(simulator: Simulator) -> str | None:
    """None if that depends on whether the observations, which are Boxes, repeat."""
    if isinstance(simulator.action_space, spaces.Box):
        return AUTOMATIC
    too_long = (simulator.horizon or 0) > limits.TABLE_HORIZON
    if too_long or not isinstance(simulator.action_space, spaces.Discrete):
        return NETWORK
    if simulator.layout.inner.finite:
        return TABLE
    return NETWORK if simulator.layout.width > _WIDEST_TABLE else None


def by_samples(simulator: Simulator, budget: int) -> str:
    """Spends a little of `budget` to see whether observations repeat."""
    steps = max(min(_LOOK_SHARE * budget, _LOOK_STEPS), simulator.longest)
    with simulator.limited(simulator.steps + budget // 4):
        earlier, later = _look(simulator, steps), _look(simulator, steps)
    if not len(later):
        return TABLE
    known = {row.tobytes() for row in earlier}
    if np.mean([row.tobytes() not in known for row in later]) <= _RARELY:
        return TABLE
    # A large lattice has rows that are new, but made of a few values. So has a picture.
    pictures = any(len(leaf.space.shape or ()) > 1 for leaf in simulator.layout.inner.leaves)
    rows = np.concatenate([earlier, later])
    few_values = all(len(np.unique(column)) <= _RARELY * len(rows) for column in rows.T)
    some_repeat = len(np.unique(rows, axis=0)) <= (1 - _RARELY) * len(rows)
    return TABLE if few_values and some_repeat and not pictures else NETWORK


def _look(simulator: Simulator, steps: float) -> np.ndarray:
    rows = [np.zeros((0, simulator.layout.width))]

    def note(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        rows.append(simulator.layout.decode(arrival.observations)[0])

    act = simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
    simulator.spend(act, steps, note)
    return np.concatenate(rows)
