"""Policies that draw one of several others for each episode."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import select
from stl_gym.policies.policy import Policy


class MixedPolicy(Policy):
    """Follows one response for a whole episode, and so has the weighted mean of their values.

    The first number of its memory is the response drawn, counted from 1. The rest is that
    response's own memory.
    """

    def __init__(self, responses: Sequence[Policy], weights: Sequence[float] | np.ndarray) -> None:
        super().__init__(responses[0].layout, responses[0].action_space)
        self.responses, self.weights = list(responses), np.array(weights, float)

    @cached_property
    def memory_size(self) -> int:  # type: ignore[override]
        return 1 + max(response.memory_size for response in self.responses)

    def components(self) -> list[tuple[float, Policy]]:
        return [
            (weight * share, part)
            for weight, response in zip(self.weights.tolist(), self.responses, strict=True)
            for share, part in response.components()
        ]

    def act_with_memory(
        self, observations: Any, memory: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.act_within(observations, memory, rng, None)

    def act_within(
        self,
        observations: Any,
        memory: np.ndarray,
        rng: np.random.Generator,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        memory, count = memory.copy(), len(memory)
        if (starting := memory[:, 0] == 0).any():
            chances = self.weights / self.weights.sum()
            memory[starting, 0] = 1 + rng.choice(len(chances), starting.sum(), p=chances)
        actions = np.zeros((count, *(self.action_space.shape or ())), self.action_space.dtype)
        for number in sorted(set(memory[:, 0].tolist())):
            response, mine = self.responses[int(number) - 1], memory[:, 0] == number
            own = slice(1, 1 + response.memory_size)
            actions[mine], memory[mine, own] = response.act_within(
                select(observations, mine),
                memory[mine, own],
                rng,
                None if masks is None else masks[mine],
            )
        return actions, memory
