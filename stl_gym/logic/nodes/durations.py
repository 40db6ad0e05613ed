"""Bounds in real time, for traces whose samples are unevenly spaced.

A bound is one whole number. Its low bits count samples, as everywhere else, and the bits above them
count picoseconds. So bounds of both kinds add up to a horizon, and nothing is rounded.
"""

from __future__ import annotations

from decimal import Decimal

PICOSECOND = 1 << 40
_DIGITS = 12


def from_seconds(seconds: float) -> int:
    return round(Decimal(f"{seconds:.15g}").scaleb(_DIGITS)) * PICOSECOND


def split(bound: int) -> tuple[int, int]:
    """The picoseconds and the samples.

    >>> split(from_seconds(2e-9) - 1)
    (2000, -1)
    """
    picoseconds = (bound + PICOSECOND // 2) // PICOSECOND
    return picoseconds, bound - picoseconds * PICOSECOND


def text(bound: float) -> str:
    """
    >>> text(3), text(from_seconds(1.5))
    ('3', '1.5s')
    """
    if isinstance(bound, float) or not (picoseconds := split(bound)[0]):
        return str(bound)
    return f"{picoseconds / 10**_DIGITS:.15g}s"
