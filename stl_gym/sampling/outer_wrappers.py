"""What the wrappers around a mission do to it, by their kind or as seen in a few steps."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.likeness import same_values
from stl_gym.errors import InputError
from stl_gym.policies.actions import mask_holder, random_action

STEPS, OBSERVATIONS, ACTIONS = "steps", "observations", "actions"
Meddling = dict[str, str]
"""For each of those three that a wrapper changes, the wrapper's name."""

_REPEATING = ("AtariPreprocessing", "MaxAndSkipEnv", "MaxAndSkipObservation", "RepeatAction")
_CONVERTING = ("ArrayConversion", "JaxToTorch", "NumpyToTorch")


class MeddlingError(InputError):
    """The observations' clock does not count the steps, so the mission must be hidden."""


def by_kind(above: Sequence[Any]) -> Meddling:
    found = {}
    for layer in reversed(above):
        name = type(layer).__name__
        if _is_one_of(layer, _REPEATING):
            found[STEPS] = name
        elif isinstance(layer, gym.ObservationWrapper | gym.vector.VectorObservationWrapper):
            found[OBSERVATIONS] = name
        elif isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper):
            found[ACTIONS] = name
        elif layer.observation_space != layer.env.observation_space:
            found[OBSERVATIONS] = name
    return found


def require_usable(layers: Sequence[Any], holder: Any) -> None:
    """Refuse the stock wrappers through which nothing can be claimed."""
    for layer in layers:
        name = type(layer).__name__
        if layer is holder:
            break
        if _is_one_of(layer, _CONVERTING) and getattr(layer, "_target_xp", None) is not None:
            if layer._target_xp.__name__.rpartition(".")[2] != "numpy":
                raise InputError(f"{name} gives no NumPy arrays. Pass the environment inside it.")
        elif name == "DictInfoToList":
            raise InputError(f"{name} hides the vector's info. Pass the environment inside it.")
    if holder and len(holder.cost_limits) == holder.mission.count + len(holder.budgets):
        return  # A mission keeps its own account.
    for layer in layers:
        if layer is holder or not wrapper_chain.is_stock(layer):
            break  # This may be where the costs come from.
        if _is_one_of(layer, _REPEATING):
            raise InputError(
                f"{type(layer).__name__} keeps only the last info of the steps that it repeats, "
                "and so loses costs. Make the cost a budget of an STLWrapper inside it."
            )


def _is_one_of(layer: Any, names: Sequence[str]) -> bool:
    return any(kind.__name__ in names for kind in type(layer).__mro__)


def by_watching(
    env: Any, holder: Any, steps: int, seed: int, spend: Callable[[int], None]
) -> set[str]:
    """Play at random, and compare what passes the mission with what passes the outermost layer."""
    calls: list[tuple[Any, Any]] = []
    own_step, patched = holder.step, "step" in vars(holder)

    def step(action: Any) -> Any:
        result = own_step(action)
        calls.append(copy.deepcopy((action, result[0])))
        return result

    space, masked = copy.deepcopy(env.action_space), mask_holder(env)
    space.seed(seed)
    found, over = set(), True
    holder.step = step
    try:
        for number in range(steps):
            calls.clear()
            if over:
                env.reset(seed=seed + number)
            action = random_action(space, masked)
            spend(1)
            observation, _, terminated, truncated, info = env.step(copy.deepcopy(action))
            over = terminated or truncated
            if len(calls) != 1:
                return {STEPS}
            if not same_values(calls[0][0], action):
                found.add(ACTIONS)
            signals_lost = holder.mission.count and "signals" not in info
            if signals_lost or not same_values(calls[0][1], observation):
                found.add(OBSERVATIONS)
    finally:
        if patched:
            holder.step = own_step
        else:
            del holder.step
    return found
