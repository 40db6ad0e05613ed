"""Policies that draw one of several others for each episode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import select
from stl_gym.policies.policy import Policy


class MixedPolicy(Policy):
    """Follows one response for a whole episode, and so has the weighted mean of their values.

    `predict` draws again when the observation's time is 0 or `episode_start` is set. It keeps
    the draws for each batch size, and returns them as `state` too. If observations carry no
    time, pass `episode_start` or `state`: with neither, each call counts as a new episode.
    """

    def __init__(self, responses: Sequence[Policy], weights: Sequence[float] | np.ndarray) -> None:
        super().__init__(responses[0].layout, responses[0].action_space)
        self.responses, self.weights = list(responses), np.array(weights, float)
        self._drawn: dict[int, np.ndarray] = {}

    def components(self) -> list[tuple[float, Policy]]:
        return list(zip(self.weights.tolist(), self.responses, strict=True))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        batch, single = self._as_batch(observation)
        count, clocks = self.batch_size(batch), self.layout.decode(batch)[1]
        if clocks.shape[1]:
            starting = clocks[:, 0] == 0
        elif episode_start is not None:
            starting = np.broadcast_to(np.asarray(episode_start, bool), count)
        else:
            starting = np.full(count, state is None)
        drawn = state[0] if state is not None else self._drawn.get(count)
        fresh = self.rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        drawn = self._drawn[count] = fresh if drawn is None else np.where(starting, fresh, drawn)
        actions = np.zeros((count, *(self.action_space.shape or ())), self.action_space.dtype)
        for number in np.unique(drawn):
            mine = drawn == number
            actions[mine] = self.responses[number].act(select(batch, mine), self.rng)
        return actions[0] if single else actions, (drawn,)
