"""Boxes and balls over any signals, as a task file writes them and as formulas read them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from stl_gym import limits
from stl_gym.envs.core.shapes import positive, read_range, require_keys
from stl_gym.errors import InputError
from stl_gym.logic.parser import is_name

_BALL_KEYS = ("centre", "center", "radius", "signals")


def region_condition(what: str, table: Any) -> str:
    """Comparisons whose margin is a distance."""
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f"{what} must be a box, such as {{ x = [7, 9], z = [0, 2] }}, or a ball, such as "
            f"{{ centre = [5, 5, 1], radius = 1 }}; got {table!r}."
        )
    if table.keys() & {"centre", "center"} or isinstance(table.get("radius"), int | float):
        return _ball(what, table)
    sides = [(_signal(what, key), *read_range(f"{what}.{key}", table[key])) for key in table]
    return " and ".join(f"{name} >= {low} and {name} <= {high}" for name, low, high in sides)


def _ball(what: str, table: Mapping[str, Any]) -> str:
    require_keys(what, table, _BALL_KEYS)
    centre = table.get("centre", table.get("center"))
    if not isinstance(centre, list | tuple) or not centre or "radius" not in table:
        raise InputError(f"{what} needs a centre, which is a list of numbers, and a radius.")
    names = table.get("signals", ["x", "y", "z"][: len(centre)])
    if not isinstance(names, list | tuple) or len(names) != len(centre):
        raise InputError(f"{what}.signals must name a signal for each entry of the centre.")
    squares = (
        f"({_signal(what, name)} - {limits.finite_number(f'Each entry of {what}.centre', at)})^2"
        for name, at in zip(names, centre, strict=True)
    )
    return f"sqrt({' + '.join(squares)}) <= {positive(f'{what}.radius', table['radius'])}"


def _signal(what: str, name: Any) -> str:
    if not isinstance(name, str) or not is_name(name):
        raise InputError(f"{what} reads {name!r}, which cannot name a signal.")
    return name
