"""Episode boundaries in other people's vector environments."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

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
    merged = {}
    for key in {**old, **new}:
        first, second = old.get(key), new.get(key)
        if isinstance(first, dict) or isinstance(second, dict):
            merged[key] = merge_infos(first or {}, second or {}, mask)
        elif np.shape(given := first if second is None else second)[:1] != mask.shape:
            merged[key] = given  # It speaks of no single copy.
        else:
            blank = np.full_like(given, None if np.asarray(given).dtype == object else 0)
            chosen = mask.reshape(-1, *[1] * (blank.ndim - 1))
            merged[key] = np.where(chosen, *(blank if v is None else v for v in (second, first)))
    return merged


def reset_some(
    envs: Any, mask: np.ndarray, observations: Any, seed: Any = None, options: Any = None
) -> tuple[Any, dict[str, Any]]:
    """Reset the copies in `mask`. The others must go on showing `observations`."""
    result: tuple[Any, dict[str, Any]]
    if mask.all():
        result = envs.reset(seed=seed, options=options or None)
        return result
    if _is_cartpole(envs.unwrapped) and not hasattr(envs, "mission"):
        return _reset_some_cartpoles(envs, mask, observations, seed, options)
    result = envs.reset(seed=seed, options={**(options or {}), "reset_mask": mask.copy()})
    if honours_masks(envs) or same_values(select(result[0], ~mask), select(observations, ~mask)):
        return result
    raise InputError(
        f"{type(envs.unwrapped).__name__} ignores options['reset_mask'], so one copy cannot start "
        "a new episode while others go on. Give it a time limit equal to the mission's horizon, "
        "or use gym.make_vec(..., vectorization_mode='sync')."
    )


def end_episodes(envs: Any, mask: np.ndarray) -> bool:
    """Have the next step reset these copies, if the environment can be told so."""
    if not _is_cartpole(envs):
        return False
    envs.prev_done = envs.prev_done | mask
    return True


def honours_masks(envs: Any) -> bool:
    """Whether the environment is known to reset only the copies in `reset_mask`."""
    return isinstance(
        envs.unwrapped, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv | HasMission
    )


def _is_cartpole(envs: Any) -> bool:
    """Gymnasium's only NumPy vector environment takes no mask, but shows its state."""
    return any(kind.__name__ == "CartPoleVectorEnv" for kind in type(envs).__mro__)


def _reset_some_cartpoles(
    envs: Any, mask: np.ndarray, observations: Any, seed: Any, options: Any
) -> tuple[Any, dict[str, Any]]:
    poles = envs.unwrapped
    before = {name: getattr(poles, name) for name in ("state", "steps", "prev_done")}
    fresh, info = envs.reset(seed=seed, options=options or None)
    for name, old in before.items():
        setattr(poles, name, np.where(mask, getattr(poles, name), old))
    return overwrite(observations, mask, select(fresh, mask)), info
