"""A formula whose signals are known, and whose bounds wait for the times of a trace."""

from __future__ import annotations

import contextlib
import os
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from stl_gym.errors import InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.nodes import durations
from stl_gym.logic.parser import Document, in_dense_time, in_time
from stl_gym.logic.signal_names import split_shift
from stl_gym.logic.spec_files import naming_file, read_spec

_NAMES_WIDTH = 160
_FILE_NAME = re.compile(r".*\.stl|\S*\.(spec|txt)", re.IGNORECASE)


class Request:
    """
    Attributes:
        signals: those that the formula reads.
        order: all the signals of its specification, as that lists them.
        name, names: of the formula if it has one, and of all the formulas beside it.
    """

    def __init__(self, formula: Any, name: str | None, params: Mapping[str, float] | None) -> None:
        self._given, self._name, self._params = formula, name, params
        self._is_file = isinstance(formula, os.PathLike) or _names_a_file(formula)
        self._others: tuple[str, ...] = ()
        self.order: tuple[str, ...] = ()
        self.names: tuple[str, ...] = ()
        if isinstance(formula, s.Formula):
            if name is not None or params:
                raise InputError("name and params go with a text or a file, not with a Formula.")
            signals, self.bounded = formula.signals, not formula.unbounded
        else:
            with self._naming():
                document = self._document(None)
                signals, self.bounded = document.signals(name), document.is_bounded(name)
            self._others = document.unused_by_last() if name is None and self._is_file else ()
            self.order, self.names = document.signal_order, document.formula_names
        self.name = name or (self.names[-1] if self._is_file else None)
        self.signals = tuple(dict.fromkeys(split_shift(signal)[0] for signal in signals))

    def _naming(self) -> contextlib.AbstractContextManager[None]:
        return naming_file(self._given) if self._is_file else contextlib.nullcontext()

    def _document(self, dt: float | None, dense: bool = False) -> Document:
        if self._is_file:
            return read_spec(self._given, self._params, dt, dense)
        return Document(self._given, params=self._params, dt=dt, dense=dense)

    def formula(self, dt: float | None, dense: bool = False, warn: bool = True) -> s.Formula:
        if isinstance(self._given, s.Formula):
            return in_dense_time(self._given) if dense else in_time(self._given, dt)
        with self._naming():
            return self._document(dt, dense).formula(self._name, warn)

    def shortest_bound(self) -> float | None:
        """In seconds. None if no bound can be in seconds, so that times make no difference."""
        try:
            formula = self.formula(None, dense=True, warn=False)
        except InputError:  # It mixes steps and seconds.
            return 0.0
        bounds = [split_shift(name)[1] for name in formula.signals]
        bounds += [getattr(node, key, 0) for node in formula.walk() for key in ("start", "end")]
        picoseconds = {abs(durations.split(one)[0]) for one in bounds if one != s.UNBOUNDED}
        return min((one / 1e12 for one in picoseconds if one > 1), default=None)

    def notes(self) -> list[str]:
        if not self._others:
            return []
        others = textwrap.shorten(", ".join(self._others), _NAMES_WIDTH, placeholder=" ...")
        return [
            f"Only the last formula, {self.name}, was checked. --all checks every one, and --name "
            f"chooses: {others}"
        ]


def _names_a_file(text: Any) -> bool:
    if not isinstance(text, str):
        return False
    # A file that happens to be called `goal` does not hide the formula `goal`.
    is_file = not text.isidentifier() and os.path.exists(text) and not os.path.isdir(text)
    return is_file or _FILE_NAME.fullmatch(text) is not None
