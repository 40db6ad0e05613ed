"""Wires and flags: what the rules of a circuit are made of.

An unbounded operator inside another depends on samples that are still to come. Its wire has one
value for each *guess* of what they will bring, and so has all that reads that wire: each such
flag is kept once for each guess. A step shows which guess of the step before each new guess
implies, and takes its flags from that copy. At the end nothing is left to guess.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from stl_gym import limits
from stl_gym.logic import syntax as s
from stl_gym.logic.expressions import Graph, Value

UNDEFINED = 2  # The paper's ⊥.
NEVER = 2**60
"""The end of a trace that goes on."""

Case = tuple[int, ...]
"""A value for each of some guesses."""
Verdict = Callable[[Sequence[Value]], tuple[Value, Value]]
"""From the flags to (known to have failed, known to hold)."""

_DELAY_ADVICE = "A nested operator keeps one flag for each step that it waits for a sibling."
_GUESS_ADVICE = "Each unbounded operator inside another can double the flags: give some a bound."


class Wire(NamedTuple):
    """A value at the present time, for each case of the guesses that it depends on."""

    guesses: tuple[int, ...]
    values: Mapping[Case, Value]

    def under(self, guessed: Mapping[int, int]) -> Value:
        return self.values[tuple(guessed[guess] for guess in self.guesses)]


class Flag(NamedTuple):
    """The position of a flag's copy for each case."""

    guesses: tuple[int, ...]
    positions: Mapping[Case, int]


class _Guess(NamedTuple):
    """How far ahead `right` can be reached through `left`: 0 for not at all, else steps + 1."""

    size: int
    left: Wire
    right: Wire


class Wiring:
    """Makes wires and flags.

    Attributes:
        end: the time of the last sample.
        updates: each flag's next value, from the variables `time`, `a0`, ... and `f0`, ...
        moments: the times at which some comparison with the time changes.
        last: the time by which every verdict is in the flags. It may lie after the end.
    """

    def __init__(self, end: int = NEVER) -> None:
        self.end, self.last, self.graph = end, end, Graph()
        self.atoms: dict[s.Formula, int] = {}
        self.sizes: list[int] = []
        self.names: list[str] = []
        self.initial: list[int] = []
        self.updates: list[Value] = []
        self.moments: set[int] = set()
        self._guesses: list[_Guess] = []
        self._named = {"f": 0, "fin": 0}
        self._rules = 0

    def from_time(self, time: int) -> Value:
        """Whether the present time is `time` or later."""
        if time <= 0 or time > NEVER // 2:
            return self.graph.constant(time <= 0)
        self.moments.add(time)
        return self.graph.variable("time").reaches(time)

    def during(self, first: int, last: int) -> Value:
        return self.from_time(first) & ~self.from_time(last + 1)

    def atom(self, formula: s.Formula) -> Wire:
        position = self.atoms.setdefault(formula, len(self.atoms))
        return self.gate(lambda: self.graph.variable(f"a{position}"))

    def gate(self, rule: Callable[..., Value], *inputs: Wire) -> Wire:
        """A wire without memory."""
        guesses, cases = self._cases(inputs)
        values = {case: rule(*(one.under(guessed) for one in inputs)) for case, guessed in cases}
        return Wire(guesses, values)

    def memory(
        self,
        rule: Callable[..., tuple[Value, Sequence[Value]]],
        inputs: Sequence[Wire],
        size: int,
        count: int = 1,
        kind: str = "f",
    ) -> tuple[Wire, Flag]:
        """Add `count` flags of `size` values. Returns the output and the first flag.

        `rule` takes the flags' old values and the inputs, and gives its output and the new values.
        """
        guesses, cases = self._cases(inputs)
        first, total = len(self.sizes), count * len(cases)
        advice = _GUESS_ADVICE if guesses else _DELAY_ADVICE
        limits.enforce("FLAGS", first + total, "the number of flags", advice)
        for _ in range(total):
            self._named[kind] += 1
            name = f"{kind}{self._named[kind]}"
            self.names.append("fin" if name == "fin1" else name)
            self.sizes.append(size)
            self.initial.append(UNDEFINED if kind == "fin" else 0)
        positions = {case: first + i * count for i, (case, _) in enumerate(cases)}
        olds = [self._implied(guesses, positions, offset) for offset in range(count)]
        outputs = {}
        for case, guessed in cases:
            present = (one.under(guessed) for one in inputs)
            outputs[case], news = rule([old[case] for old in olds], *present)
            self.updates += news
        return Wire(guesses, outputs), Flag(guesses, positions)

    def foreseen(self, left: Wire, right: Wire, start: int, last: int) -> Wire:
        """`left U[start,inf] right` on wires that end at the time `last`, by a new guess."""
        self.last = max(self.last, last)
        goes_on = self.gate(lambda holds: holds & ~self.from_time(last), left)
        new = len(self._guesses)
        self._guesses.append(_Guess(start + 2, goes_on, right))
        limits.enforce("FLAGS", start + 2, "the number of flags", _GUESS_ADVICE)

        def wire(test: Callable[[int], bool]) -> Wire:
            return Wire((new,), {(n,): self.graph.constant(test(n)) for n in range(start + 2)})

        now = self.graph.constant(start == 0)
        far_enough = wire(lambda reach: reach >= max(start, 1))
        return self.gate(lambda p, q, far: (q & now) | (p & far), goes_on, right, far_enough)

    def verdict(self, judge: Callable[..., tuple[Value, Value]], *flags: Flag) -> Verdict:
        """What `judge` says of the flags' values, if it says so whatever is guessed."""
        cases = [dict(zip(flags[0].guesses, case, strict=True)) for case in flags[0].positions]

        def agreed(values: Sequence[Value]) -> tuple[Value, Value]:
            failed = held = self.graph.constant(True)
            for guessed in cases:
                copies = (flag.positions[tuple(guessed[g] for g in flag.guesses)] for flag in flags)
                fails, holds = judge(*(values[position] for position in copies))
                failed, held = failed & fails, held & holds
            return failed, held

        return agreed

    def _cases(
        self, inputs: Sequence[Wire]
    ) -> tuple[tuple[int, ...], list[tuple[Case, dict[int, int]]]]:
        guesses = tuple(sorted({guess for wire in inputs for guess in wire.guesses}))
        ranges = [range(self._guesses[guess].size) for guess in guesses]
        count = math.prod(map(len, ranges))
        limits.enforce("FLAGS", count, "the number of flags", _GUESS_ADVICE)
        self._rules += count
        limits.enforce("FORMULA_NODES", self._rules, "the number of rules in the monitor")
        cases = itertools.product(*ranges)
        return guesses, [(case, dict(zip(guesses, case, strict=True))) for case in cases]

    def _implied(
        self, guesses: tuple[int, ...], positions: Mapping[Case, int], offset: int
    ) -> dict[Case, Value]:
        """For each case of this step, the old value in the copy whose guesses it bears out."""
        table = {case: self.graph.variable(f"f{at + offset}") for case, at in positions.items()}
        for axis, guess in enumerate(guesses):  # Inner operators come first.
            size, left, right = self._guesses[guess]
            older, table = table, {}
            for case in older:
                guessed = dict(zip(guesses, case, strict=True))
                none, here, further = (
                    older[(*case[:axis], reach, *case[axis + 1 :])]
                    for reach in (0, 1, min(case[axis] + 1, size - 1))
                )
                value = right.under(guessed).choose(here, none)
                table[case] = left.under(guessed).choose(further, value) if case[axis] else value
        return table
