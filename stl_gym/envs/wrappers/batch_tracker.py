"""Follows a mission through the episodes of many copies, each at its own time."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import overwrite, select
from stl_gym.envs.wrappers.endings import Endings
from stl_gym.logic.mission import Mission
from stl_gym.logic.resolver import Resolver

Values = dict[str, Any]


class BatchTracker:
    """`Tracker` for `count` copies, with one call of the monitor for all.

    Attributes:
        times: of each copy, and `flags`, as [flag, copy].
        signals: the latest scalars, and `unread`, the copies that have none yet.
    """

    def __init__(self, mission: Mission, resolver: Resolver, count: int) -> None:
        self._mission, self._resolver, self._endings = mission, resolver, Endings(mission)
        self._start = np.array(mission.monitor.start.flags, np.int64)[:, None]
        self.times, self.flags = np.zeros(count, np.int64), np.tile(self._start, count)
        self.signals: dict[str, np.ndarray] = {}
        self.unread = np.zeros(count, bool)
        self._failed, self._held, self._charged = np.zeros((3, count), np.int64)
        self._letters = np.zeros((len(mission.monitor.atoms), count), bool)
        self._firsts: list[tuple[str, np.ndarray, Any]] = []  # What unread copies had at reset.
        self._memory: Any = None

    def read(
        self, values: Values, present: Values, fresh: np.ndarray, moving: np.ndarray | None
    ) -> None:
        """Take one sample of the `moving` copies, or of all. The `fresh` ones start an episode."""
        if self._firsts:
            self._catch_up(values, fresh, moving)
        starting = fresh.nonzero()[0]
        self._charged[starting] = 0
        if present:
            late = fresh & ~np.all(list(present.values()), axis=0)
            self._wait(late, values, present)
            moving = ~late if moving is None else moving & ~late
        self._advance(values, fresh, starting, moving)

    def _catch_up(self, values: Values, fresh: np.ndarray, moving: np.ndarray | None) -> None:
        """Read time 0 in the copies that have waited for their first step."""
        self.unread = self.unread & ~fresh
        self._firsts = [(name, had & ~fresh, known) for name, had, known in self._firsts]
        if moving is not None:  # Resets alone, so the others wait on.
            self._firsts = self._firsts if self.unread.any() else []
            return
        first = dict(values)
        for name, had, known in self._firsts:
            if had.any():
                first[name] = overwrite(first[name], had, select(known, had))
        self._advance(first, self.unread, self.unread.nonzero()[0], self.unread)
        self.unread, self._firsts = np.zeros_like(fresh), []

    def _wait(self, late: np.ndarray, values: Values, present: Values) -> None:
        self.unread = self.unread | late
        self.times[late], self.flags[:, late] = 0, self._start
        self._failed[late] = self._held[late] = 0
        everyone = np.arange(len(late))
        for name, found in values.items():
            self._firsts.append((name, late & present.get(name, True), select(found, everyone)))

    def _advance(
        self, values: Values, fresh: np.ndarray, starting: np.ndarray, moving: np.ndarray | None
    ) -> None:
        monitor, count = self._mission.monitor, len(fresh)
        if moving is not None and not moving.any():
            return
        if not self._resolver.plain:
            values, self._memory = self._resolver.batch(values, self._memory, fresh, moving)
        times = self.times + 1
        times[starting], self.flags[:, starting] = 0, self._start
        if moving is None:
            self.signals, self.times, self._letters = values, times, monitor.letters(values, count)
            self.flags, self._failed, self._held = monitor.advance_many(
                times, self.flags, self._letters
            )
            return
        self.signals = {
            name: np.where(moving, one, self.signals.get(name, 0.0)) for name, one in values.items()
        }
        letters = monitor.letters(select(values, moving), int(moving.sum()))
        self.times[moving], self._letters[:, moving] = times[moving], letters
        self.flags[:, moving], self._failed[moving], self._held[moving] = monitor.advance_many(
            times[moving], self.flags[:, moving], letters
        )

    def signal_info(self, mask: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The signals of the copies in `mask` as a vector info, and which copies have them all."""
        if not self._firsts:
            return self.signals | {"_" + name: mask for name in self.signals}, mask
        read = mask & ~self.unread
        info = self.signals | {"_" + name: read for name in self.signals}
        for name, had, known in self._firsts if self._resolver.plain else ():
            if (had := had & mask).any():
                info[name] = np.where(had, known, info.get(name, 0.0))
                info["_" + name] = had | info.get("_" + name, read)
        return info, read

    def charge(
        self, values: Values, stepped: np.ndarray, terminated: np.ndarray, truncated: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Which episodes the step just read has ended, and the mission's info."""
        mission = self._mission
        last = self.times == mission.horizon
        # A time limit that falls on the horizon says nothing about the inner state.
        ended = (terminated | (truncated > last)) & stepped
        over, failed = ended | last, self._failed * stepped  # One at reset is charged a step later.
        info = {"inner_ended": ended}
        if len(copies := ended.nonzero()[0]):
            failed[copies] = verdicts = self._failures_at_end(values, copies)
            resting = np.zeros(len(ended), np.int64)
            resting[copies] = mission.everything ^ (verdicts | self._held[copies])
            info["rests_on_held"] = self._by_constraint(resting, bool)
        costs = self._by_constraint(failed ^ self._charged, float)
        self._charged = failed
        info["cost"] = costs[:, 0].copy() if mission.count == 1 else costs.sum(axis=1)
        info["costs"] = costs
        if len(copies) or over.any():
            info["is_success"] = over & (failed == 0)
        return over, info

    def _by_constraint(self, masks: np.ndarray, kind: type) -> np.ndarray:
        single = self._mission.count == 1
        return (masks[:, None] if single else self._mission.costs(masks)).astype(kind)

    def _failures_at_end(self, values: Values, copies: np.ndarray) -> np.ndarray:
        mission, resolver, memory = self._mission, self._resolver, self._memory
        times, flags = self.times[copies], self.flags.take(copies, axis=1)
        letters = self._letters.take(copies, axis=1)
        if resolver.remembers and mission.early_end == "hold":
            # Earlier values go on changing for a few steps, until they are the held ones too.
            for _ in resolver.held(select(values, copies[0]), None):
                later, memory = resolver.batch(values, memory, np.zeros(len(self.times), bool))
                times, letters = (
                    times + 1,
                    mission.monitor.letters(select(later, copies), len(copies)),
                )
                flags = mission.monitor.advance_many(times, flags, letters)[0]
            return mission.failures_at_end_many(times, flags, letters)
        return self._endings.failures(times, flags, letters)
