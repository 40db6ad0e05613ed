"""Keeps Gymnasium's vector environments from rounding the values in their `info`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

_NUMBERS = "biuf"


def keep_info_exact(envs: Any) -> None:
    """From now on, each array in the `info` of `envs` holds what the copies really gave.

    Gymnasium gives an array the type of the first copy's value, so after the integer 0 the 0.9
    of another copy becomes 0. No wrapper can undo that, so this replaces the method that does it.
    """
    inner = envs.unwrapped
    if "_add_info" not in vars(inner):
        inner._add_info = functools.partial(_add_info, inner)


def _add_info(envs: Any, infos: dict[str, Any], info: dict[str, Any], copy: int) -> dict[str, Any]:
    for key, value in info.items():
        array = infos.get(key)
        if isinstance(array, np.ndarray) and array.dtype.kind in _NUMBERS:
            infos[key] = _widened(array, value)
    added: dict[str, Any] = type(envs)._add_info(envs, infos, info, copy)
    return added


def _widened(array: np.ndarray, value: Any) -> np.ndarray:
    """`array` in a type that can hold `value` too."""
    if type(value) is float and array.dtype == float:
        return array
    if isinstance(value, bool | int | float | np.generic | np.ndarray | list | tuple):
        given = np.asarray(value)
        if given.dtype.kind in _NUMBERS and given.shape == array.shape[1:]:
            return array.astype(np.promote_types(array.dtype, given.dtype), copy=False)
    objects = np.full(len(array), None, object)
    for number, one in enumerate(array):
        objects[number] = one
    return objects
