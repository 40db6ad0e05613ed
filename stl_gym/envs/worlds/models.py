"""The robots that a task file's `[robot]` can name, and their settings."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from stl_gym import limits
from stl_gym.envs.core.shapes import positive, require_keys
from stl_gym.envs.worlds.aircraft import Drone, Quadrotor
from stl_gym.envs.worlds.robot import Robot
from stl_gym.envs.worlds.zones import Zones
from stl_gym.errors import InputError, choices

MODELS: dict[str, Any] = {"drone": Drone, "quadrotor": Quadrotor, "zones": Zones}
_MAY_BE_ZERO = ("noise", "spread", "drag", "spin_drag")
_LONGEST_STEP = 10.0  # Seconds. The work of one step grows with its length.


def read_robot(table: Mapping[str, Any], dt: float | None = None) -> Robot:
    """`dt` is the task's, and the default time step."""
    name = table.get("model")
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"Unknown robot.model {name!r}. {choices(str(name), MODELS)}")
    defaults = dataclasses.asdict(MODELS[name]())
    require_keys(f"[robot] of the model {name}", table, ["model", *defaults])
    given = {key: _setting(key, table[key], defaults[key]) for key in defaults if key in table}
    if dt is not None and given.setdefault("time_step", dt) != dt:
        raise InputError(f"dt is {dt}, but robot.time_step is {given['time_step']}.")
    if given.get("time_step", 0) > _LONGEST_STEP:
        raise InputError(f"robot.time_step must be at most {_LONGEST_STEP:g} seconds.")
    return MODELS[name](**given)


def _setting(key: str, value: Any, default: Any) -> Any:
    what = f"robot.{key}"
    if isinstance(default, tuple):
        if not isinstance(value, list | tuple) or len(value) != len(default):
            raise InputError(f"{what} must be a list of {len(default)} numbers, got {value!r}.")
        return tuple(_setting(key, part, 0.0) for part in value)
    number = limits.finite_number(what, value)
    if key in _MAY_BE_ZERO and number < 0:
        raise InputError(f"{what} must not be negative, got {value!r}.")
    return number if key in (*_MAY_BE_ZERO, "start") else positive(what, value)
