"""Follows a mission through the episodes of one inner environment."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.envs.observation import Layout
from stl_gym.envs.signals import SignalReader
from stl_gym.logic.mission import Mission
from stl_gym.meter import METER


class Tracker:
    """Turns inner observations into rows for a `Layout`, and into the mission's info."""

    def __init__(self, mission: Mission, layout: Layout, signals: SignalReader) -> None:
        self._mission, self._layout, self._signals = mission, layout, signals
        self.state = mission.monitor.start
        self.signals: dict[str, float] = {}
        self.running = False

    def begin(self, observation: Any, info: Any) -> tuple[np.ndarray, dict[str, Any]]:
        monitor = self._mission.monitor
        self.running = False
        self.signals = self._signals(observation, info)
        reading = monitor.read(self.signals)
        self.state, self.running = monitor.advance(monitor.start, reading.letter), True
        own = {"cost": 0.0, "costs": np.zeros(self._mission.count)}
        return self._describe(observation, own, reading.labels, False)

    def advance(
        self, observation: Any, info: Any, terminated: bool, truncated: bool
    ) -> tuple[np.ndarray, dict[str, Any]]:
        METER.spend(1)
        self.signals = self._signals(observation, info)
        reading = self._mission.monitor.read(self.signals)
        # A time limit that falls on the horizon says nothing about the inner state.
        ended = bool(terminated or (truncated and self.state.time + 1 < self._mission.horizon))
        self.state, over, own = self._mission.advance(self.state, reading.letter, ended)
        self.running = not over
        return self._describe(observation, own, reading.labels, ended)

    def _describe(
        self, observation: Any, own: dict[str, Any], labels: frozenset[str], ended: bool
    ) -> tuple[np.ndarray, dict[str, Any]]:
        own.update(labels=set(labels), signals=dict(self.signals), inner_ended=ended)
        clock = (self.state.time, *self.state.flags)
        return np.concatenate([self._layout.inner.rows(observation)[0], clock]), own
