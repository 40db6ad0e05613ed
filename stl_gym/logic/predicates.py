"""The value of terms and predicates at one time. Signals may be numbers or arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from stl_gym.logic import syntax as s
from stl_gym.logic.nodes.terms import COMPARISONS, FUNCTIONS
from stl_gym.logic.signal_names import nan_error, require_signals

__all__ = [
    "COMPARISONS",
    "FUNCTIONS",
    "Predicate",
    "margin",
    "nan_error",
    "require_signals",
    "truth",
    "value",
]

Predicate = s.Truth | s.Proposition | s.Comparison


def value(term: s.Term, signals: Mapping[str, Any]) -> Any:
    return term.evaluate(signals)


def truth(predicate: Predicate, signals: Mapping[str, Any]) -> Any:
    return predicate.truth(signals)


def margin(predicate: Predicate, signals: Mapping[str, Any]) -> Any:
    """The robustness of a predicate. That of a Boolean one is infinite."""
    return predicate.margin(signals)
