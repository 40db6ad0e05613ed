"""The direct semantics of formulas on whole traces, Boolean and quantitative."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import predicates
from stl_gym.logic import syntax as s


def holds(formula: s.Formula, trace: Mapping[str, Any]) -> bool:
    return bool(_at_start(formula, trace, predicates.truth))


def robustness(formula: s.Formula, trace: Mapping[str, Any]) -> float:
    return float(_at_start(formula, trace, predicates.margin)) + 0.0


def _at_start(formula: s.Formula, trace: Mapping[str, Any], measure: Callable[..., Any]) -> Any:
    if not hasattr(trace, "keys"):
        raise InputError(f"A trace maps signal names to samples, got a {type(trace).__name__}.")
    predicates.require_signals(formula.signals, trace.keys())
    length = formula.horizon + 1
    signals = {name: _samples(name, trace[name], length) for name in formula.signals}
    return series(formula, lambda predicate: measure(predicate, signals), length)[0]


def _samples(name: str, values: Any, length: int) -> np.ndarray:
    try:
        samples = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        samples = None
    if samples is None or samples.ndim != 1:
        raise InputError(f"The signal {name!r} must be a sequence of numbers, one for each step.")
    if len(samples) < length:
        raise InputError(
            f"The trace is too short to decide: the formula needs {length} samples, "
            f"and {name!r} has {len(samples)}."
        )
    if np.isnan(samples[:length]).any():
        raise predicates.nan_error(name)
    return samples[:length]


def series(formula: s.Formula, measure: Callable[[Any], Any], length: int) -> np.ndarray:
    """The formula's value at each of the first `length - horizon` times.

    `measure` gives a predicate's `length` values. Conjunction is minimum and disjunction is
    maximum, for Booleans and margins alike.
    """
    count = length - formula.horizon
    if isinstance(formula, predicates.Predicate):
        return np.broadcast_to(measure(formula), length)
    parts = [series(child, measure, length) for child in formula.children]  # type: ignore[arg-type]
    match formula:
        case s.Not():
            return _opposite(parts[0])
        case s.And() | s.Or():
            combine = np.minimum if isinstance(formula, s.And) else np.maximum
            return functools.reduce(combine, (part[:count] for part in parts))
        case s.Implies():
            return np.maximum(_opposite(parts[0][:count]), parts[1][:count])
        case s.Window(_, start, end):
            combine = np.minimum if isinstance(formula, s.Always) else np.maximum
            return _sliding(combine, parts[0][start:], end - start + 1)
        case s.Until(_, _, start, end):
            left, right = (part[: count + end] for part in parts)
            late = _until(left[start:], right[start:], end - start + 1)
            return np.minimum(late, _sliding(np.minimum, left, start)[:count]) if start else late
    raise TypeError(f"Not a formula: {formula!r}")


def _opposite(values: np.ndarray) -> np.ndarray:
    return ~values if values.dtype == bool else -values


def _sliding(combine: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """Combine each run of `width` values, from two overlapping half-runs."""
    if width == 1:
        return values
    shift = width // 2
    half = _sliding(combine, values, width - shift)
    return combine(half[:-shift], half[shift:])


def _until(left: np.ndarray, right: np.ndarray, width: int) -> np.ndarray:
    """`left U[0,width-1] right`: in the first half-window, or in the second with `left` kept."""
    if width == 1:
        return right
    shift = width // 2
    half = _until(left, right, width - shift)
    kept = _sliding(np.minimum, left, shift)[: len(half) - shift]
    return np.maximum(half[:-shift], np.minimum(kept, half[shift:]))
