"""What the simulator needs of a batch of copies, however they are stepped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.spaces import select
from stl_gym.errors import InputError
from stl_gym.policies.actions import NestedActions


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
    account: np.ndarray | None = None
    """[copy, constraint]: the mission's own word on episodes that are done. See `account_of`."""
    masks: np.ndarray | None = None
    """[copy, choice]: the actions that are allowed next, if the environment has masks."""

    def only(self, copies: np.ndarray) -> Arrival:
        return Arrival(*(None if part is None else select(part, copies) for part in self))  # type: ignore[arg-type]


class Batch:
    """Copies of an environment. Those that are running are *live*, and keep their order."""

    width: int
    """The most copies that can run at once."""
    jobs = 1
    """How many copies are stepped at the same time."""
    together = 1
    """How many copies take a step whenever one does."""
    lockstep = False
    """Whether all copies take a step whenever one does."""
    masks: np.ndarray | None = None
    """Those of the live copies, if the batch keeps them."""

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


class Readout(NamedTuple):
    """What to take from each step, and how to give it its actions."""

    signals: tuple[str, ...]
    constraints: int
    has_clock: bool
    formulas: int | None = None
    """None without a mission."""
    masked: spaces.Space[Any] | None = None
    """The action space, if there are masks."""
    nested: NestedActions | None = None

    def account_of(self, info: Mapping[str, Any], copies: int = 1) -> np.ndarray | None:
        """Each constraint's cost by the mission's own word, from the info of a last step.

        A formula has 0 if the mission said that it holds, 1 if the mission ended without saying so,
        and NaN if it gave no verdict. A budget has its total, and a plain cost NaN.
        """
        if self.formulas is None:
            return None
        account = np.full((copies, self.constraints), np.nan)
        held = np.reshape(info.get("formulas_held", 0), (-1, 1)) >> np.arange(self.formulas) & 1
        judged = np.reshape(info.get("_is_success", "is_success" in info), (-1, 1))
        judged = judged & ("formulas_held" in info)
        account[:, : self.formulas] = np.where(held, 0, np.where(judged, 1, np.nan))
        if "budget_totals" in info:
            given = np.reshape(info.get("_budget_totals", True), (-1, 1))
            account[:, self.formulas :] = np.where(given, info["budget_totals"], np.nan)
        return account

    def resting_in(self, info: Mapping[str, Any], copies: int = 1) -> np.ndarray:
        """`Arrival.held`, from the info of a last step."""
        resting = np.zeros((copies, self.constraints), bool)
        return resting | info.get("rests_on_held", False)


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
