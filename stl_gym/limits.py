"""Size limits, and checks of numbers that users pass in.

The limits keep the largest accepted input under about 2 GB. They are read at each use, so a
program with more memory may assign larger values.
"""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from stl_gym.errors import InputError, LimitError

FORMULA_CHARACTERS = 100_000
FORMULA_NODES = 50_000
NESTING = 128
HORIZON = 1_000_000
FLAGS = 10_000
CONSTRAINTS = 32
EARLIER_VALUES = 1024
TRACE_SAMPLES = 20_000_000
TRACE_VALUES = 120_000_000
TRACE_LINE_CHARACTERS = 4_000_000
TRACE_UNPACKED_BYTES = 2_000_000_000
TRACE_LOADED_BYTES = 1_000_000_000
MAP_CELLS = 512 * 512
TASK_FILE_BYTES = 4_000_000
OBSERVATION_ENTRIES = 1_000_000
TABLE_HORIZON = 20_000
MONITOR_ENTRIES = 24_000_000
PRODUCT_STATES = 16_000_000
LAYER_ENTRIES = 16_000_000
LP_VARIABLES = 1_000_000
MESH_WORK = 80_000_000


def enforce(name: str, size: int, what: str, advice: str = "") -> None:
    """Refuse a `size` above the limit called `name`."""
    limit = globals()[name]
    if size > limit:
        raise LimitError(
            f"Too large: {what} is at least {size:,}, and the limit is {limit:,} "
            f"(stl_gym.limits.{name}). {advice}".strip()
        )


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int. A float such as 1e6 passes if it is whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """`value` as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """`value` as a float in [0, 1]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a probability in [0, 1], got {value!r}.")
    return float(value)


def confidence_level(value: Any) -> float:
    """`value` as a float strictly between 0 and 1."""
    if not 0 < finite_number("confidence", value) < 1:
        raise InputError(f"confidence must lie strictly between 0 and 1, got {value!r}.")
    return float(value)
