"""Random numbers drawn in blocks, which is ten times faster than one at a time."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

_BLOCK = 128  # Small enough that seeding each short episode wastes little.


class DrawnAhead(gym.Env[Any, Any]):
    """Take `self._luck.pop() if self._luck else self._draw()` in place of `np_random.random()`.

    The numbers are the same. Blocks are drawn only while no one else has the generator, and the
    unused numbers are put back when someone asks for it.
    """

    _luck: list[float]
    _shared = False

    def _seed(self, seed: int) -> None:
        gym.Env.reset(self, seed=seed)
        self._luck, self._shared = [], False

    def _draw(self) -> float:
        generator = super().np_random
        if self._shared:
            return generator.random()
        self._luck = generator.random(_BLOCK)[::-1].tolist()
        return self._luck.pop()

    @property
    def np_random(self) -> np.random.Generator:
        generator: Any = super().np_random
        if self._luck:
            generator.bit_generator.advance(-len(self._luck))
        self._luck, self._shared = [], True
        return generator

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        self._luck, self._shared = [], True
