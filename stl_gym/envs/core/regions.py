"""Boxes and balls over any signals, as a task file writes them and as formulas read them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from stl_gym import limits
from stl_gym.envs.core.shapes import Range, positive, read_range, require_keys
from stl_gym.errors import InputError
from stl_gym.logic.parser import is_name

_BALL_KEYS = ("centre", "center", "radius", "signals")


class Region(NamedTuple):
    """A box, or with a `radius` the ball inside it. Signals that it does not name are free."""

    ranges: dict[str, Range]
    centre: tuple[float, ...] = ()
    radius: float | None = None

    def condition(self) -> str:
        """Comparisons whose margin is a distance."""
        if self.radius is None:
            sides = self.ranges.items()
            return " and ".join(f"{n} >= {low} and {n} <= {high}" for n, (low, high) in sides)
        squares = (f"({name} - {at})^2" for name, at in zip(self.ranges, self.centre, strict=True))
        return f"sqrt({' + '.join(squares)}) <= {self.radius}"


def read_region(what: str, table: Any) -> Region:
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f"{what} must be a box, such as {{ x = [7, 9], z = [0, 2] }}, or a ball, such as "
            f"{{ centre = [5, 5, 1], radius = 1 }}; got {table!r}."
        )
    if table.keys() & {"centre", "center"} or isinstance(table.get("radius"), int | float):
        return _ball(what, table)
    return Region({_signal(what, key): read_range(f"{what}.{key}", table[key]) for key in table})


def _ball(what: str, table: Mapping[str, Any]) -> Region:
    require_keys(what, table, _BALL_KEYS)
    given = table.get("centre", table.get("center"))
    if not isinstance(given, list | tuple) or not given or "radius" not in table:
        raise InputError(f"{what} needs a centre, which is a list of numbers, and a radius.")
    centre = tuple(limits.finite_number(f"Each entry of {what}.centre", at) for at in given)
    names = table.get("signals", ["x", "y", "z"][: len(centre)])
    names = [_signal(what, name) for name in names] if isinstance(names, list | tuple) else []
    if not len(names) == len(set(names)) == len(centre):
        raise InputError(f"{what}.signals must name another signal for each entry of the centre.")
    radius = positive(f"{what}.radius", table["radius"])
    ranges = {name: (at - radius, at + radius) for name, at in zip(names, centre, strict=True)}
    return Region(ranges, centre, radius)


def _signal(what: str, name: Any) -> str:
    if not isinstance(name, str) or not is_name(name):
        raise InputError(f"{what} reads {name!r}, which cannot name a signal.")
    return name
