"""Episode boundaries in other people's vector environments."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.likeness import same_values
from stl_gym.envs.core.mission_env import HasMission
from stl_gym.envs.observation.spaces import overwrite, select, stack
from stl_gym.errors import InputError

FINAL_KEYS = ("final_obs", "_final_obs", "final_info", "_final_info")


def mode_of(envs: Any) -> AutoresetMode:
    usual = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", usual))


def before_reset(observations: Any, info: dict[str, Any], done: np.ndarray) -> tuple[Any, Any]:
    """What the step itself led to, where a same-step reset has replaced it."""
    if "final_obs" not in info or not done.any():
        return observations, info
    last = stack(list(info["final_obs"][done]))
    usual = {key: value for key, value in info.items() if key not in FINAL_KEYS}
    return overwrite(observations, done, last), merge_infos(usual, info.get("final_info", {}), done)


def merge_infos(old: dict[str, Any], new: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """A vector info with `new` for the copies in `mask`, and `old` for the others."""
    merged: dict[str, Any] = {}
    for key in {**old, **new}:
        first, second = old.get(key), new.get(key)
        given: Any = first if second is None else second
        if isinstance(first, dict) or isinstance(second, dict):
            merged[key] = merge_infos(first or {}, second or {}, mask)
        elif np.shape(given)[:1] != mask.shape:
            merged[key] = given  # It speaks of no single copy.
        else:
            blank = np.full_like(given, None if np.asarray(given).dtype == object else 0)
            chosen = mask.reshape(-1, *[1] * (blank.ndim - 1))
            merged[key] = np.where(chosen, *(blank if v is None else v for v in (second, first)))
    return merged


class Resetter:
    """Steps a vector environment, and resets some of its copies while the others go on."""

    def __init__(self, envs: Any) -> None:
        self._envs, inner = envs, envs.unwrapped
        ours = any(isinstance(layer, HasMission) for layer in wrapper_chain.layers(envs))
        self._trusted = ours or isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        # Gymnasium's only NumPy vector environment takes no mask, but shows its state.
        kinds = [kind.__name__ for kind in type(inner).__mro__]
        self._cartpoles: Any = inner if "CartPoleVectorEnv" in kinds and not ours else None
        self._shown: Any = None

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        result: tuple[Any, Any, Any, Any, dict[str, Any]] = self._envs.step(actions)
        self._note(result[0], result[4])
        return result

    def reset(
        self, mask: np.ndarray, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if mask.all():
            observations, info = self._envs.reset(seed=seed, options=options or None)
        elif self._cartpoles is not None:
            observations, info = self._reset_cartpoles(mask, seed, options)
        else:
            options = {**(options or {}), "reset_mask": mask.copy()}
            observations, info = self._envs.reset(seed=seed, options=options)
            if not self._trusted:
                self._require_unmoved(observations, ~mask)
        self._note(observations, info)
        return observations, info

    def end_soon(self, over: np.ndarray, ending: np.ndarray) -> np.ndarray:
        """The copies that the next step resets: those `ending`, or all `over` if it can be told."""
        if self._cartpoles is not self._envs:
            return ending
        self._envs.prev_done = over.copy()
        return over

    def _note(self, observations: Any, info: Any) -> None:
        if not isinstance(info, dict):
            raise InputError("A vector environment's info must be a dictionary of arrays.")
        checked = not self._trusted and self._cartpoles is None
        self._shown = copy.deepcopy(observations) if checked else observations

    def _require_unmoved(self, observations: Any, others: np.ndarray) -> None:
        if not same_values(select(observations, others), select(self._shown, others)):
            raise InputError(
                f"{type(self._envs.unwrapped).__name__} ignores options['reset_mask'], so one copy "
                "cannot start a new episode while others go on. Give it a time limit equal to the "
                "mission's horizon, or use gym.make_vec(..., vectorization_mode='sync')."
            )

    def _reset_cartpoles(self, mask: np.ndarray, seed: Any, options: Any) -> tuple[Any, Any]:
        poles = self._cartpoles
        before = {name: getattr(poles, name) for name in ("state", "steps", "prev_done")}
        fresh, info = self._envs.reset(seed=seed, options=options or None)
        for name, old in before.items():
            setattr(poles, name, np.where(mask, getattr(poles, name), old))
        return overwrite(self._shown, mask, select(fresh, mask)), info
