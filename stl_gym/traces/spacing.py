"""Whether a log's times are evenly spaced: then it has a period, and else a timeline."""

from __future__ import annotations

import math

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic.dense import Timeline

_ROUNDED = 0.05  # Of a step: lets times be rounded, as 0.017, 0.033, 0.050 are.
_DRIFT = 1e-3  # Of a step: lets times be sums of floats.
_FLOAT32_ERROR = 1e-7  # Relative. Many recorders keep their times so.
_SIMPLE_DIGITS = 3
_LAST_ROWS = 200  # They have the fewest decimals.
_MOST_TICKS = 1e18  # Sums of two must fit in an int64.


class Spacing:
    """Of finite times that never fall.

    Attributes:
        first, offsets: the first time, and each time less that one, in the column's unit.
    """

    def __init__(self, times: np.ndarray) -> None:
        self.first = float(times[0])
        largest = np.abs(times[[0, -1]]).max()
        self._precision = float(np.spacing(largest)) if times.dtype.kind == "f" else 0.0
        self.offsets = np.subtract(times, times[0], dtype=float if self._precision else None)
        self.offsets = self.offsets.astype(float, copy=False)
        self._span = float(self.offsets[-1])
        if not math.isfinite(self._span):
            raise InputError("The times are too far apart.")

    @property
    def mean_gap(self) -> float:
        return self._span / max(len(self.offsets) - 1, 1)

    def period(self, unit: float, roughly: bool = False) -> float | None:
        """The seconds in a step, if only rounding keeps the times off an even grid."""
        step = self.mean_gap
        if step <= 0 or (error := self._spread(step)[0]) > _ROUNDED * step:
            return None
        doubt = 2 * (error + self._precision) / (len(self.offsets) - 1) + _FLOAT32_ERROR * step
        period, digits = _simplest(step * unit, doubt * unit)
        noise = max(_DRIFT * step, 2 * _FLOAT32_ERROR * self._span, 2 * self._precision)
        if roughly or error <= noise:
            return period
        is_rounded = self._spread(period / unit)[1] < 0.99 * self._last_digit()
        return period if digits <= _SIMPLE_DIGITS and is_rounded else None

    def _spread(self, step: float) -> tuple[float, float]:
        """The largest distance from a grid, and the range of the distances."""
        errors = np.arange(len(self.offsets), dtype=float)
        errors *= step
        errors -= self.offsets
        low, high = float(errors.min()), float(errors.max())
        return max(-low, high), high - low

    def _last_digit(self) -> float:
        last = self.offsets[-_LAST_ROWS:]
        for power in range(math.ceil(math.log10(self.mean_gap)), -16, -1):
            digit = 10.0**power
            if np.abs(last - np.round(last / digit) * digit).max() <= max(
                2 * self._precision, 1e-3 * digit
            ):
                return digit
        return 0.0

    def timeline(self, unit: float) -> Timeline:
        """Rows that share a time each get a tick of their own, so that none goes unseen."""
        picoseconds = unit * 1e12
        tick = _power_of_ten(max(self._span * picoseconds / _MOST_TICKS, 10))
        # Digits that are only the floats' noise would put a sample just outside a window.
        noise = max(2 * self._precision, 1e-11 * self._span) * picoseconds
        gaps = np.diff(self.offsets)
        least = float(gaps.min(where=gaps > 0, initial=np.inf)) * picoseconds
        del gaps
        resolution = _power_of_ten(max(min(noise, least / 10), tick))
        ticks = np.rint(self.offsets * (picoseconds / resolution)).astype(np.int64)
        ticks *= resolution // tick
        if (ticks[1:] == ticks[:-1]).any():
            _part(ticks)
        return Timeline(ticks, tick)


def _part(ticks: np.ndarray) -> None:
    """Move repeated ticks apart. The last row of a time stays on it, but for the first time."""
    rows, at_zero = np.arange(len(ticks)), int(np.searchsorted(ticks, 0, "right"))
    ticks -= rows
    ticks[:] = np.minimum.accumulate(ticks[::-1])[::-1]
    if at_zero < len(ticks) and ticks[at_zero] < 0:
        raise InputError("The times are too close together to tell apart. Give dt (--dt).")
    ticks[:at_zero] = 0
    ticks += rows


def _power_of_ten(least: float) -> int:
    return 10 ** math.ceil(math.log10(least) - 1e-9)


def _simplest(step: float, doubt: float) -> tuple[float, int]:
    """The period or the rate with the fewest digits, such as 0.1 s or 30 Hz, that fits."""
    for digits in range(1, 12):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate - step) <= doubt:
                return candidate, digits
    return step, 12
