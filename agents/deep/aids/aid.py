"""The interface of the aids, and the settings that turn them off."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stl_gym.errors import InputError

if TYPE_CHECKING:
    from stl_gym.agents.deep.experience import Moves
    from stl_gym.agents.deep.plain_driver import Driver

LONG_HORIZON, LONG_SIGHT = 150, 100  # Beyond the first, an undiscounted critic no longer converges.

_GUIDANCE = ("plan", "subgoals", "violation_cost", "truncation", "action_repeat")
_FORMER_NAMES = {
    "guide": _GUIDANCE,
    "curriculum": _GUIDANCE,
    "coach": ("imitation",),
    "features": ("normalisation",),
    "rehearse": ("world_model",),
    "relabel": (),
}


@dataclass(frozen=True)
class AidSettings:
    """Which aids may be used, where they fit."""

    plan: bool = True
    imitation: bool = True
    subgoals: bool = True
    violation_cost: bool = True
    truncation: bool = True
    action_repeat: bool = True
    normalisation: bool = True
    world_model: bool = True
    """Whether the default oracle may use it in place of PPO."""

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple[AidSettings, dict[str, Any]]:
        """The settings among an oracle's options, and the other options."""
        names = tuple(field.name for field in dataclasses.fields(cls))
        switches = {"aids": names, **{name: (name,) for name in names}, **_FORMER_NAMES}
        if not isinstance(options.get("aids", True), bool | np.bool_):
            raise InputError(
                f"aids must be True or False, got {options['aids']!r}. To turn off one of "
                f"{', '.join(names)}, pass it as in oracle_options={{'plan': False}}."
            )
        off = [
            name
            for key, on in options.items()
            if key in switches and not on
            for name in switches[key]
        ]
        rest = {key: value for key, value in options.items() if key not in switches}
        return cls(**dict.fromkeys(off, False)), rest


class Aid:
    """Changes how a learner trains, and never how its responses are judged. All is optional."""

    name = ""
    """As reports give it."""
    discounts: tuple[float, float] | None = None
    """The first and the highest. The better the guidance, the less a learner looks ahead."""
    lasting_noise = 0.0
    """The share of the first noise that the learner should keep to the end."""
    rewrites_costs = False

    def attach(self, driver: Driver) -> bool:
        """Meet the learner, and say whether it can use this aid."""
        return True

    def revise(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A round's multipliers. `values` [response, cost] are those of the rounds so far."""
        return multipliers

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        """`progress` is the share of the training that is done after this round."""

    def teach(self, driver: Driver, multipliers: np.ndarray, steps: int) -> bool:
        """Train the learner in place of its own algorithm, and say whether that was done."""
        return False

    def begin_episodes(self, copies: np.ndarray) -> None:
        """Hear which copies start anew."""

    def charge(self, moves: Moves) -> np.ndarray:
        """See one step of every copy, and return the costs to train on."""
        return moves.costs

    def shaping(self, moves: Moves) -> np.ndarray | float:
        """A further cost of any moves, fresh or replayed, at the present multipliers."""
        return 0.0

    def overdue(self) -> np.ndarray | bool:
        """The copies whose episodes should be truncated."""
        return False

    def review(self, values: np.ndarray) -> None:
        """Hear the estimated costs of the round's response."""

    def has_settled(self, progress: float) -> bool:
        """Whether the remaining steps are better spent on weighing the responses."""
        return False

    def state(self) -> Any:
        """What a saved agent keeps."""

    def restore(self, state: Any) -> None:
        """Go on from `state`."""
