"""What the simulator needs of a batch of copies, however they are stepped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stl_gym.envs.observation.spaces import select
from stl_gym.errors import InputError


class Arrival(NamedTuple):
    """What a batch of copies returned. After a reset, the costs are zero."""

    observations: Any
    costs: np.ndarray
    """[copy, cost]: minus the reward, then each constraint's cost."""
    done: np.ndarray
    ended: np.ndarray
    """The inner episode is over for a reason other than the horizon."""
    signals: dict[str, np.ndarray]
    held: np.ndarray | None = None
    """[copy, constraint]: whether a success rests on held values, if the environment says."""

    def only(self, copies: np.ndarray) -> Arrival:
        return Arrival(*(None if part is None else select(part, copies) for part in self))  # type: ignore[arg-type]


class Batch:
    """Copies of an environment. Those that are running are *live*, and keep their order."""

    width: int
    """The most copies that can run at once."""
    jobs = 1
    """How many copies are stepped at the same time."""
    lockstep = False
    """Whether all copies take a step whenever one does."""

    def reset(self, count: int, seed: int) -> Arrival:
        raise NotImplementedError

    def restart(self, done: np.ndarray) -> Arrival:
        """Start new episodes in the live copies that are done, and return theirs alone."""
        raise NotImplementedError

    def step(self, actions: np.ndarray) -> Arrival:
        raise NotImplementedError

    def keep(self, mask: np.ndarray) -> None:
        """Only these of the live copies go on."""
        raise NotImplementedError

    def price(self, live: int) -> int:
        """The steps that the next call of `step` takes."""
        return live

    def close(self) -> None:
        """End any processes. The next `reset` starts them again."""


def constraint_costs(info: Mapping[str, Any], constraints: int, copies: int = 1) -> np.ndarray:
    """[copy, constraint], from the info of a single or a vector environment."""
    key = "cost" if constraints == 1 else "costs"
    if key not in info:
        raise InputError(
            f"The environment's info has no {key!r}, which every step must report. It "
            f"has: {list(info)}."
        )
    costs = np.asarray(info[key], float).reshape(copies, -1)
    if costs.shape[1] != constraints:
        raise InputError(
            f"info[{key!r}] has {costs.shape[1]} value(s) for {constraints} cost limit(s)."
        )
    return costs


def require_finite(costs: np.ndarray) -> None:
    if not np.isfinite(costs).all():
        raise InputError("The environment returned a reward or a cost that is NaN or infinite.")
