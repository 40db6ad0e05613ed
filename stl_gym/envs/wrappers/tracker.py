"""Follows a mission through the episodes of one inner environment."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import Letter, MonitorState


class Tracker:
    """Turns the signals of each step into the monitor's `state`, and into the mission's info.

    A signal with no value at reset takes its value of time 1 there. The monitor then waits, and
    reads both samples in the first step.
    """

    def __init__(self, mission: Mission, sources: Any = None) -> None:
        self._mission = mission
        self.state = mission.monitor.start
        self.signals: dict[str, float] = {}
        self.running = False
        self.inputs = mission.monitor.signals
        self.failed = self.held = 0
        """The masks of the verdicts that an early end has settled."""
        self._unread: dict[str, Any] | None = None

    @property
    def verdicts(self) -> tuple[int, int]:
        """The masks of the formulas known to have failed, and to hold."""
        return self.state.failed | self.failed, self.state.held | self.held

    def begin(self, values: dict[str, Any]) -> dict[str, Any]:
        monitor = self._mission.monitor
        self.running, self.failed, self.held = False, 0, 0
        if len(values) < len(monitor.signals):
            self.state, self._unread = monitor.start._replace(time=0), values
            self.signals, self.running = values, True
            return self._info(frozenset())
        self.state, self._unread = monitor.start, None
        return self.advance(values, False, False)

    def advance(self, values: dict[str, Any], terminated: Any, truncated: Any) -> dict[str, Any]:
        mission, monitor, before = self._mission, self._mission.monitor, self.state
        if self._unread is not None:
            before = monitor.step(monitor.start, values | self._unread)
            self._unread = None
        letter, labels = monitor.read(values)
        self.state = after = monitor.advance(before, letter)
        self.signals, self.running = values, True
        info = self._info(labels)
        unremarkable = after.failed == before.failed and (before.time > 0 or not after.failed)
        if terminated or truncated or after.time == mission.horizon or not unremarkable:
            # A time limit that falls on the horizon says nothing about the inner state.
            ended = bool(terminated or (truncated and after.time < mission.horizon))
            info.update(self._charge(before, letter, ended))
        return info

    def _info(self, labels: frozenset[str]) -> dict[str, Any]:
        return {
            "cost": 0.0,
            "costs": np.zeros(self._mission.count),
            "labels": set(labels),
            "signals": self.signals.copy(),
            "inner_ended": False,
        }

    def _charge(self, before: MonitorState, letter: Letter, ended: bool) -> dict[str, Any]:
        """The info of a step that fails a formula or ends the episode."""
        mission = self._mission
        after, over, info = mission.advance(before, letter, ended)
        self.running = not over
        if ended:
            charged = sum(1 << i for i in np.flatnonzero(info["costs"]).tolist())
            self.failed = after.failed | charged
            self.held = mission.everything & ~self.failed
            resting = mission.costs(np.array(self.held & ~after.held)) > 0
            info.update(inner_ended=True, rests_on_held=resting)
        return info
