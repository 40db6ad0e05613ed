"""Follows a mission through the episodes of one inner environment."""

from __future__ import annotations

from typing import Any

from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.wrappers.signals import SignalReader
from stl_gym.logic.mission import Mission


class Tracker:
    """Turns inner observations into rows for a `Layout`, and into the mission's info."""

    def __init__(self, mission: Mission, layout: Layout, signals: SignalReader) -> None:
        self._mission, self._layout, self._signals = mission, layout, signals
        self.state = mission.monitor.start
        self.signals: dict[str, float] = {}
        self.running = False

    def begin(self, observation: Any, info: Any) -> tuple[list[Any], dict[str, Any]]:
        self.state, self.running = self._mission.monitor.start, False
        return self._read(observation, info, ended=False)

    def advance(
        self, observation: Any, info: Any, terminated: bool, truncated: bool
    ) -> tuple[list[Any], dict[str, Any]]:
        # A time limit that falls on the horizon says nothing about the inner state.
        ended = terminated or (truncated and self.state.time + 1 < self._mission.horizon)
        return self._read(observation, info, bool(ended))

    def _read(self, observation: Any, info: Any, ended: bool) -> tuple[list[Any], dict[str, Any]]:
        self.signals = self._signals(observation, info)
        letter, labels = self._mission.monitor.read(self.signals)
        self.state, over, own = self._mission.advance(self.state, letter, ended)
        self.running = not over
        own.update(labels=set(labels), signals=dict(self.signals), inner_ended=ended)
        return [*self._layout.inner.row(observation), self.state.time, *self.state.flags], own
