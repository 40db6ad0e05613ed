"""The environments of the audit: a short track with any action space, and a frozen lake."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.toy_text import FrozenLakeEnv

GOAL, LAST_CELL, LONGEST = 2, 3, 12
SPIKE, SPIKE_CHANCE = 40.0, 0.01
"""A plain cost that is rare and large."""

# Each space, with whether an action of it pushes forward.
ACTIONS: dict[str, tuple[Callable[[], spaces.Space[Any]], Callable[[Any], Any]]] = {
    "Discrete": (lambda: spaces.Discrete(2), lambda action: action == 1),
    "Discrete from -1": (lambda: spaces.Discrete(3, start=-1), lambda action: action != 0),
    "Discrete, masked": (lambda: spaces.Discrete(3), lambda action: action > 0),
    "MultiDiscrete": (lambda: spaces.MultiDiscrete([3, 2], start=[-1, 0]), lambda a: a[0] != 0),
    "MultiDiscrete, masked": (lambda: spaces.MultiDiscrete([3, 2]), lambda action: action[0] > 0),
    "MultiBinary": (lambda: spaces.MultiBinary(2), lambda action: action.any()),
    "Box": (lambda: spaces.Box(-1, 2, (1,)), lambda action: action[0] > 0),
    "Box of integers": (lambda: spaces.Box(0, 2, (1,), np.int64), lambda action: action[0] > 0),
    "Tuple": (
        lambda: spaces.Tuple([spaces.Discrete(3, start=1), spaces.Discrete(2)]),
        lambda action: action[0] > 1,
    ),
    "Dict": (
        lambda: spaces.Dict(gear=spaces.Discrete(2), gas=spaces.Box(0, 1, (1,))),
        lambda action: action["gear"] == 1 or action["gas"][0] > 0.6,
    ),
}
LUCK = ("reset's seed", "own generator", "global generator", "table", "episode's number")


class IllegalAction(Exception):
    """The environment was sent an action outside its space, or a masked one."""


class Track(gym.Env[Any, Any]):
    """A push costs 1, and moves on by one cell with the chance `grip`. `luck` says what decides."""

    def __init__(self, actions: str, discrete: bool, grip: float, luck: str, seed: int) -> None:
        self.action_space, self.kind = ACTIONS[actions][0](), actions
        self.discrete, self.grip, self.luck, self.base = discrete, grip, luck, seed
        self.observation_space = (
            spaces.Discrete(LAST_CELL + 1) if discrete else spaces.Box(0, LAST_CELL, (1,))
        )
        self.generator, self.used, self.episodes = np.random.default_rng(seed), 0, 0
        if luck == "table":
            self.table = self.generator.random(1000)

    def draw(self) -> Any:
        if self.luck == "table":
            self.used += 1
            return self.table[self.used % len(self.table)]
        own: Any = {"reset's seed": self.np_random, "global generator": np.random}
        return own.get(self.luck, self.generator).random()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if self.luck == "episode's number":
            self.episodes += 1
            self.generator = np.random.default_rng([self.base, self.episodes])
        self.cell = self.time = 0
        return self.seen(), {"x": 0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.allows(action):
            raise IllegalAction(f"{action!r} for {self.kind}")
        pushes = bool(ACTIONS[self.kind][1](action))
        self.time += 1
        if pushes and self.cell < LAST_CELL and self.draw() < self.grip:
            self.cell += 1
        # An integer first and a fraction later, as a vector's info must not round.
        info = {"x": self.cell and self.cell + 0.5, "push": float(pushes), "cost": self.cost()}
        return self.seen(), -float(pushes), False, self.time >= LONGEST, info

    def allows(self, action: Any) -> bool:
        return self.action_space.contains(action)

    def cost(self) -> float:
        return 0.0

    def seen(self) -> Any:
        return self.cell if self.discrete else np.array([self.cell], np.float32)


class MaskedTrack(Track):
    """The choice 2 is forbidden in even cells."""

    def action_masks(self) -> list[bool]:
        rest = [True, True] * isinstance(self.action_space, spaces.MultiDiscrete)
        return [True, True, self.cell % 2 == 1, *rest]

    def allows(self, action: Any) -> bool:
        return super().allows(action) and self.action_masks()[int(np.ravel(action)[0])]


class CostlyTrack(Track):
    """Has no mission. It ends after three steps, and costs 1 if it is then short of the goal."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen, reward, _, _, info = super().step(action)
        return seen, reward, self.time == 3, False, info

    def cost(self) -> float:
        if self.time < 3:
            return 0.0
        return SPIKE if self.draw() < SPIKE_CHANCE else float(self.cell < GOAL)


class WindyLake(FrozenLakeEnv):
    """Keeps the table `P`, which its steps no longer follow."""

    def step(self, action: Any) -> Any:
        return super().step(0 if self.np_random.random() < 0.4 else action)


def lake(windy: bool) -> gym.Env[Any, Any]:
    return (WindyLake if windy else FrozenLakeEnv)(desc=["SFFF"], is_slippery=not windy)
