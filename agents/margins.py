"""How far signals are from making a predicate true, counted in the robot's own typical steps.

A margin has whatever unit the user wrote, perhaps squared. Divided by its slope it is a distance,
and in typical steps it is the same for metres and millimetres.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stl_gym.logic import syntax as s

_NUDGE = 1e-3  # Of a typical step, for the slopes.
_FLATTEST = 0.1  # Of the usual slope. At the very centre of a ball there is none.
_FARTHEST = 1e4


class Margins(NamedTuple):
    values: np.ndarray
    """[predicate, ...]: positive where it holds."""
    slopes: np.ndarray
    """[predicate, signal, ...]: how the values rise with each signal."""


class MarginReader:
    """`steps` says how far each of the `names` typically moves in a step."""

    def __init__(
        self, predicates: Sequence[s.Formula], names: Sequence[str], steps: np.ndarray
    ) -> None:
        self.predicates, self._names = list(predicates), list(names)
        self._steps = np.where(steps > 0, steps, 1.0)
        self._least_slopes = np.full(len(self.predicates), 1e-12)

    def calibrate(self, signals: np.ndarray) -> MarginReader:
        """Learn the usual slope of each predicate from some rows of signals."""
        if len(signals):
            lengths = np.linalg.norm(self._measure(signals)[1], axis=1)
            self._least_slopes += _FLATTEST * np.median(np.nan_to_num(lengths), axis=1)
        return self

    def __call__(self, signals: np.ndarray) -> Margins:
        """Of signals [..., signal]. Where the arithmetic has no value, all is 0."""
        shape = signals.shape[:-1]
        margins, rises = self._measure(signals.reshape(math.prod(shape), len(self._names)))
        with np.errstate(all="ignore"):
            lengths = np.maximum(np.sqrt((rises * rises).sum(axis=1)), self._least_slopes[:, None])
            values = (margins / lengths).clip(-_FARTHEST, _FARTHEST)
            slopes = rises / lengths[:, None] / self._steps[:, None]
        values[~np.isfinite(values)] = 0
        slopes[~np.isfinite(slopes)] = 0
        return Margins(
            values.reshape(len(values), *shape), slopes.reshape(*rises.shape[:2], *shape)
        )

    def _measure(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain margins [predicate, row], and their rises in a step of each signal."""
        count = len(self._names)
        nudges = _NUDGE * self._steps[:, None] * np.eye(count, count + 1, 1)
        nudged = dict(zip(self._names, rows.T[:, None] + nudges[..., None], strict=True))
        margins = np.empty((len(self.predicates), count + 1, len(rows)))
        with np.errstate(all="ignore"):
            for number, predicate in enumerate(self.predicates):
                margins[number] = _margin(predicate, nudged)
            return margins[:, 0], (margins[:, 1:] - margins[:, :1]) / _NUDGE


def _margin(predicate: s.Formula, signals: dict[str, np.ndarray]) -> Any:
    if isinstance(predicate, s.Comparison):
        excess = predicate.left.evaluate(signals) - predicate.right.evaluate(signals)
        if predicate.operator in ("==", "!="):
            return np.abs(excess) * (-1 if predicate.operator == "==" else 1)
        return excess if predicate.operator in (">", ">=") else -excess
    if isinstance(predicate, s.Proposition):
        return np.abs(signals[predicate.name]) - 0.5
    return np.where(predicate.truth(signals), _FARTHEST, -_FARTHEST)


def predicates_of(formulas: Sequence[s.Formula]) -> list[s.Formula]:
    nodes = (node for formula in formulas for node in formula.walk())
    return list(dict.fromkeys(n for n in nodes if isinstance(n, s.Formula) and not n.parts))


def typical_steps(changes: np.ndarray) -> np.ndarray:
    """Of changes [..., signal], in which NaN stands for none."""
    changes = changes.reshape(math.prod(changes.shape[:-1]), changes.shape[-1])
    known = np.isfinite(changes)
    squares = np.where(known, changes, 0).astype(float) ** 2
    return np.asarray(np.sqrt(squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1)))
