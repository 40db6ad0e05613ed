"""Bounds and shifts, in steps or in seconds, to whole steps."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic.nodes.durations import PICOSECOND, from_seconds
from stl_gym.logic.syntax import UNBOUNDED
from stl_gym.logic.text.words import NUMBER

SECONDS = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "min": 60.0}
SECONDS |= dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0) | {"h": 3600.0}
INFINITE = ("inf", "infinity", "∞")
_UNIT = re.compile(rf"(?:(?<![\w.]){NUMBER}\s*|[\w)]\s+|\))(?P<unit>(?![eE][-+]?\d)[^\W\d]+)\s*$")
_ROUNDING = 1e-11  # Relative: far above the error of a few float operations, far below a step.
_SAME_PERIOD = 2e-3  # Relative: 0.0333, typed with three digits, is the period of 30 Hz.
_FLOAT32_DIGITS = 6  # Decimals of this many digits survive a float32.
_LONGEST_BOUND = 200  # Characters, so that searching it is quick.

Constant = Callable[[int, int], float]
"""The value of the expression between two positions of the text."""


class TimingError(Exception):
    """A bound is well formed, but gives no window at this sampling period."""


class BoundsError(Exception):
    """A bound is not well formed."""


def period(name: str, value: Any) -> float:
    """A valid time step. One that was stored as a float32 gets its decimal value back."""
    seconds = limits.finite_number(name, value)
    if seconds <= 0:
        raise InputError(f"{name} must be a positive number of seconds, got {value!r}.")
    short = float(f"{seconds:.{_FLOAT32_DIGITS}g}")
    with np.errstate(over="ignore"):
        return short if float(np.float32(short)) == seconds else seconds


def same_period(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_PERIOD)


@dataclass(frozen=True)
class Timing:
    """With `dt`, bare bounds are seconds. Without it they are steps, and units use `env_dt`.

    In `dense` time there is no step, and seconds stay seconds (see `durations`).
    """

    dt: float | None = None
    env_dt: Any = None
    dense: bool = False

    def __post_init__(self) -> None:
        if self.dt is not None:
            object.__setattr__(self, "dt", period("dt", self.dt))

    def window(self, text: str, offset: int, constant: Constant) -> tuple[int, int]:
        """The first and last step inside the bounds `text`, which stands at `offset`."""
        inner = text.strip("{}").strip()
        offset += text.index(inner)
        if relation := re.match("[<>≤≥⩽⩾]=?", inner):
            limit = self._steps(inner[relation.end() :], offset + relation.end(), constant)
            strict = relation[0] in ("<", ">")
            before = relation[0][0] in "<≤⩽"
            low, high = (0.0, limit) if before else (limit, math.inf)
            open_low, open_high = strict and not before, strict and before
        else:
            parts = _parts(inner)
            low, high = (self._steps(inner[a:b], offset + a, constant) for a, b in parts)
            open_low, open_high = inner[0] == "(", inner[-1] == ")"
            if self.dense and 0 < min(low, high) < PICOSECOND <= max(low, high) < math.inf:
                raise TimingError("Where times are uneven, a window cannot mix steps and seconds")
            if low > high:
                first, second = (inner[a:b].strip() for a, b in parts)
                advice = " (give both a unit)" if _unit(second) and not _unit(first) else ""
                raise BoundsError(f"The bounds are reversed: {first} > {second}{advice}")
        if low == math.inf:
            raise BoundsError("The lower bound must be finite")
        in_seconds = self.dense and not any(0 < bound < PICOSECOND for bound in (low, high))
        least = PICOSECOND if in_seconds else 1
        start = math.floor(low) + least if open_low else math.ceil(low)
        if high == math.inf:
            return start, UNBOUNDED
        end = math.ceil(high) - least if open_high else math.floor(high)
        if start > end:
            step = f" (samples are {self.dt:g} s apart)" if self.dt else ""
            raise TimingError(f"The window {inner} holds no sample{step}")
        return start, end

    def shift(self, text: str, offset: int, constant: Constant) -> int:
        """The steps in the `-1` of `x[t-1]`."""
        steps = self._steps(text, offset, constant, signed=True)
        if steps != int(steps):
            raise TimingError(f"The time t{text.strip()} falls between two samples")
        return int(steps)

    def _steps(self, text: str, offset: int, constant: Constant, signed: bool = False) -> float:
        unit = _unit(text)
        amount = constant(offset, offset + len(text.rstrip()) - len(unit))
        if amount < 0 and not signed:
            raise BoundsError(f"Bounds are not negative; got {text.strip()!r}")
        if unit and unit not in SECONDS and unit not in ("step", "steps"):
            raise BoundsError(f"Unknown unit {unit!r}: write s, ms, us, ns, min, h or steps")
        if math.isinf(amount):
            return amount
        counts_steps = unit.startswith("step") or not (unit or self.dt or self.dense)
        if self.dense and not counts_steps:
            return from_seconds(amount * SECONDS[unit or "s"])
        steps = amount if counts_steps else amount * SECONDS[unit or "s"] / self._period()
        limits.enforce("TRACE_SAMPLES", int(min(abs(steps), 2**63)), "a bound in steps")
        if math.isclose(steps, round(steps), rel_tol=_ROUNDING):
            return float(round(steps))
        if counts_steps:
            advice = "" if unit else " (give dt to have them count seconds)"
            raise TimingError(f"Bounds count whole steps; got {text.strip()!r}{advice}")
        return steps

    def _period(self) -> float:
        if self.dt is None and self.env_dt is None:
            raise TimingError(
                "Bounds count steps and take no unit, unless dt gives the seconds in a step"
            )
        return self.dt or period("The environment's dt", self.env_dt)


def _unit(text: str) -> str:
    match = _UNIT.search(text.rstrip()[-_LONGEST_BOUND:])
    return match["unit"] if match else ""


def _parts(bounds: str) -> list[tuple[int, int]]:
    """Where the two bounds stand. STLRom may part them by a space alone."""
    depth, cuts = 0, []
    for position, character in enumerate(bounds[1:-1], 1):
        depth += (character == "(") - (character == ")")
        if character in ",:" and not depth:
            cuts.append(position)
    if len(cuts) == 1:
        parts = [(1, cuts[0]), (cuts[0] + 1, len(bounds) - 1)]
    else:
        parts = [(one.start() + 1, one.end() + 1) for one in re.finditer(r"\S+", bounds[1:-1])]
    if len(cuts) > 1 or len(parts) != 2 or not all(bounds[a:b].strip() for a, b in parts):
        raise BoundsError("Bounds are two numbers, as in [0,5] or [2,inf]")
    return parts
