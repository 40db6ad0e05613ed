"""Actions that an environment accepts: within their space, and allowed by its masks."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.observation.spaces import Columns
from stl_gym.errors import InputError

_ROUNDING = 1e-6  # Relative to a bound of a Box, which may be float32.


def require_within(space: spaces.Space[Any], actions: np.ndarray) -> None:
    """Refuse a batch with an action that is not in `space`."""
    actions = np.asarray(actions)
    if actions.shape[1:] != space.shape or actions.dtype.kind not in "biuf":
        raise InputError(f"The policy chose {actions[0]!r}, which is no action of {space}.")
    if isinstance(space, spaces.Box):
        slack = _ROUNDING * (1 + np.abs(actions))
        legal = (actions + slack >= space.low) & (actions - slack <= space.high)
    else:
        positions = actions - getattr(space, "start", 0)
        legal = (positions >= 0) & (positions < _counts(space))
        if actions.dtype.kind == "f":
            legal &= actions == actions.round()
    if not legal.all():
        wrong = actions[~legal.reshape(len(actions), -1).all(axis=1)][0]
        raise InputError(f"The policy chose the action {wrong}, which is not in {space}.")


def _counts(space: Any) -> Any:
    if isinstance(space, spaces.MultiBinary):
        return np.full(space.shape, 2)
    return space.n if isinstance(space, spaces.Discrete) else space.nvec


def mask_width(space: spaces.Space[Any]) -> int:
    """As in sb3-contrib, a mask lists the choices of each of an action's entries in turn."""
    discrete = isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)
    return int(np.sum(_counts(space))) if discrete else 0


def mask_holder(env: Any) -> Any:
    """The layer with `action_masks()` for the actions that `env` takes, or None."""
    for layer in wrapper_chain.every_layer(env):
        if layer.action_space != env.action_space:
            break
        if callable(getattr(layer, "action_masks", None)):
            return layer
    return None


def as_masks(space: spaces.Space[Any], masks: Any, count: int) -> np.ndarray:
    """[count, choice], from what `action_masks()` gave."""
    try:
        return np.asarray(masks, bool).reshape(count, mask_width(space))
    except ValueError:
        raise InputError(
            f"action_masks() must give {mask_width(space)} Booleans for {space}, got {masks!r}."
        ) from None


def allowed(space: spaces.Space[Any], actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The actions, with each masked choice replaced by the next one that is allowed.

    Learning and deployment share this rule, so a learner that knows nothing of masks needs none.
    """
    start = np.ravel(getattr(space, "start", 0))
    positions = np.reshape(actions, (len(masks), -1)).astype(np.int64) - start
    first = 0
    for entry, count in enumerate(np.ravel(_counts(space)).tolist()):
        order = (positions[:, entry, None] + np.arange(count)) % count
        skipped = np.take_along_axis(masks, first + order, axis=1).argmax(axis=1)
        positions[:, entry], first = (positions[:, entry] + skipped) % count, first + count
    return (positions + start).reshape(np.shape(actions)).astype(space.dtype)


def random_action(space: spaces.Space[Any], holder: Any) -> Any:
    """A sample of the space that the masks of `holder`, if there is one, allow."""
    action = space.sample()
    if holder is None or not mask_width(space):
        return action
    return allowed(space, np.array([action]), as_masks(space, holder.action_masks(), 1))[0]


class NestedActions:
    """An action space that learners do not take, such as a Dict, as one that they do: `flat`.

    That is a MultiDiscrete if all parts are discrete, and else a Box, rounded where needed.
    """

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, self._columns = space, Columns(space)
        sizes = self._columns.sizes
        self._low, self._high = np.zeros(len(sizes)), sizes - 1.0
        self._whole = sizes > 0
        for leaf in self._columns.leaves:
            if isinstance(box := leaf.space, spaces.Box):
                self._low[leaf.columns], self._high[leaf.columns] = (
                    box.low.ravel(),
                    box.high.ravel(),
                )
                self._whole[leaf.columns] = np.dtype(box.dtype).kind != "f"
        edges = self._low - self._whole / 2, self._high + self._whole / 2
        self.flat: spaces.Space[Any] = (
            spaces.MultiDiscrete(sizes)
            if self._columns.finite
            else spaces.Box(edges[0].astype(np.float32), edges[1].astype(np.float32))
        )

    @classmethod
    def if_needed(cls, space: spaces.Space[Any]) -> NestedActions | None:
        if isinstance(space, spaces.Box):
            usual = np.dtype(space.dtype).kind == "f"
        else:
            usual = mask_width(space) > 0 and len(space.shape or ()) <= 1
        return None if usual else cls(space)

    def nested(self, actions: np.ndarray) -> Any:
        """A batch of the environment's own actions."""
        rows = np.where(self._whole, np.round(actions), actions).clip(self._low, self._high)
        parts = (
            (rows[:, leaf.columns] + leaf.start)
            .reshape(-1, *(leaf.space.shape or ()))
            .astype(leaf.space.dtype)
            for leaf in self._columns.leaves
        )

        def built(space: spaces.Space[Any]) -> Any:
            if isinstance(space, spaces.Dict):
                return {key: built(part) for key, part in space.items()}
            return tuple(map(built, space)) if isinstance(space, spaces.Tuple) else next(parts)

        return built(self.space)

    def flattened(self, action: Any) -> np.ndarray:
        """One of the environment's own actions, as one of `flat`."""
        try:
            row: np.ndarray = self._columns.rows(action)[0]
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"The policy chose {action!r}, which is no action of {self.space}."
            ) from None
        return row
