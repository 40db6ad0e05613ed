"""Budgets: limits on the expected sum of a signal over an episode."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from stl_gym import limits
from stl_gym.errors import FormulaError, InputError, choices
from stl_gym.logic import syntax as s
from stl_gym.logic.parser import parse
from stl_gym.logic.resolver import Resolver
from stl_gym.logic.signal_names import split_shift


class Budgets:
    """Each names a signal, or a definition: a term, or a condition, which counts 1 while it holds.

    Attributes:
        limits: by name, in the order of the costs.
    """

    def __init__(
        self, given: Mapping[str, float] | None = None, definitions: Mapping[str, str] | None = None
    ) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"budgets must map names of signals to limits, got {given!r}.")
        limits.enforce("CONSTRAINTS", len(given), "the number of budgets")
        self.limits = {
            name: limits.finite_number(f"The budget for {name!r}", limit)
            for name, limit in given.items()
        }
        self._amounts = [_amount(name, definitions) for name in given]
        self._scalars = {name: node for one in self._amounts for name, node in one.scalars.items()}
        self._resolvers: dict[tuple[str, ...], Resolver] = {}

    def __len__(self) -> int:
        return len(self.limits)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def resolver(self, known: Collection[str] | None = None, present: bool = False) -> Resolver:
        """What works out the budgets' scalars from values with the names `known`."""
        return Resolver(self._scalars, known)

    def ranges(self, horizon: int) -> list[tuple[float, float] | None]:
        """What each total lies within, whatever the dynamics. Only that of a condition is known."""
        return [(0, horizon) if isinstance(one, s.Formula) else None for one in self._amounts]

    def require(self, known: Collection[str]) -> None:
        """Refuse a budget that cannot be worked out from values with these names."""
        for name in self.resolver(known).inputs:
            if name not in known:
                raise InputError(
                    f"A budget reads {name!r}, which is no signal. {choices(name, known)}"
                )

    def amounts(self, values: Mapping[str, Any], count: int | None = None) -> np.ndarray:
        """What a step spends that arrives at these values: [budget], or [step, budget] for many."""
        known = tuple(values)
        if known not in self._resolvers:
            self.require(known)
            self._resolvers[known] = self.resolver(known)
        signals: Mapping[str, Any]
        if count is None:
            signals, spent = self._resolvers[known].scalars(values)[0], np.empty(len(self))
        else:
            signals = self._resolvers[known].batch(values, None, np.zeros(count, bool))[0]
            spent = np.empty((count, len(self)))
        with np.errstate(all="ignore"):
            for i, amount in enumerate(self._amounts):
                measure = amount.truth if isinstance(amount, s.Formula) else amount.evaluate
                spent[..., i] = measure(signals)
        if not np.isfinite(spent).all():
            name = list(self.limits)[np.nonzero(~np.isfinite(spent))[-1][0]]
            raise InputError(f"The signal {name!r} of a budget is NaN or infinite.")
        return spent


def with_spending(info: dict[str, Any], spent: np.ndarray, totals: np.ndarray) -> None:
    """Put the budgets' amounts after the formulas' costs, in one info or in a batch's."""
    info["costs"] = np.concatenate([info["costs"], spent], axis=-1)
    info["budget_totals"] = totals.copy()
    if "rests_on_held" in info:
        info["rests_on_held"] = np.concatenate(
            [info["rests_on_held"], np.zeros(spent.shape, bool)], axis=-1
        )
    total = info["cost"] + spent.sum(axis=-1)
    info["cost"] = total if spent.ndim > 1 else float(total)


def _amount(name: str, definitions: Mapping[str, str] | None) -> s.Term | s.Formula:
    amount: Any
    try:
        amount = parse(name, definitions)
    except FormulaError:  # It is a number, and not a condition.
        try:
            amount = parse(f"({name}) > 0", definitions).children[0]
        except FormulaError as error:
            raise InputError(f"The budget {name!r} does not name a signal: {error}") from None
    if isinstance(amount, s.Proposition):
        amount = s.Signal(amount.name)
    timed = isinstance(amount, s.Formula) and not amount.timeless
    if timed or any(split_shift(signal)[1] for signal in amount.signals):
        raise InputError(
            f"The budget {name!r} speaks of several times. A budget adds up a value of one step."
        )
    return amount
