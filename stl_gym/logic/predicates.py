"""The value of terms and predicates at one time. Signals may be numbers or arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError, choices
from stl_gym.logic import syntax as s

Predicate = s.Truth | s.Proposition | s.Comparison

FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.float_power,
}
_OPERATIONS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": np.float_power,
    "neg": np.negative,
    **FUNCTIONS,
}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def require_signals(needed: Iterable[str], present: Iterable[str]) -> None:
    known = [str(name) for name in present]
    for name in needed:
        if name not in known:
            raise InputError(
                f"The formula reads {name!r}, which is no signal. {choices(name, known)}"
            )


def nan_error(name: str) -> InputError:
    return InputError(f"The signal {name!r} is NaN, so the formula has no verdict.")


def value(term: s.Term, signals: Mapping[str, Any]) -> Any:
    if isinstance(term, s.Number):
        return term.value
    if isinstance(term, s.Signal):
        return np.float64(signals[term.name])
    assert isinstance(term, s.Operation)
    return _OPERATIONS[term.operator](*(value(part, signals) for part in term.operands))


def _sides(comparison: s.Comparison, signals: Mapping[str, Any]) -> tuple[Any, Any]:
    with np.errstate(all="ignore"):
        left, right = value(comparison.left, signals), value(comparison.right, signals)
    if np.isnan(left).any() or np.isnan(right).any():
        raise InputError(f"The arithmetic in '{comparison}' gives NaN, so it has no verdict.")
    return left, right


def truth(predicate: Predicate, signals: Mapping[str, Any]) -> Any:
    if isinstance(predicate, s.Truth):
        return predicate.value
    if isinstance(predicate, s.Proposition):
        return signals[predicate.name] != 0
    return COMPARISONS[predicate.operator](*_sides(predicate, signals))


def margin(predicate: Predicate, signals: Mapping[str, Any]) -> Any:
    """The robustness of a predicate. That of a Boolean one is infinite."""
    if not isinstance(predicate, s.Comparison):
        return np.where(truth(predicate, signals), np.inf, -np.inf)
    left, right = _sides(predicate, signals)
    with np.errstate(invalid="ignore"):
        difference = np.where(left == right, 0.0, left - right)  # inf - inf would be NaN
    if predicate.operator in ("==", "!="):
        return np.abs(difference) * (-1 if predicate.operator == "==" else 1)
    return difference if predicate.operator in (">", ">=") else -difference
