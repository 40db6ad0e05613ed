"""Whole real episodes as arrays, gathered with noise on the actions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.agents.world_model.actor_policy import ActorPolicy
from stl_gym.sampling.simulator import Arrival, Simulator

_LONGEST_HOLD = 10  # Steps. Independent noise would cancel out, and go nowhere.


class Episodes(NamedTuple):
    """Arrays [time, episode, ...], which are NaN after an episode's end."""

    states: np.ndarray
    """The inner observation, and then the signals."""
    actions: np.ndarray
    """Scaled into [-1, 1]."""
    costs: np.ndarray
    ended: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Episodes]) -> Episodes:
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    @property
    def number(self) -> int:
        return int(self.states.shape[1])

    @property
    def taken(self) -> np.ndarray:
        """[time, episode]: whether that step was taken."""
        return np.asarray(~np.isnan(self.ended))

    def only(self, episodes: Any) -> Episodes:
        return Episodes(*(part[:, episodes] for part in self))


def gather(simulator: Simulator, policy: ActorPolicy, noises: np.ndarray) -> Episodes:
    """An episode for each size of noise, as far as the budget allows."""
    horizon, layout, rng = simulator.horizon or 0, simulator.layout, simulator.rng
    signals = simulator.mission.monitor.signals if simulator.mission else ()
    count, axes = len(noises), policy.axes

    def blank(times: int, *entries: int) -> np.ndarray:
        return np.full((times, count, *entries), np.nan, np.float32)

    found = Episodes(
        blank(horizon + 1, layout.width + len(signals)),
        blank(horizon, axes),
        blank(horizon, 1 + len(simulator.cost_limits)),
        blank(horizon),
    )
    memory = 1 - float(min(_LONGEST_HOLD, horizon)) ** -rng.random((count, 1))
    drift, live, begun = rng.standard_normal((count, axes)), np.arange(0), 0

    def act(observations: Any, time: int) -> np.ndarray:
        nonlocal live, begun
        inner, clocks = layout.decode(observations)
        if time == 0:
            live, begun = np.arange(begun, begun + len(inner)), begun + len(inner)
        fresh = np.sqrt(1 - memory[live] ** 2) * rng.standard_normal((len(live), axes))
        drift[live] = memory[live] * drift[live] + fresh
        scaled = (policy.scaled_actions(inner, clocks) + noises[live, None] * drift[live]).clip(
            -1, 1
        )
        found.actions[time, live] = scaled
        return policy.unscaled(scaled)

    def state(arrival: Arrival) -> np.ndarray:
        inner = layout.decode(arrival.observations)[0]
        return np.column_stack([inner, *(arrival.signals[name] for name in signals)])

    def record(time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        nonlocal live
        if time == 0:
            found.states[0, live] = state(seen)
        found.states[time + 1, live] = state(arrival)
        found.costs[time, live], found.ended[time, live] = arrival.costs, arrival.ended
        live = live[~arrival.done]

    finished = len(simulator.episodes(act, count, record))
    np.nan_to_num(found.states[0], copy=False)
    return found.only(slice(finished))
