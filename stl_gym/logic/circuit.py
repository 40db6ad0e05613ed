"""The update rules of the flags, as a circuit that runs once for each time step.

A rule reads the time, the letter, the earlier rules' outputs (wires) and its own flags. Rules
use only arithmetic, so one circuit steps a single monitor on ints or a batch on arrays.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stl_gym import limits
from stl_gym.logic import syntax as s

UNDEFINED = 2  # The paper's ⊥.


class Frame(NamedTuple):
    time: Any
    letter: Sequence[Any]
    flags: list[Any]
    wires: list[Any]


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return no + condition * (yes - no)


class Circuit:
    """Each building method adds one rule, and returns its wire unless it says otherwise."""

    def __init__(self) -> None:
        self.atoms: dict[s.Formula, int] = {}
        self.sizes: list[int] = []
        self.names: list[str] = []
        self.initial: list[int] = []
        self._rules: list[Callable[[Frame], Any]] = []
        self._named = {"f": 0, "fin": 0}

    def run(self, time: Any, letter: Sequence[Any], flags: Sequence[Any]) -> list[Any]:
        """The flags after reading `letter`, the truth of each atom at `time`."""
        frame = Frame(time, letter, list(flags), [])
        for rule in self._rules:
            frame.wires.append(rule(frame))
        return frame.flags

    def _wire(self, rule: Callable[[Frame], Any]) -> int:
        self._rules.append(rule)
        limits.enforce("FORMULA_NODES", len(self._rules), "the number of rules in the monitor")
        return len(self._rules) - 1

    def _flags(self, size: int, count: int = 1, kind: str = "f") -> int:
        """Add `count` flags of `size` values, and return the position of the first."""
        first = len(self.sizes)
        advice = "A nested operator keeps one flag for each step that it waits for a sibling."
        limits.enforce("FLAGS", first + count, "the number of flags", advice)
        for _ in range(count):
            self._named[kind] += 1
            name = f"{kind}{self._named[kind]}"
            self.names.append("fin" if name == "fin1" else name)
            self.sizes.append(size)
            self.initial.append(UNDEFINED if kind == "fin" else 0)
        return first

    def atom(self, formula: s.Formula) -> int:
        position = self.atoms.setdefault(formula, len(self.atoms))
        return self._wire(lambda now: now.letter[position])

    def between(self, first: int, last: int) -> int:
        return self._wire(lambda now: (now.time >= first) & (now.time <= last))

    def negation(self, wire: int) -> int:
        return self._wire(lambda now: now.wires[wire] ^ True)

    def junction(self, wires: Sequence[int], every: bool) -> int:
        combine = operator.and_ if every else operator.or_
        return self._wire(lambda now: functools.reduce(combine, [now.wires[w] for w in wires]))

    def delay(self, wire: int, steps: int) -> int:
        """What `wire` was `steps` ago, and false before that."""
        if steps == 0:
            return wire
        first = self._flags(2, steps)

        def rule(now: Frame) -> Any:
            line = [now.wires[wire] * 1, *now.flags[first : first + steps]]
            now.flags[first : first + steps] = line[:-1]
            return line[-1] == 1

        return self._wire(rule)

    def recently(self, wire: int, width: int) -> int:
        """`wire` held in one of the last `width` steps: the paper's f and Sat for F."""
        flag = self._flags(width + 1)

        def rule(now: Frame) -> Any:
            count = now.flags[flag]
            now.flags[flag] = _choose(now.wires[wire], width, count - (count > 0))
            return now.flags[flag] > 0

        return self._wire(rule)

    def throughout(self, wire: int, width: int) -> int:
        """`wire` held in all of the last `width` steps: the paper's f and Sat for G."""
        flag = self._flags(width + 1)

        def rule(now: Frame) -> Any:
            count = now.flags[flag]
            now.flags[flag] = now.wires[wire] * (count + (count < width))
            return now.flags[flag] == width

        return self._wire(rule)

    def until(self, left: int, right: int, steps: int) -> int:
        """`left U[0,steps] right` as of `steps` ago. One flag holds each later time's answer."""
        first = self._flags(3, steps)

        def rule(now: Frame) -> Any:
            answer = _choose(now.wires[right], 1, now.wires[left] * UNDEFINED)
            older = now.flags[first : first + steps]
            line = [answer, *(_choose(old == UNDEFINED, answer, old) for old in older)]
            now.flags[first : first + steps] = line[:-1]
            return line[-1] == 1

        return self._wire(rule)

    def overdue(self, request: int, left: int, right: int, width: int) -> tuple[int, int]:
        """A request failed `left U right` within `width` steps. Returns the wire and the flag.

        Whatever answers the oldest open request answers all, so the flag counts only its age.
        """
        flag = self._flags(width)

        def rule(now: Frame) -> Any:
            age = now.flags[flag]
            waiting = ((age > 0) | now.wires[request]) & (now.wires[right] ^ True)
            may_wait = now.wires[left] & (age + 1 < width)
            now.flags[flag] = (waiting & may_wait) * (age + 1)
            return waiting & (may_wait ^ True)

        return self._wire(rule), flag

    def breach(self, ban: int, left: int, right: int, width: int) -> int:
        """`left U right` came true within `width` steps of a ban. The newest ban lasts longest."""
        flag = self._flags(width)

        def rule(now: Frame) -> Any:
            remaining = _choose(now.wires[ban], width, now.flags[flag])
            now.flags[flag] = now.wires[left] * (remaining - (remaining > 0))
            return (remaining > 0) & now.wires[right]

        return self._wire(rule)

    def final(self, wire: int, first: int, last: int, every: bool) -> int:
        """The paper's fin: the minimum or maximum of `wire` over some times. Returns the flag."""
        flag = self._flags(3, kind="fin")
        settled = 0 if every else 1

        def rule(now: Frame) -> None:
            old = now.flags[flag]
            reads = (now.time >= first) & (now.time <= last) & (old != settled)
            now.flags[flag] = _choose(reads, now.wires[wire] * 1, old)

        self._wire(rule)
        return flag

    def final_until(self, left: int, right: int, now_at: int, first: int, last: int) -> int:
        """One until, judged from the time `now_at`: undefined, then 0 or 1. Returns the flag."""
        flag = self._flags(3, kind="fin")

        def rule(now: Frame) -> None:
            old = now.flags[flag]
            goes_on = now.wires[left] & (now.time < last)
            answer = _choose(now.wires[right] & (now.time >= first), 1, goes_on * UNDEFINED)
            now.flags[flag] = _choose((now.time >= now_at) & (old == UNDEFINED), answer, old)

        self._wire(rule)
        return flag
