"""A policy's true figures, from playing every way in which an episode's luck can fall."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from .cases import HORIZON, Case, Recorder
from .worlds import LUCK

Act = Callable[[Any, bool, "Luck"], Any]
"""From an observation, whether it is the first, and the source of luck to an action."""


class Luck:
    """Stands in for a random generator, and takes each branch in turn over many episodes."""

    def branches(self) -> Iterator[None]:
        """Play one episode for each item. Afterwards, `weight` is that episode's chance."""
        self._waiting: list[list[int]] = [[]]
        while self._waiting:
            self._planned, self.weight = self._waiting.pop(), 1.0
            self._taken: list[int] = []
            yield

    def pick(self, chances: Any) -> int:
        if len(self._taken) < len(self._planned):
            choice = self._planned[len(self._taken)]
        else:
            choice, *others = np.flatnonzero(np.greater(chances, 1e-12)).tolist()
            self._waiting += [[*self._taken, other] for other in others]
        self._taken.append(choice)
        self.weight *= float(chances[choice])
        return choice

    def random(self) -> _Draw:
        return _Draw(self)

    uniform = random

    def choice(self, count: int, size: int, p: Any) -> np.ndarray:
        return np.array([self.pick(p)])

    def integers(self, low: int, high: int) -> int:
        return low + self.pick(np.full(high - low, 1 / (high - low)))


class _Draw:
    """A uniform number that is decided only as far as a comparison asks."""

    __array_ufunc__ = None

    def __init__(self, luck: Luck) -> None:
        self._luck = luck

    def __lt__(self, bounds: Any) -> Any:
        below = self._luck.pick(np.diff([0, *np.ravel(bounds), 1]))
        return (np.arange(np.size(bounds)) >= below).reshape(np.shape(bounds))


def layers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def with_scripted_luck(env: Any) -> Luck:
    luck, world = Luck(), env.unwrapped
    world.luck, world._np_random = LUCK[0], luck
    return luck


def verdict(case: Case, cells: list[float]) -> bool:
    """By the textbook. A formula that the episode has left open does not hold."""
    if case.constraint.startswith("reach"):
        return any(cell > 1.2 for cell in cells)
    return len(cells) == HORIZON + 1 and all(cell < 2.2 for cell in cells)


def true_figures(case: Case, env: Any, act: Act) -> list[float]:
    """1 minus each constraint's expected cost. `env` is `case.single(recorded=True)`."""
    luck = with_scripted_luck(env)
    recorder = next(layer for layer in layers(env) if isinstance(layer, Recorder))
    figures, total = np.zeros(1 + ("budget" in case.constraint)), 0.0
    for _ in luck.branches():
        observation, first, over, cost = env.reset()[0], True, False, 0.0
        while not over:
            observation, _, terminated, truncated, info = env.step(act(observation, first, luck))
            first, over, cost = False, terminated or truncated, cost + info["cost"]
        own = (
            [1 - cost]
            if "cost" in case.constraint
            else [verdict(case, recorder.cells), 1 - recorder.pushes]
        )
        figures += luck.weight * np.array(own[: len(figures)], float)
        total += luck.weight
    assert abs(total - 1) < 1e-6
    return list(map(float, figures))
