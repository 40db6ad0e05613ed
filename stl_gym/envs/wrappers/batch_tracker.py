"""Follows a mission through the episodes of many copies, each at its own time."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import overwrite, select
from stl_gym.envs.wrappers import batch_kernels as kernels
from stl_gym.envs.wrappers.batch_kernels import HELD, TIME
from stl_gym.envs.wrappers.batch_monitor import CLOCK, FLAGS, BatchMonitor
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission
from stl_gym.logic.resolver import Resolver

Values = dict[str, Any]
_NO_ENDINGS = np.zeros((0, 2), np.int64)


class BatchTracker:
    """`Tracker` for `count` copies, with one call of the monitor for all.

    Attributes:
        signals: the latest scalars, and `unread`, the copies that have none yet.
    """

    def __init__(self, mission: Mission, resolver: Resolver, count: int) -> None:
        self._mission, self._resolver, self._monitor = mission, resolver, BatchMonitor(mission)
        self._states = np.tile(self._monitor.start, (count, 1))
        self._letters = np.zeros((len(mission.monitor.atoms), count), bool)
        self.signals: dict[str, np.ndarray] = {}
        self.unread = np.zeros(count, bool)
        self._firsts: list[tuple[str, np.ndarray, Any]] = []  # What unread copies had at reset.
        self._memory: Any = None

    @property
    def clocks(self) -> np.ndarray:
        """The time and the flags, as [entry, copy]."""
        return self._states[:, CLOCK].T

    @property
    def held(self) -> np.ndarray:
        """For each copy, the mask of the formulas known to hold."""
        return self._states[:, HELD].copy()

    def read(
        self, values: Values, present: Values, fresh: np.ndarray, moving: np.ndarray | None
    ) -> None:
        """Take one sample of the `moving` copies, or of all. The `fresh` ones start an episode."""
        if self._firsts:
            self._catch_up(values, fresh, moving)
        if present:
            late = fresh & ~np.all(list(present.values()), axis=0)
            self._wait(late, values, present)
            fresh, moving = fresh & ~late, ~late if moving is None else moving & ~late
        self._advance(values, fresh, moving)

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
        self._advance(first, self.unread, self.unread)
        self.unread, self._firsts = np.zeros_like(fresh), []

    def _wait(self, late: np.ndarray, values: Values, present: Values) -> None:
        self.unread = self.unread | late
        self._states[late] = self._monitor.start
        self._states[late, TIME] = 0
        everyone = np.arange(len(late))
        for name, found in values.items():
            self._firsts.append((name, late & present.get(name, True), select(found, everyone)))

    def _advance(self, values: Values, fresh: np.ndarray, moving: np.ndarray | None) -> None:
        monitor, states = self._mission.monitor, self._states
        if moving is not None and not moving.any():
            return
        if not self._resolver.plain:
            values, self._memory = self._resolver.batch(values, self._memory, fresh, moving)
        kernels.restart(states, fresh, self._monitor.start)
        if moving is None:
            self.signals, self._letters = values, monitor.letters(values, len(fresh))
            self._states = self._monitor.advance(states, self._letters)
            return
        self.signals = {
            name: np.where(moving, one, self.signals.get(name, 0.0)) for name, one in values.items()
        }
        letters = monitor.letters(select(values, moving), int(moving.sum()))
        self._letters[:, moving] = letters
        states[moving] = self._monitor.advance(states[moving], letters)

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
        self, values: Values, terminated: np.ndarray, truncated: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Which episodes the step just read has ended, and the mission's info."""
        states, mission = self._states, self._mission
        flagged = np.ascontiguousarray(terminated, bool), np.ascontiguousarray(truncated, bool)
        if not flagged[0].shape == flagged[1].shape == (len(states),):
            raise InputError(f"terminated and truncated must each hold {len(states)} Booleans.")
        over, ended, copies, some_over = kernels.ends(states, *flagged, mission.horizon)
        endings = self._end(values, copies) if len(copies) else _NO_ENDINGS
        total, costs, success, resting = kernels.charge(
            states, over, copies, endings, mission.count
        )
        info = {"cost": total, "costs": costs, "inner_ended": ended, "formulas_held": self.held}
        if some_over:
            info["is_success"] = success
        if len(copies):
            info["formulas_held"][copies] = mission.everything & ~endings[:, -1]
            info["rests_on_held"] = resting
        return over, info

    def _end(self, values: Values, copies: np.ndarray) -> np.ndarray:
        mission, resolver, memory = self._mission, self._resolver, self._memory
        states, letters = self._states.take(copies, axis=0), self._letters.take(copies, axis=1)
        if not (resolver.remembers and mission.early_end == "hold"):
            return self._monitor.end(states, letters)
        # Earlier values go on changing for a few steps, until they are the held ones too.
        times, flags = states[:, TIME], states[:, FLAGS].T
        for _ in resolver.held(select(values, copies[0]), None):
            later, memory = resolver.batch(values, memory, np.zeros_like(self.unread))
            times, letters = times + 1, mission.monitor.letters(select(later, copies), len(copies))
            flags = mission.monitor.advance_many(times, flags, letters)[0]
        return np.column_stack([mission.failures_at_end_many(times, flags, letters)])
