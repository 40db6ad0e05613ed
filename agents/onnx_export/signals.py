"""Which signals the graph is given, and which it reads from its own normalised observation."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.wrappers.signals import ABSENT, SignalReader
from stl_gym.errors import InputError
from stl_gym.logic.signal_names import locate, select
from stl_gym.policies.controller import Wiring


class SignalInputs:
    """The graph's input `signals` has the values of `names`, in that order.

    What is given at time 0 for a signal that is known to have no value at reset is ignored.

    Attributes:
        unrounded: the signals that were float32 already when the policy learned.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._needed = wiring.mission.monitor.present_signals if wiring.mission else ()
        entries, normalised = _entries_of_observation(wiring), wiring.normalisation is not None
        self._entries = entries if normalised else {}  # A robot knows the others itself.
        self.names = [name for name in self._needed if name not in self._entries]
        self.unrounded = set(entries) if wiring.layout.inner.space.dtype == np.float32 else set()
        # If one part of a vector is late, a reset shows no signal, not even those that it has.
        plain = wiring.mission and wiring.mission.monitor.resolver().plain
        self._late = wiring.late_signals if plain else ()

    def values(self, given: Any, observation: Any, time: Any) -> dict[str, Any]:
        found = {name: observation[entry, None] for name, entry in self._entries.items()}
        for position, name in enumerate(self.names):
            value = given[position, None]
            found[name] = np.where(time == 0, np.nan, value) if name in self._late else value
        return {name: found[name].astype(float) for name in self._needed}


def _entries_of_observation(wiring: Wiring) -> dict[str, int]:
    """The signals that are an entry of a Box, found by reading one that holds its own positions."""
    space, entries = wiring.layout.inner.space, {}
    if wiring.mission is None or not isinstance(space, spaces.Box):
        return {}
    monitor, positions = wiring.mission.monitor, np.arange(np.prod(space.shape, dtype=int))
    reader = SignalReader(monitor, wiring.signals, space, present=True)
    for name in monitor.present_signals:
        root, steps = locate(name, reader.sources)
        source = reader.sources.get(root, ())
        if not callable(source) and source != ():
            with contextlib.suppress(InputError, TypeError, ValueError):
                found = reader.value(root, positions.reshape(space.shape), {}, *[ABSENT] * 3)
                entries[name] = int(np.asarray(select(name, found, steps)).item())
    return entries
