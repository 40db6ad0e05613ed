"""The direct semantics of formulas on whole traces, Boolean and quantitative.

A *series* has a formula's value at each time. Conjunction is minimum and disjunction is maximum,
for Booleans and margins alike. Near the end of a trace a formula may be open, so it has two
series: the *hopeful* one takes all that lies after the end at its best, and the other at its worst.
An unbounded G reads the first and an unbounded F the second, and so both pass over what is open.
The syntax nodes call the operators here, so this module knows formulas only by their methods.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic.samples import read_trace
from stl_gym.logic.signal_names import nan_error


class Outlook(NamedTuple):
    """What to take for the values that a trace does not give."""

    hopeful: bool | None = None
    """For the times after the end. With None, a series stops where it would need them."""
    undefined: bool | None = None
    """For a predicate that is NaN. With None, that is an error."""
    passes_over: bool = True
    """Whether unbounded operators pass over what is open, or are left open by it."""

    def opposite(self) -> Outlook:
        hopeful, undefined = (None if one is None else not one for one in self[:2])
        return Outlook(hopeful, undefined, self.passes_over)

    def to_the_end(self, hopeful: bool) -> Outlook:
        return self._replace(hopeful=hopeful) if self.passes_over else self


class UndefinedError(InputError):
    """A predicate is NaN."""


class Evaluator:
    """Works out series, where `measure(predicate, undefined)` gives a predicate's values."""

    def __init__(self, measure: Callable[[Any, bool | None], Any], length: int) -> None:
        self._measure, self._length = measure, length
        self._remembered: Callable[[Any, Outlook], Any] | None = None

    def remembering(self, count: int) -> Self:
        """Keep the latest series, of sub-formulas too."""
        self._remembered = functools.lru_cache(count)(self._series)
        return self

    def __call__(self, formula: Any, outlook: Outlook, known: dict[Any, Any] | None = None) -> Any:
        if formula.horizon == 0:  # Nothing is open, so all outlooks share one series.
            outlook = Outlook(None, outlook.undefined)
        if self._remembered is not None and known is None:
            return self._remembered(formula, outlook)
        return self._series(formula, outlook, known)

    def _series(self, formula: Any, outlook: Outlook, known: dict[Any, Any] | None = None) -> Any:
        if not formula.parts:
            return self.predicate(formula, outlook)
        if hasattr(formula, "expanded"):  # It uses its operands twice, so their series are kept.
            known = {} if known is None else known
            for part in formula.parts:
                known.setdefault(id(part), {})
            return self.derived(formula, outlook, known)
        pairs = zip(formula.parts, formula.outlooks(outlook), strict=True)
        operands: Any = (self._operand(*pair, known) for pair in pairs)
        # Many operands are joined one by one to save memory. That takes more of the stack.
        return self.operator(formula, operands if len(formula.parts) > 4 else [*operands], outlook)

    def _operand(self, part: Any, outlook: Outlook, known: dict[Any, Any] | None) -> Any:
        kept = {} if known is None else known.get(id(part), {})
        if outlook not in kept:
            kept[outlook] = self(part, outlook, known)
        return kept[outlook]

    def predicate(self, formula: Any, outlook: Outlook) -> Any:
        return np.broadcast_to(self._measure(formula, outlook.undefined), self._length)

    def derived(self, formula: Any, outlook: Outlook, known: dict[Any, Any]) -> Any:
        return self(formula.expanded, outlook, known)

    def operator(self, formula: Any, operands: Iterable[Any], outlook: Outlook) -> Any:
        if outlook.hopeful is not None and (steps := formula.lookahead):
            operands = (padded(one, steps, outlook.hopeful) for one in operands)
        return formula.combine(iter(operands))


def holds(formula: Any, trace: Mapping[str, Any]) -> bool:
    return _judged(formula, trace, "truth")


def robustness(formula: Any, trace: Mapping[str, Any]) -> float:
    return _judged(formula, trace, "margin") + 0.0


def _judged(formula: Any, trace: Mapping[str, Any], measure: str) -> Any:
    signals, length = read_trace(formula, trace)

    def at_start(measure: str, undefined: bool | None) -> Any:
        evaluate = Evaluator(lambda one, fill: getattr(one, measure)(signals, fill), length)
        return evaluate(formula, Outlook(None, undefined))[0].item()

    try:
        return at_start(measure, None)
    except UndefinedError as error:
        return at_start(measure, stand_in(formula, signals, at_start, error))


def stand_in(
    formula: Any,
    signals: Mapping[str, np.ndarray],
    at_start: Callable[[str, bool], Any],
    error: UndefinedError,
) -> bool:
    """The `undefined` that speaks least for the verdict. Raises if a NaN can matter."""
    missing = [name for name, values in signals.items() if np.isnan(values).any()]
    # A gap in a signal that nothing guards must leave the robustness known too.
    guarded = any(len(getattr(node, "parts", ())) > 1 for node in formula.walk())
    verdict = at_start("truth", False)
    if (
        verdict != at_start("truth", True)
        or (missing and all(np.isnan(values).all() for values in signals.values()))
        or (missing and not guarded and at_start("margin", False) != at_start("margin", True))
    ):
        raise UndefinedError(str(nan_error(missing[0]))) if missing else error
    return not verdict


def series(formula: Any, measure: Callable[[Any], Any], length: int) -> np.ndarray:
    """The formula's series, where `measure` gives a predicate's `length` values."""
    return Evaluator(lambda predicate, _: measure(predicate), length)(formula, Outlook())


def padded(values: np.ndarray, count: int, truth: bool) -> np.ndarray:
    return np.append(values, _filled(values, count, truth))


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
    return np.concatenate([_filled(values, steps, before), values[: len(values) - steps]])


def _filled(like: np.ndarray, count: int, truth: bool) -> np.ndarray:
    return np.full(count, truth if like.dtype == bool else math.inf if truth else -math.inf)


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
