"""Episodes of the actor in the model, and the gradient back through all of their steps.

The way back is written out in NumPy: for networks this small, torch would spend most of its time
on the graph.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from stl_gym.agents.clock_features import hats
from stl_gym.agents.world_model.actor_policy import ActorPolicy
from stl_gym.agents.world_model.dynamics import Dynamics
from stl_gym.agents.world_model.episodes import Episodes
from stl_gym.agents.world_model.networks import spread

_LEAST_POOL = 200  # Residuals to draw from at each time. Nearby times make up for missing ones.
_MOST_PERSISTENCE = 0.95


class Disturbances:
    """The model's errors on recent real episodes, replayed as its noise.

    They carry the true noise, and also the model's bias where the actor really goes. So a gain
    that exists in the model alone is gone once the actor has tried it.
    """

    def __init__(self, dynamics: Dynamics, episodes: Episodes) -> None:
        self._starts, residuals = episodes.states[0], dynamics.residuals(episodes)
        self._taken, self._residuals = episodes.taken, np.nan_to_num(residuals)
        self._rows = np.flatnonzero(self._taken)
        counts = self._taken.sum(axis=1)
        ends = np.cumsum(counts)
        room = np.maximum(_LEAST_POOL - counts, 0) // 2
        self._first = np.maximum(ends - counts - room, 0)
        self._last = np.minimum(ends + room, len(self._rows))
        # True noise is drawn anew at each step. Errors of the model last, and so add up.
        changes = self._residuals[..., : dynamics.size]
        powers = (changes**2).sum(axis=(0, 1))
        echoes = (changes[1:] * changes[:-1]).sum(axis=(0, 1))[powers > 0] / powers[powers > 0]
        self._persistence = min(np.median(echoes) if len(echoes) else 0, _MOST_PERSISTENCE)

    def central_start(self) -> np.ndarray:
        offsets = (self._starts - self._starts.mean(axis=0)) / spread(self._starts)
        return np.asarray(self._starts[(offsets**2).sum(axis=1).argmin()])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The starts, and the noise [time, episode, output]."""
        horizon, episodes = self._taken.shape
        rows = self._rows[rng.integers(self._first, self._last, (count, horizon))].T
        sources = rng.integers(episodes, size=count)
        lasts, last = rng.random((horizon, count)) < self._persistence, sources - episodes
        taken = np.r_[self._taken.ravel(), np.zeros(episodes, bool)]
        for time in range(horizon):
            following = last + episodes
            last = rows[time] = np.where(lasts[time] & taken[following], following, rows[time])
        return self._starts[sources], self._residuals.reshape(horizon * episodes, -1)[rows]


class Steering(Protocol):
    """What chooses the actions of imagined episodes."""

    def act(self, time: int, seen: np.ndarray) -> np.ndarray: ...

    def pull_back(self, time: int, at_actions: np.ndarray) -> np.ndarray | float:
        """Hear the gradient at the actions, and return that at what was seen."""


class Imagined:
    """A batch of imagined episodes. Its `states` and `outputs` are [time, episode, entry]."""

    def __init__(
        self, steering: Steering, dynamics: Dynamics, starts: np.ndarray, noise: np.ndarray
    ) -> None:
        self._steering, self._dynamics = steering, dynamics
        horizon, count, _ = noise.shape
        width, size = dynamics.width, dynamics.size
        self.states, self.outputs = np.empty((horizon + 1, count, size), np.float32), noise.copy()
        self.states[0], self._tapes = starts, []
        for time in range(horizon):
            states = self.states[time]
            outputs, tape = dynamics.step(states, steering.act(time, states[:, :width]), time)
            self.outputs[time] += outputs
            self.states[time + 1] = dynamics.settle(states + self.outputs[time, :, :size])
            self._tapes.append(tape)

    def pull_back(self, at_states: np.ndarray, at_outputs: np.ndarray) -> None:
        """Carry a loss's gradient at the states and the outputs back to the steering."""
        dynamics, pulls = self._dynamics, np.zeros_like(at_states[0])
        for time in reversed(range(len(self._tapes))):
            pulls = dynamics.unsettle(pulls + at_states[time + 1])
            at_outputs[time, :, : dynamics.size] = pulls
            direct, at_actions = dynamics.pull_back(at_outputs[time], self._tapes[time])
            pulls += direct
            pulls[:, : dynamics.width] += self._steering.pull_back(time, at_actions)


class Sequences:
    """Steers by fixed actions [time, episode, axis]."""

    def __init__(self, actions: np.ndarray) -> None:
        self.actions, self.pulls = actions, np.zeros_like(actions)

    def act(self, time: int, seen: np.ndarray) -> np.ndarray:
        return np.asarray(self.actions[time])

    def pull_back(self, time: int, at_actions: np.ndarray) -> float:
        self.pulls[time] = at_actions
        return 0.0


class Feedback:
    """Steers by the actor, and finds the gradient of its parameters."""

    def __init__(self, policy: ActorPolicy, horizon: int, count: int) -> None:
        self._policy, self._width = policy, len(policy.mean)
        sizes = [len(policy.layers[0][0]), *(len(bias) for _, bias in policy.layers)]
        self._values = [np.empty((horizon, count, size), np.float32) for size in sizes]
        self._at_sums = [np.empty_like(values) for values in self._values[1:]]
        times = hats(np.arange(horizon)[:, None], policy.layout.clock_sizes, policy.knots)
        self._values[0][..., self._width :] = times[:, None]
        self._backwards = [weights.T.copy() for weights, _ in policy.layers]
        self._backwards[0] = self._backwards[0][:, : self._width] / policy.scale

    def act(self, time: int, seen: np.ndarray) -> np.ndarray:
        values = self._values[0][time]
        values[:, : self._width] = (seen - self._policy.mean) / self._policy.scale
        for (weights, bias), kept in zip(self._policy.layers, self._values[1:], strict=True):
            values = np.tanh(values @ weights + bias, out=kept[time])
        return np.asarray(values)

    def pull_back(self, time: int, at_actions: np.ndarray) -> np.ndarray:
        pulls = at_actions
        for layer in reversed(range(len(self._backwards))):
            values = self._values[layer + 1][time]
            pulls = np.multiply(pulls, 1 - values * values, out=self._at_sums[layer][time])
            pulls = pulls @ self._backwards[layer]
        return pulls

    def gradients(self) -> list[np.ndarray]:
        found = []
        for values, at_sums in zip(self._values, self._at_sums, strict=False):
            inputs, pulls = (part.reshape(-1, part.shape[2]) for part in (values, at_sums))
            found += [inputs.T @ pulls, pulls.sum(axis=0)]
        return found
