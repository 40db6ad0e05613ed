"""What every environment with a mission has in common."""

from __future__ import annotations

import contextlib
import operator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import error, spaces

from stl_gym.envs.core import known_steps
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.step_meter import StepMeter, ambient_meter
from stl_gym.envs.observation.layout import Layout
from stl_gym.errors import InputError, NoModelError, STLGymError
from stl_gym.logic.budgets import with_spending
from stl_gym.logic.mission import Mission
from stl_gym.logic.syntax import Formula

if TYPE_CHECKING:
    from stl_gym.envs.core.task import Task

RESERVED_KEYS = frozenset(["is_success", "formulas_held", "budget_totals"])
"""An inner environment's values of these would be taken for the mission's own."""


class ResetNeeded(STLGymError, error.ResetNeeded):
    """`step` was called with no episode running."""

    def __init__(
        self, message: str = "No episode is running: it has ended, or has not begun. Call reset()."
    ) -> None:
        super().__init__(message)


def action_index(action: Any, space: spaces.Discrete) -> int:
    """The position of a valid action in its space."""
    try:
        index = operator.index(action) - int(space.start)
    except TypeError:
        index = -1
    if not 0 <= index < int(space.n):
        raise invalid_action(action, space)
    return index


def invalid_action(action: Any, space: spaces.Discrete) -> InputError:
    first, last = space.start, space.start + space.n - 1
    return InputError(f"Invalid action {action!r}: actions are the integers {first} to {last}.")


def keep_inner_keys(inner: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Both dictionaries in one. An inner key that we use too gets the prefix `inner_`."""
    if own.keys().isdisjoint(inner) and RESERVED_KEYS.isdisjoint(inner):
        return {**own, **inner}
    info = dict(own)
    for key, value in inner.items():
        while key in info or key in RESERVED_KEYS:
            key = f"inner_{key}"
        info[key] = value
    return info


def draw(generator: np.random.Generator, chances: np.ndarray, count: int) -> np.ndarray:
    """Sample positions. A sure thing takes no random number."""
    possible = np.flatnonzero(chances)
    if len(possible) == 1:
        return np.full(count, possible[0])
    return generator.choice(possible, count, p=chances[possible] / chances.sum())


class HasMission:
    """The public attributes of an environment with a mission, single or vector."""

    mission: Mission
    layout: Layout
    task: Task | None = None
    """A description from which the environment can be built again, if there is one."""
    meter: StepMeter | None = None
    """Counts each step, if a harness has given one."""
    stationary: bool | None = None
    """Whether the inner dynamics are Markov and the same at all times. None if unknown."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        env = super().__new__(cls)
        env.meter = ambient_meter()
        return env

    @property
    def horizon(self) -> int:
        return self.mission.horizon

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.mission.monitor.formulas

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.mission.thresholds

    @property
    def budgets(self) -> dict[str, float]:
        return dict(self.mission.budgets.limits)

    @property
    def cost_limits(self) -> tuple[float, ...]:
        return self.mission.cost_limits

    @property
    def observation_names(self) -> tuple[str, ...]:
        """A name for each entry of the observation."""
        return self.layout.names

    def charge_budgets(self, info: dict[str, Any], spent: np.ndarray | None) -> None:
        """Add what a step has spent to its info. None stands for a reset, which spends nothing."""
        if spent is None:
            spent = self._budget_totals = np.zeros(len(self.mission.budgets))
        self._budget_totals = self._budget_totals + spent
        with_spending(info, spent, self._budget_totals)

    def finite_model(self) -> FiniteModel:
        """The inner dynamics, for exact methods and simulators. Learners never call this."""
        raise NotImplementedError

    def follows_table(self) -> bool:
        """Whether its code alone shows that `step` follows `finite_model`, if it has one."""
        wrapped = getattr(
            self, "wrapped", None
        )  # A task's environment may keep its mission inside.
        inside = not isinstance(wrapped, HasMission) or wrapped.follows_table()
        return inside and not known_steps.unknown_step(self)

    def cost_ranges(self) -> list[tuple[float, float] | None]:
        """For each constraint after the formulas, what an episode's total lies within, if known."""
        if len(self.cost_limits) > self.mission.count and self.follows_table():
            with contextlib.suppress(NoModelError, NotImplementedError):
                return [*self.finite_model().total_ranges(self.mission)]
        ranges = self.mission.budgets.ranges(self.horizon)
        return ranges or [None] * (len(self.cost_limits) - self.mission.count)
