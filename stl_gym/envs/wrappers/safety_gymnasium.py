"""Adapters to and from Safety-Gymnasium's step, which returns the cost as a sixth value."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from stl_gym.errors import InputError


class _Adapter(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)


class ToSafetyGymnasium(_Adapter):
    """`step` returns (observation, reward, cost, terminated, truncated, info)."""

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise InputError("The environment's info has no 'cost'.")
        return observation, reward, info["cost"], terminated, truncated, info


class FromSafetyGymnasium(_Adapter):
    """Gives a six-value environment Gymnasium's step, with the cost in `info["cost"]`."""

    def step(self, action: Any) -> Any:
        values: Any = self.env.step(action)
        if len(values) != 6:
            raise InputError(f"Expected a step with six values, got {len(values)}.")
        observation, reward, cost, terminated, truncated, info = values
        return observation, reward, terminated, truncated, {**info, "cost": float(cost)}
