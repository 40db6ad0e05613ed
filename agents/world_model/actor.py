"""The policy in training, and the multipliers that it trains at."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from stl_gym.agents.world_model.actor_policy import ActorPolicy
from stl_gym.agents.world_model.imagination import Feedback
from stl_gym.agents.world_model.networks import Network, spread
from stl_gym.agents.world_model.world import World
from stl_gym.sampling.simulator import Simulator

_HIDDEN, _TIME_KNOTS = 64, 17
_LEAST_SCALE = 0.2  # Of the spread in exploring, so that a steady entry is not blown up.
_LARGEST_GRADIENT = 2.0  # In multiples of the usual one.
_IMITATION_UPDATES, _IMITATION_BATCH, _IMITATION_PACE = 200, 128, 2.5

Update = tuple[float, float, int]
"""The learning rate, the blur, and the number of imagined episodes."""
Reprice = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the multipliers and the imagined costs to the next multipliers."""


class Actor:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator, layout = simulator, simulator.layout
        self._knots = [min(size, _TIME_KNOTS) for size in layout.clock_sizes[:1]]
        axes = int(np.prod(simulator.action_space.shape or ()))
        sizes = [layout.width + sum(self._knots), _HIDDEN, _HIDDEN, axes]
        self._network, self._usual_norm = Network(sizes, simulator.rng), 0.0
        self.values = np.zeros(1 + len(simulator.cost_limits))
        self.loss = 0.0
        """With `values`, the imagined costs: averaged over the latest updates."""

    def policy(self) -> ActorPolicy:
        layout, network = self._simulator.layout, self._network
        mean, scale = (part[: layout.width].copy() for part in (network.mean, network.scale))
        space: Any = self._simulator.action_space
        return ActorPolicy(layout, space, mean, scale, self._knots, network.arrays())

    def look_at(self, seen: np.ndarray, wide: np.ndarray) -> None:
        """Standardise by the rows `seen`. Exploring at random saw those in `wide`."""
        least = _LEAST_SCALE * spread(wide)
        self._network.standardise(seen.mean(axis=0), np.maximum(seen.std(axis=0), least))

    def imitate(self, actions: np.ndarray, rate: float) -> None:
        """Take these actions [time, axis], whatever is seen."""
        network, policy, rng = self._network, self.policy(), self._simulator.rng
        wanted = torch.from_numpy(actions)
        for update in range(_IMITATION_UPDATES):
            times = rng.integers(len(actions), size=_IMITATION_BATCH)
            seen = rng.normal(policy.mean, policy.scale, (len(times), len(policy.mean)))
            features = torch.from_numpy(policy.features(seen, times[:, None]))
            (network(features, torch.tanh).tanh() - wanted[times]).square().mean().log().backward()
            network.descend(_IMITATION_PACE * rate * (1 - update / _IMITATION_UPDATES))
        network.forget_moments()

    def improve(
        self,
        world: World,
        multipliers: np.ndarray,
        updates: Iterable[Update],
        reprice: Reprice | None = None,
    ) -> np.ndarray:
        """Returns the last multipliers."""
        for number, (rate, blur, count) in enumerate(updates):
            steering = Feedback(self.policy(), world.dynamics.horizon, count)
            starts, noise = world.disturbances.draw(count, self._simulator.rng)
            judged = world.play(steering, starts, noise, multipliers, blur)
            self._descend(steering.gradients(), rate)
            if np.isfinite(judged.totals).all() and np.isfinite(judged.losses).all():
                share = max(0.2, 1 / (1 + number))
                self.values = self.values + share * (judged.totals.mean(axis=0) - self.values)
                self.loss += share * (float(judged.losses.mean()) - self.loss)
            if reprice:
                multipliers = reprice(multipliers, self.values)
        return multipliers

    def _descend(self, gradients: list[np.ndarray], rate: float) -> None:
        """Through many steps a gradient may explode. Only its direction is then of any use."""
        norm = float(np.sqrt(sum(np.square(part, dtype=float).sum() for part in gradients)))
        if not 0 < norm < np.inf:
            return
        allowed = min(norm, _LARGEST_GRADIENT * (self._usual_norm or norm))
        self._usual_norm += 0.1 * (allowed - self._usual_norm) if self._usual_norm else allowed
        for parameter, part in zip(self._network.parameters, gradients, strict=True):
            parameter.grad = torch.from_numpy(part * np.float32(allowed / norm / self._usual_norm))
        self._network.descend(rate)

    def state(self) -> list[Any]:
        return [self._network.state(), self._usual_norm, self.values]

    def restore(self, state: list[Any]) -> None:
        network, self._usual_norm, self.values = state
        self._network.restore(network)
