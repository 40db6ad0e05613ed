"""The margins and distances of conditions, in a batch of running episodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stl_gym.agents.margins import MarginReader, predicates_of
from stl_gym.logic import syntax as s

_AIM = 1.0  # Typical steps inside the edge. A learner that aims at the edge stops short of it.
_TIE, _SURE = 1e-9, 1e4


class Conditions:
    """Formulas of the present and the past. It keeps the history that the past ones need."""

    def __init__(self, formulas: Sequence[s.Formula], read: MarginReader, horizon: int) -> None:
        self._formulas, self._read, self._horizon = formulas, read, horizon
        strict = [getattr(one, "operator", "") in ("<", ">", "!=") for one in read.predicates]
        self._ties = np.where(strict, -_TIE, _TIE)[:, None]
        self._numbers = {predicate: number for number, predicate in enumerate(read.predicates)}
        self._histories: dict[s.Formula, np.ndarray] = {}

    def __call__(self, signals: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[margin or distance, condition, copy], in typical steps."""
        self._margins, self._times = self._read(signals).values + self._ties, times
        found = [self._measure(formula, 1) for formula in self._formulas]
        return np.array(found).reshape(-1, 2, len(times)).transpose(1, 0, 2)

    def spreads(self, signals: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The deviation of each margin over some rows of signals: at least one typical step.

        A drifting signal has no bound, so the margin at the `starts` of episodes limits it.
        """
        if not len(starts):
            return np.ones(len(self._formulas))
        # Those of the past need whole episodes, so the predicates stand in for them.
        room = np.median(np.abs(self._read(starts).values), axis=1)
        own = np.minimum(self._read(signals).values.std(axis=1), room)
        parts = (predicates_of([formula]) for formula in self._formulas)
        least = [min((own[self._numbers[one]] for one in part), default=1) for part in parts]
        return np.maximum(least, 1)

    def _measure(self, formula: s.Formula, sign: int) -> tuple[np.ndarray, np.ndarray]:
        match formula:
            case s.Not(operand):
                return self._measure(operand, -sign)
            case s.Derived():
                return self._measure(formula.expanded, sign)
            case s.Implies(left, right):
                return self._measure(s.Or((s.Not(left), right)), sign)
            case s.Junction(operands):
                margins, distances = np.stack([self._measure(one, sign) for one in operands], 1)
                if isinstance(formula, s.And) == (sign > 0):
                    return margins.min(axis=0), np.sqrt((distances**2).sum(axis=0))
                return margins.max(axis=0), distances.min(axis=0)
            case s.Historically(operand, start, end):
                return self._measure(s.Once(s.Not(operand), start, end), -sign)
            case s.Once(operand, start, end):
                return self._measure(s.Since(s.Truth(True), operand, start, end), sign)
            case s.Since():
                margin = sign * self._since(formula)
            case s.Truth(value):
                margin = np.full(len(self._times), sign * (_SURE if value else -_SURE))
            case _:
                margin = sign * self._margins[self._numbers[formula]]
        return margin, np.maximum(_AIM - margin, 0)

    def _since(self, formula: s.Since) -> np.ndarray:
        """Until it holds, its margin is that of the operand that has to come."""
        times, copies = self._times, np.arange(len(self._times))
        left, right = (self._measure(part, 1)[0] for part in formula.parts)
        if formula not in self._histories:
            self._histories[formula] = np.full((2, self._horizon + 2, len(times)), -1, np.int32)
        # The latest time so far at which each happened. The last row stays -1.
        broke, came = self._histories[formula]
        broke[times, copies] = np.where(left > 0, broke[times - 1, copies], times)
        came[times, copies] = np.where(right > 0, times, came[times - 1, copies])
        earliest = np.maximum(times - formula.end, broke[times, copies].clip(0))
        holds = came[np.maximum(times - formula.start, -1), copies] >= earliest
        return np.asarray(np.where(holds, _SURE, np.minimum(right, -_TIE)))
