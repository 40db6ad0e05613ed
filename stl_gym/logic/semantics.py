"""The direct semantics of formulas on whole traces, Boolean and quantitative.

A *series* has a formula's value at each time at which it can be judged, which is all but the
last `horizon`. Conjunction is minimum and disjunction is maximum, for Booleans and margins alike.
The syntax nodes call the operators here, so this module knows formulas only by their methods.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stl_gym.logic.samples import read_trace


def holds(formula: Any, trace: Mapping[str, Any]) -> bool:
    signals, length = read_trace(formula, trace)
    return bool(series(formula, lambda predicate: predicate.truth(signals), length)[0])


def robustness(formula: Any, trace: Mapping[str, Any]) -> float:
    signals, length = read_trace(formula, trace)
    return float(series(formula, lambda predicate: predicate.margin(signals), length)[0]) + 0.0


def series(formula: Any, measure: Callable[[Any], Any], length: int) -> np.ndarray:
    """The formula's series, where `measure` gives a predicate's `length` values."""

    def value(part: Any) -> np.ndarray:
        return part.combine(value) if part.parts else np.broadcast_to(measure(part), length)

    return value(formula)


def opposite(values: np.ndarray) -> np.ndarray:
    return ~values if values.dtype == bool else -values


def both(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.minimum(*_common(left, right))


def either(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.maximum(*_common(left, right))


def ahead(values: np.ndarray, start: int, end: int, every: bool) -> np.ndarray:
    """G (with `every`) or F."""
    if end == math.inf:
        return behind(values[::-1], start, end, every)[::-1]
    return _sliding(np.minimum if every else np.maximum, values[start:], end - start + 1)


def behind(values: np.ndarray, start: int, end: int, every: bool) -> np.ndarray:
    """Historically (with `every`) or once."""
    join: np.ufunc = np.minimum if every else np.maximum
    width = end - start + 1
    if width >= len(values):
        return _delayed(join.accumulate(values), start, every)
    partial = join.accumulate(values[: width - 1])
    return _delayed(np.concatenate([partial, _sliding(join, values, width)]), start, every)


def until(left: np.ndarray, right: np.ndarray, start: int, end: int) -> np.ndarray:
    left, right = _common(left, right)
    if left.ndim == 0:  # One sample of `U[0,0]`.
        return right
    if end == math.inf:
        return since(left[::-1], right[::-1], start, end)[::-1]
    late = _until_within(left[start:], right[start:], end - start + 1)
    return both(late, _sliding(np.minimum, left, start)) if start else late


def since(left: np.ndarray, right: np.ndarray, start: int, end: int) -> np.ndarray:
    left, right = _common(left, right)
    # If `left` has held since some `right`, it has since the latest one too.
    values = _until_the_end(left[::-1], right[::-1])[::-1]
    if end != math.inf:
        values = both(values, behind(right, 0, end - start, every=False))
    values = _delayed(values, start, False)
    return both(values, behind(left, 0, start - 1, every=True)) if start else values


def _common(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if left.ndim == 0 or right.ndim == 0:
        return tuple(np.broadcast_arrays(left, right))  # type: ignore[return-value]
    return left[: len(right)], right[: len(left)]


def _delayed(values: np.ndarray, steps: int, before: bool) -> np.ndarray:
    if steps == 0:
        return values
    steps = min(steps, len(values))
    filler = before if values.dtype == bool else math.inf if before else -math.inf
    return np.concatenate([np.full(steps, filler), values[: len(values) - steps]])


def _sliding(join: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """Combine each run of `width` values, from two overlapping half-runs."""
    if width == 1:
        return values
    if width == len(values):
        return join.reduce(values, keepdims=True)
    shift = width // 2
    half = _sliding(join, values, width - shift)
    return join(half[:-shift], half[shift:])


def _until_within(left: np.ndarray, right: np.ndarray, width: int) -> np.ndarray:
    """`left U[0,width-1] right`: if `left` lasts until some `right`, it does until the first."""
    return both(_until_the_end(left, right), _sliding(np.maximum, right, width))


def _until_the_end(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solves u[t] = right[t] or (left[t] and u[t+1]) in linear time, by joining pairs of steps."""
    if len(left) == 1:
        return right
    pairs = len(left) // 2
    lasts, comes = left[::2].copy(), right[::2].copy()
    comes[:pairs] = np.maximum(comes[:pairs], np.minimum(lasts[:pairs], right[1::2]))
    lasts[:pairs] = np.minimum(lasts[:pairs], left[1::2])
    even = _until_the_end(lasts, comes)
    values = right.copy()
    values[::2] = even
    values[1:-1:2] = np.maximum(right[1:-1:2], np.minimum(left[1:-1:2], even[1:]))
    return values
