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
        self.state = mission.monitor.start
        self.signals: dict[str, float] = {}
        self.running = False
        self.failed = self.held = 0
        """The masks of the verdicts that an early end has settled."""
        self._unread: dict[str, Any] | None = None
        self._memory: Any = None

    @property
    def verdicts(self) -> tuple[int, int]:
        """The masks of the formulas known to have failed, and to hold."""
        return self.state.failed | self.failed, self.state.held | self.held

    def begin(self, values: dict[str, Any]) -> dict[str, Any]:
        monitor = self._mission.monitor
        self.state, self._unread, self._memory = monitor.start, None, None
        self.running, self.failed, self.held = False, 0, 0
        if len(values) == len(self._resolver.inputs):
            return self.advance(values, False, False)
        self.state, self._unread = monitor.start._replace(time=0), copy.deepcopy(values)
        self.signals, self.running = values if self._resolver.plain else {}, True
        return self._info(frozenset())

    def advance(self, values: dict[str, Any], terminated: Any, truncated: Any) -> dict[str, Any]:
        """Changes nothing if the values are refused."""
        mission, resolver = self._mission, self._resolver
        monitor, before, memory, signals = mission.monitor, self.state, self._memory, values
        if self._unread is not None:
            first, memory = resolver.scalars(values | self._unread)
            before = monitor.advance(monitor.start, monitor.read(first).letter)
        if not resolver.plain:
            signals, memory = resolver.scalars(values, memory)
        letter, labels = monitor.read(signals)
        self.state = after = monitor.advance(before, letter)
        self.signals, self.running, self._unread, self._memory = signals, True, None, memory
        info = self._info(labels)
        # A failure known at reset is charged on the first step.
        fails = after.failed and (after.failed != before.failed or after.time == 1)
        if fails or terminated or truncated or after.time == mission.horizon:
            # A time limit that falls on the horizon says nothing about the inner state.
            ended = bool(terminated or (truncated and after.time < mission.horizon))
            info.update(self._charge(before, letter, values, ended))
        return info

    def _info(self, labels: frozenset[str]) -> dict[str, Any]:
        return {
            "cost": 0.0,
            "costs": np.zeros(self._mission.count),
            "labels": set(labels),
            "signals": self.signals.copy(),
            "inner_ended": False,
        }

    def _charge(
        self, before: MonitorState, letter: Letter, values: dict[str, Any], ended: bool
    ) -> dict[str, Any]:
        """The info of a step that fails a formula or ends the episode."""
        mission = self._mission
        then = (
            mission.monitor.read(one).letter for one in self._resolver.held(values, self._memory)
        )
        after, over, info = mission.advance(before, letter, ended, then)
        self.running = not over
        if ended:
            charged = sum(1 << i for i, cost in enumerate(info["costs"].tolist()) if cost)
            self.failed = after.failed | charged
            self.held = mission.everything & ~self.failed
            resting = self.held & ~after.held
            info["rests_on_held"] = np.array([resting >> i & 1 for i in range(mission.count)], bool)
            info["inner_ended"] = True
        return info
