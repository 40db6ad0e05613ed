"""Numba compilation, for the few inner loops that NumPy cannot batch.

Compiled code checks no bounds. So whatever calls it checks the indices and the shapes that come
from outside: from an environment, a stored file or a user.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from stl_gym.errors import InputError
from stl_gym.support import progress

Kernel = Callable[..., Any]


class _CompilingStage(event.Listener):
    """Numba tells of each function that it compiles, and not of those that it finds on disk."""

    def __init__(self) -> None:
        self._stages: list[contextlib.ExitStack] = []

    def on_start(self, event: Any) -> None:
        self._stages.append(contextlib.ExitStack())
        self._stages[-1].enter_context(
            progress.stage("Compiling inner loops, for this first run only")
        )

    def on_end(self, event: Any) -> None:
        self._stages.pop().close()


event.register("numba:compile", _CompilingStage())


def compiled(function: Kernel) -> Kernel:
    """Compile `function` at its first call, and keep the result on disk where that is allowed."""
    if numba.config.BOUNDSCHECK:  # The cache does not tell checked code from unchecked.
        return numba.njit(function)
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return numba.njit(function)


def require_indices(what: str, indices: np.ndarray, count: int) -> None:
    """Refuse anything but whole numbers from 0 to below `count`."""
    whole = indices.dtype.kind in "iu"
    if indices.size and not (whole and indices.min() >= 0 and indices.max() < count):
        raise InputError(f"{what} must be whole numbers from 0 to {count - 1}.")


def require_shape(what: str, array: Any, *shape: int) -> None:
    if np.shape(array) != shape:
        raise InputError(f"{what} must have the shape {shape}, got {np.shape(array)}.")
