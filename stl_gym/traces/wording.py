"""Formulas in their author's words: with the names that were defined, and bounds in seconds."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from stl_gym.logic import syntax as s
from stl_gym.logic.nodes import durations
from stl_gym.traces.causes import Cause

_TIMES = re.compile(r"\[\d+,(?:\d+|inf)\]|\[t-\d+\]")


class Wording:
    def __init__(self, names: Mapping[str, s.Node], dt: float | None) -> None:
        self.dt = dt
        self._names = {node: name for name, node in reversed(list(names.items())) if node.children}

    def name(self, formula: s.Formula) -> str | None:
        return self._names.get(formula)

    def full(self, formula: s.Node) -> str:
        dt = self.dt

        def seconds(steps: re.Match[str]) -> str:
            if dt is None or dt == 1:
                return durations.text(int(steps[0]))
            return f"{int(steps[0]) * dt:.10g}s" if steps[0] != "0" else "0"

        return _TIMES.sub(lambda times: re.sub(r"\d+", seconds, times[0]), str(formula))

    def short(self, formula: s.Formula) -> str:
        """The text, with names in the place of the parts that have one."""
        return self.full(self._with_names(formula))

    def _with_names(self, formula: Any) -> s.Formula:
        def named(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(named, part))
            if not isinstance(part, s.Formula):
                return part
            return s.Proposition(name) if (name := self.name(part)) else self._with_names(part)

        return type(formula)(
            *[named(getattr(formula, f.name)) for f in dataclasses.fields(formula)]
        )

    def blame(self, cause: Cause) -> str:
        """What went wrong, without the time, so that failures can be counted by it."""
        around = map(self.name, (cause.formula, *reversed(cause.within[1:])))
        name = next(filter(None, around), None)
        where = f" ({name})" if self.name(cause.formula) else f" (in {name})" if name else ""
        return f"'{self.short(cause.formula)}'{where} is {'false' if cause.wanted else 'true'}"
