"""The update rules of the flags, as a circuit that runs once for each time step.

A rule reads the time, the letter, the earlier rules' outputs (wires) and its own flags.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from stl_gym.logic.expressions import Value
from stl_gym.logic.syntax import UNBOUNDED
from stl_gym.logic.wiring import UNDEFINED, Flag, Wire, Wiring

Step = tuple[Value, list[Value]]
"""A rule's output, and the new values of its flags."""


class Circuit(Wiring):
    """Each method adds one rule, and returns its wire unless it says otherwise."""

    def constant(self, truth: bool) -> Wire:
        return self.gate(lambda: self.graph.constant(truth))

    def between(self, first: int, last: int) -> Wire:
        return self.gate(lambda: self.during(first, last))

    def negation(self, wire: Wire) -> Wire:
        return self.gate(operator.invert, wire)

    def junction(self, wires: Sequence[Wire], every: bool) -> Wire:
        combine = operator.and_ if every else operator.or_
        return self.gate(lambda *values: functools.reduce(combine, values), *wires)

    def delay(self, wire: Wire, steps: int) -> Wire:
        """What `wire` was `steps` ago, and false before that."""

        def rule(line: list[Value], now: Value) -> Step:
            return line[-1].equals(1), [now.choose(1, 0), *line[:-1]]

        return self.memory(rule, [wire], 2, steps)[0] if steps else wire

    def number_before(self, wire: Wire, size: int) -> Wire:
        """The number on `wire` one step ago. At time 0 it is the present one."""

        def rule(old: list[Value], now: Value) -> Step:
            return self.from_time(1).choose(old[0], now), [now]

        return self.memory(rule, [wire], size)[0]

    def recently(self, wire: Wire, width: int) -> Wire:
        """`wire` held in one of the last `width` steps: the paper's f and Sat for F."""
        return self.since(self.constant(True), wire, width)

    def throughout(self, wire: Wire, width: int) -> Wire:
        """`wire` held in all of the last `width` steps: the paper's f and Sat for G."""

        def rule(old: list[Value], now: Value) -> Step:
            count = now.choose(old[0].up(width), 0)
            return count.equals(width), [count]

        return self.memory(rule, [wire], width + 1)[0]

    def since(self, left: Wire, right: Wire, width: int) -> Wire:
        """`right` held in one of the last `width` steps, and `left` ever after."""

        def rule(old: list[Value], left: Value, right: Value) -> Step:
            count = right.choose(width, left.choose(old[0].down(), 0))
            return count.reaches(1), [count]

        return self.memory(rule, [left, right], width + 1)[0]

    def long_since(self, left: Wire, right: Wire, start: int) -> Wire:
        """`right` held `start` or more steps ago, and `left` ever after. The oldest one counts."""

        def rule(old: list[Value], left: Value, right: Value) -> Step:
            age = (left & old[0].reaches(1)).choose(old[0].up(start + 1), right.choose(1, 0))
            return age.equals(start + 1), [age]

        return self.memory(rule, [left, right], start + 2)[0]

    def until(self, left: Wire, right: Wire, steps: int) -> Wire:
        """`left U[0,steps] right` as of `steps` ago. One flag holds each later time's answer."""

        def rule(older: list[Value], left: Value, right: Value) -> Step:
            answer = right.choose(1, left.choose(UNDEFINED, 0))
            line = [answer, *(old.equals(UNDEFINED).choose(answer, old) for old in older)]
            return line[-1].equals(1), line[:-1]

        return self.memory(rule, [left, right], 3, steps)[0]

    def overdue(self, request: Wire, left: Wire, right: Wire, width: int) -> tuple[Wire, Flag]:
        """A request failed `left U right` within `width` steps. Returns the wire and the flag.

        Whatever answers the oldest open request answers all, so the flag counts only its age.
        """

        def rule(old: list[Value], request: Value, left: Value, right: Value) -> Step:
            waiting = (old[0].reaches(1) | request) & ~right
            may_wait = left & ~old[0].reaches(width - 1)
            return waiting & ~may_wait, [(waiting & may_wait).choose(old[0].up(width), 0)]

        return self.memory(rule, [request, left, right], width)

    def unanswered(
        self, request: Wire, left: Wire, right: Wire, start: int, last: int
    ) -> tuple[Wire, Flag]:
        """A request failed `left U[start,inf] right`. Returns the wire and the flag.

        Whatever answers the newest open request answers all. The flag is 1 once it may be answered.
        """

        def rule(old: list[Value], request: Value, left: Value, right: Value) -> Step:
            wait = request.choose(start + 1, old[0].reaches(2).choose(old[0].down(), old[0]))
            waiting = wait.reaches(2) | (wait.equals(1) & ~right)
            may_wait = left & ~self.from_time(last)
            return waiting & ~may_wait, [(waiting & may_wait).choose(wait, 0)]

        return self.memory(rule, [request, left, right], start + 2)

    def breach(self, ban: Wire, left: Wire, right: Wire, width: int) -> Wire:
        """`left U right` came true within `width` steps of a ban. The newest ban lasts longest."""

        def rule(old: list[Value], ban: Value, left: Value, right: Value) -> Step:
            remaining = ban.choose(width, old[0])
            return remaining.reaches(1) & right, [left.choose(remaining.down(), 0)]

        return self.memory(rule, [ban, left, right], width)[0]

    def late_breach(
        self, ban: Wire, left: Wire, right: Wire, start: int, last: int
    ) -> tuple[Wire, Flag]:
        """`left U[start,inf] right` came true after a ban. The oldest ban bites first."""

        def rule(old: list[Value], ban: Value, left: Value, right: Value) -> Step:
            age = old[0].reaches(1).choose(old[0].up(start + 1), ban.choose(1, 0))
            lasts = left & ~self.from_time(last)
            return age.equals(start + 1) & right, [lasts.choose(age, 0)]

        return self.memory(rule, [ban, left, right], start + 2)

    def past(self, left: Wire, right: Wire, start: int, end: int) -> Wire:
        """`left since[start,end] right`. Without an end, it takes one flag."""
        if end == UNBOUNDED or end >= self.end:
            return self.long_since(left, right, min(start, self.end + 1))
        latest = self.since(left, right, end - start + 1) if end > start else right
        always = all(value is self.graph.constant(True) for value in left.values.values())
        if start == 0 or always:
            return self.delay(latest, start)
        return self.junction([self.delay(latest, start), self.throughout(left, start)], every=True)

    def final(self, wire: Wire, first: int, last: int, every: bool) -> Flag:
        """The paper's fin: the minimum or maximum of `wire` over some times. Returns the flag."""
        self.last = max(self.last, last)

        def rule(old: list[Value], now: Value) -> Step:
            reads = self.during(first, last) & ~old[0].equals(0 if every else 1)
            return now, [reads.choose(now.choose(1, 0), old[0])]

        return self.memory(rule, [wire], 3, kind="fin")[1]

    def final_until(self, left: Wire, right: Wire, now_at: int, first: int, last: int) -> Flag:
        """One until, judged from the time `now_at`: undefined, then 0 or 1. Returns the flag."""
        self.last = max(self.last, last)

        def rule(old: list[Value], left: Value, right: Value) -> Step:
            goes_on = left & ~self.from_time(last)
            answer = (right & self.from_time(first)).choose(1, goes_on.choose(UNDEFINED, 0))
            reads = self.from_time(now_at) & old[0].equals(UNDEFINED)
            return right, [reads.choose(answer, old[0])]

        return self.memory(rule, [left, right], 3, kind="fin")[1]
