"""Formulas with soft minima and maxima, so that whole episodes have a gradient."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import torch
from torch.nn import functional

from stl_gym.agents.margins import predicates_of
from stl_gym.logic import syntax as s

_CERTAIN = 1e6


class SmoothMission:
    """Judges logits [predicate, episode, time]. With `hard`, it gives the usual robustness."""

    def __init__(self, formulas: Sequence[s.Formula]) -> None:
        self.predicates = predicates_of(formulas)
        self._conjuncts = [list(_conjuncts(formula)) for formula in formulas]

    def __call__(self, logits: torch.Tensor, hard: bool = False) -> list[torch.Tensor]:
        """For each formula, the logits [conjunct, episode] of its parts."""
        judge = _Judge(dict(zip(self.predicates, logits, strict=True)), logits.shape[2], hard)
        return [
            torch.stack([judge.series(part, 1)[:, 0] for part in parts])
            for parts in self._conjuncts
        ]


def _conjuncts(formula: s.Formula) -> Iterator[s.Formula]:
    """The parts that must all hold. Each pulls by itself, also while another is further off."""
    match formula:
        case s.And(operands):
            for operand in operands:
                yield from _conjuncts(operand)
        case s.Always(s.And(operands), start, end):
            for operand in operands:
                yield from _conjuncts(s.Always(operand, start, end))
        case _:
            yield formula


class _Judge:
    def __init__(self, logits: dict[s.Formula, torch.Tensor], length: int, hard: bool) -> None:
        self._logits, self._length, self._hard = logits, length, hard

    def series(self, formula: s.Formula, count: int) -> torch.Tensor:
        """[episode, time]: the formula at the first `count` times."""
        match formula:
            case s.Derived():
                return self.series(formula.expanded, count)
            case s.Not(operand):
                return -self.series(operand, count)
            case s.Implies(left, right):
                return self.series(s.Or((s.Not(left), right)), count)
            case s.Junction(operands):
                sign = 1 if isinstance(formula, s.Or) else -1
                parts = torch.stack([self.series(operand, count) for operand in operands], -1)
                return sign * self._most(sign * parts)
            case s.Window(operand, start, end) | s.PastWindow(operand, start, end):
                sign = 1 if isinstance(formula, s.Eventually | s.Once) else -1
                past = isinstance(formula, s.PastWindow)
                windows = self._windows(operand, count, end, past, -sign * _CERTAIN)
                return sign * self._most(sign * windows[..., start:])
            case s.Until(left, right, start, end) | s.Since(left, right, start, end):
                past = isinstance(formula, s.Since)
                comes = self._windows(right, count, end, past, -_CERTAIN)
                breaks = -self._windows(left, count, end, past, _CERTAIN)
                breaks = functional.pad(breaks[..., :-1], (1, 0), value=-_CERTAIN)
                broken = breaks.cummax(-1)[0] if self._hard else breaks.logcumsumexp(-1)
                both = torch.maximum if self._hard else torch.logaddexp
                return self._most(-both(broken, -comes)[..., start:])
        return self._logits[formula][:, :count]

    def _windows(
        self, operand: s.Formula, count: int, end: int, past: bool, filler: float
    ) -> torch.Tensor:
        """[episode, time, offset]: the operand, where the episode is long enough to decide it."""
        reach = int(min(end, self._length - 1))
        pad = functools.partial(functional.pad, value=filler)
        if past:
            return pad(self.series(operand, count), (reach, 0)).unfold(1, reach + 1, 1).flip(-1)
        known = min(count + reach, self._length)
        return pad(self.series(operand, known), (0, count + reach - known)).unfold(1, reach + 1, 1)

    def _most(self, values: torch.Tensor) -> torch.Tensor:
        if not values.shape[-1]:
            return values.sum(-1) - _CERTAIN
        return values.amax(-1) if self._hard else values.logsumexp(-1)
