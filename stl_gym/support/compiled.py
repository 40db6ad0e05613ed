"""Numba compilation, for the few inner loops that NumPy cannot batch."""

from collections.abc import Callable
from typing import Any

import numba

Kernel = Callable[..., Any]


def compiled(function: Kernel) -> Kernel:
    """Compile `function` at its first call, and keep the result on disk where that is allowed."""
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return numba.njit(function)
