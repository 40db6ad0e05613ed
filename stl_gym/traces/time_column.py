"""The column of times in a trace, and the sampling period that it shows."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic.text.timing import SECONDS
from stl_gym.traces.table_head import split_unit

_NAMES = ["time", "timestamp", "time_stamp", "datetime", "elapsed", "elapsed_time", "sim_time"]
_NAMES += ["seconds", "t"]
_JITTER = 0.05  # Of a step: lets times be rounded, as 0.017, 0.033, 0.050 are.
_FLOAT32_ERROR = 1e-7  # Relative. Many recorders keep their times so.


def find_time(names: Sequence[str]) -> int | None:
    """The position of the column of times. `T` is rather a temperature."""
    bare = [_name_and_unit(name)[0] for name in names]
    bare = [name if name == "T" else name.lower() for name in bare]
    return next((bare.index(name) for name in _NAMES if name in bare), None)


def _name_and_unit(header: str) -> tuple[str, str]:
    name, unit = split_unit(header)
    words = re.split(r"[\s_/]+", name.strip())
    if not unit and len(words) > 1 and words[-1].lower() in SECONDS:
        unit = words.pop()
    return "_".join(words), unit.lower()


def unit_seconds(header: str) -> float:
    """The seconds in one unit of a time column such as `time (ms)` or `time_ms`."""
    unit = _name_and_unit(header)[1]
    if unit and unit not in SECONDS and unit not in ("utc", "step", "steps"):
        raise InputError(f"The time column {header!r} has an unknown unit. Give the step as dt.")
    return SECONDS.get(unit, 1.0)


def sampling_period(header: str, times: np.ndarray) -> float | None:
    """The seconds from one sample to the next, if there are two. They must be evenly spaced."""
    unit = unit_seconds(header)
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times))) + 1
        raise InputError(f"The time column {header!r} has no time in sample {row:,}.")
    if len(times) < 2:
        return None
    with np.errstate(all="ignore"):
        step = float(times[-1] - times[0]) / (len(times) - 1)
        errors = np.linspace(times[0], times[-1], len(times))
        errors -= times
        error = float(np.abs(errors, out=errors).max())
    if not (0 < step < np.inf and error <= _JITTER * step):
        raise _uneven(header, times)
    doubt = 2 * (error + float(np.spacing(abs(times).max()))) / (len(times) - 1)
    return _simplest(step * unit, (doubt + _FLOAT32_ERROR * step) * unit)


def _simplest(step: float, doubt: float) -> float:
    """The period or the rate with the fewest digits, such as 0.1 s or 30 Hz, that fits."""
    for digits in range(1, 12):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate - step) <= doubt:
                return candidate
    return step


def _uneven(header: str, times: np.ndarray) -> InputError:
    with np.errstate(all="ignore"):
        gaps = np.diff(times)
        usual = float(np.quantile(gaps, 0.5, method="lower"))
        backward = gaps <= 0
        i = int(np.argmax(backward if backward.any() else np.abs(gaps - usual)))
    fault = "do not increase" if backward.any() else "are uneven"
    others = "" if backward.any() else f", where others are {usual:.10g} apart"
    return InputError(
        f"The times in the column {header!r} {fault}: sample {i + 1:,} is at {times[i]:.15g} and "
        f"the next at {times[i + 1]:.15g}{others}. Formulas need evenly spaced samples. Resample "
        "the trace, or give dt (--dt) to take the rows as evenly spaced."
    )
