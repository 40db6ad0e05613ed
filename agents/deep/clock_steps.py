"""A mission's monitor on a batch of clock rows [time, *flags]."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.logic.mission import Mission


def advance(mission: Mission, clocks: np.ndarray, letters: np.ndarray) -> np.ndarray:
    time, *flags = clocks.T
    return np.column_stack([time + 1, *mission.monitor.update(time + 1, list(letters.T), flags)])


def verdicts(mission: Mission, clocks: np.ndarray) -> tuple[Any, Any]:
    """The masks of the formulas that have failed, and that hold."""
    return mission.monitor.verdicts(clocks[:, 0], list(clocks[:, 1:].T))


def failures(mission: Mission, clocks: np.ndarray, letters: np.ndarray, ended: np.ndarray) -> Any:
    """The masks of the failed formulas, with the verdict of an early end where there is one."""
    failed, held = verdicts(mission, clocks)
    last, letters, held = clocks[ended], letters[ended], held[ended]
    decided = failed[ended] | held
    while mission.early_end == "hold" and (rows := decided != mission.everything).any():
        last[rows] = advance(mission, last[rows], letters[rows])
        has_failed, held[rows] = verdicts(mission, last[rows])
        decided[rows] = has_failed | held[rows]
    failed[ended] = mission.everything & ~held
    return failed
