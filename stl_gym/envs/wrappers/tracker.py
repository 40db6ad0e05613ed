"""Follows a mission through the episodes of one inner environment."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Letter, MonitorState
from stl_gym.logic.resolver import Resolver


class Tracker:
    """Turns the signals of each step into the monitor's `state`, and into the mission's info.

    A signal with no value at reset takes its value of time 1 there. The monitor then waits, and
    reads both samples in the first step.
    """

    def __init__(self, mission: Mission, resolver: Resolver) -> None:
        self._mission, self._resolver = mission, resolver
        self._monitor, self._horizon = mission.monitor, mission.horizon
        self._no_costs = np.zeros(mission.count)
        self.state = mission.monitor.start
        self.signals: dict[str, float] = {}
        self.running = False
        self.failed = self.held = 0
        """The masks of the verdicts that an early end has settled."""
        self._unread: dict[str, Any] | None = None
        self._memory: Any = None
        self._resolves = not resolver.plain

    @property
    def verdicts(self) -> tuple[int, int]:
        """The masks of the formulas known to have failed, and to hold."""
        return self.state.failed | self.failed, self.state.held | self.held

    def begin(self, values: dict[str, Any]) -> dict[str, Any]:
        self.state, self._unread, self._memory = self._monitor.start, None, None
        self.running, self.failed, self.held = False, 0, 0
        self._resolves = not self._resolver.plain
        if len(values) == len(self._resolver.inputs):
            info = self.advance(values, False, False)
        else:
            self.state, self._unread = self.state._replace(time=0), copy.deepcopy(values)
            self.signals, self._resolves = values if self._resolver.plain else {}, True
            info = {"cost": 0.0, "costs": self._no_costs.copy(), "labels": set()}
            info |= {"signals": self.signals, "inner_ended": False, "formulas_held": 0}
        self.running = True
        return info

    def advance(self, values: dict[str, Any], terminated: Any, truncated: Any) -> dict[str, Any]:
        """Changes nothing if the values are refused."""
        monitor, before, signals = self._monitor, self.state, values
        if self._resolves:
            before, signals, memory = self._resolve(values)
        letter, labels = monitor.read(signals)
        if self._resolves:
            self._unread, self._memory, self._resolves = None, memory, not self._resolver.plain
        self.state = after = monitor.advance(before, letter)
        self.signals = signals
        info = {
            "cost": 0.0,
            "costs": self._no_costs.copy(),
            "labels": {*labels},
            "signals": signals,
            "inner_ended": False,
            "formulas_held": after.held,
        }
        time, _, failed, _ = after
        # A failure known at reset is charged on the first step.
        fails = failed and (failed != before.failed or time == 1)
        if fails or terminated or truncated or time == self._horizon:
            # A time limit that falls on the horizon says nothing about the inner state.
            ended = bool(terminated or (truncated and time < self._horizon))
            self._charge(info, before, letter, values, ended)
        return info

    def _resolve(self, values: dict[str, Any]) -> tuple[MonitorState, dict[str, float], Any]:
        """The state before this sample, its scalars, and the resolver's next memory."""
        monitor, before, memory = self._monitor, self.state, self._memory
        if self._unread is not None:
            first, memory = self._resolver.scalars(values | self._unread)
            before = monitor.advance(monitor.start, monitor.read(first).letter)
        return before, *self._resolver.scalars(values, memory)

    def _charge(
        self,
        info: dict[str, Any],
        before: MonitorState,
        letter: Letter,
        values: dict[str, Any],
        ended: bool,
    ) -> None:
        """Fill in the info of a step that fails a formula or ends the episode."""
        mission, resolver = self._mission, self._resolver
        later = resolver.held(values, self._memory) if ended and resolver.remembers else ()
        then = [self._monitor.read(signals).letter for signals in later]
        after, over, charges = mission.advance(before, letter, ended, then)
        info.update(charges)
        self.running = not over
        if ended:
            costs = charges["costs"].tolist()
            self.failed = after.failed | sum([1 << i for i, cost in enumerate(costs) if cost])
            self.held = mission.everything & ~self.failed
            resting = [(self.held & ~after.held) >> i & 1 for i in range(mission.count)]
            info["inner_ended"], info["rests_on_held"] = True, np.array(resting, bool)
