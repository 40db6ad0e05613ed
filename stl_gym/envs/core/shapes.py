"""Boxes and discs in the plane, as a task file writes them and as formulas read them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from stl_gym import limits
from stl_gym.errors import InputError, choices

Range = tuple[float, float]


class Box(NamedTuple):
    """A side that is None has no bounds."""

    x: Range | None
    y: Range | None

    def condition(self) -> str:
        sides = zip("xy", self, strict=True)
        return " and ".join(f"{n} >= {ends[0]} and {n} <= {ends[1]}" for n, ends in sides if ends)


class Disc(NamedTuple):
    centre: tuple[float, float]
    radius: float

    def condition(self) -> str:
        """With the root taken, the margin is a distance, as a box's is."""
        x, y = self.centre
        return f"sqrt((x - {x})^2 + (y - {y})^2) <= {self.radius}"


def read_shape(what: str, table: Any) -> Box | Disc:
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f"{what} must be a box, such as {{ x = [7, 9], y = [7, 9] }}, or a disc, such as "
            f"{{ centre = [5, 5], radius = 1 }}; got {table!r}."
        )
    keys = {"centre" if key == "center" else key: value for key, value in table.items()}
    require_keys(what, keys, ("x", "y", "centre", "radius"))
    if keys.keys() <= {"x", "y"}:
        return Box(*(read_range(f"{what}.{n}", keys[n]) if n in keys else None for n in "xy"))
    if keys.keys() != {"centre", "radius"} or len(table) != 2:
        raise InputError(f"{what} needs x and y for a box, or centre and radius for a disc.")
    radius = positive(f"{what}.radius", keys["radius"])
    return Disc(read_pair(f"{what}.centre", keys["centre"]), radius)


def require_keys(what: str, table: Mapping[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"{what} has the unknown key {key!r}. {choices(str(key), known)}")


def read_pair(what: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{what} must be a list of two numbers, got {value!r}.")
    first, second = (limits.finite_number(f"Each entry of {what}", part) for part in value)
    return first, second


def read_range(what: str, value: Any) -> Range:
    low, high = read_pair(what, value)
    if low >= high:
        raise InputError(f"{what} must run from a lower number to a higher one, got {value!r}.")
    return low, high


def positive(what: str, value: Any) -> float:
    if limits.finite_number(what, value) <= 0:
        raise InputError(f"{what} must be above 0, got {value!r}.")
    return float(value)
