"""How well a model foresees what the formulas care about."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.margins import MarginReader, predicates_of, typical_steps
from stl_gym.agents.world_model.dynamics import Dynamics
from stl_gym.agents.world_model.episodes import Episodes
from stl_gym.agents.world_model.imagination import Imagined, Sequences
from stl_gym.logic.mission import Mission

_STEPS = 20


def prediction_error(mission: Mission, dynamics: Dynamics, fresh: Episodes) -> float:
    """Replays the first actions of real episodes in the model, and compares the margins.

    The error is a share of how far they really moved, for the worst predicate. One that never
    moved counts as 1, since the model then cannot know how to move it.
    """
    actions, real = fresh.actions[:_STEPS], fresh.states[: _STEPS + 1, :, dynamics.width :]
    noise = np.zeros((*actions.shape[:2], dynamics.outputs), np.float32)
    with np.errstate(all="ignore"):
        replayed = Imagined(Sequences(np.nan_to_num(actions)), dynamics, fresh.states[0], noise)
    taken, monitor = fresh.taken[:_STEPS], mission.monitor
    steps = typical_steps(np.diff(real, axis=0))
    read = MarginReader(predicates_of(monitor.formulas), monitor.signals, steps)
    read.calibrate(real[1:][taken])
    true, told = read(real).values, read(replayed.states[..., dynamics.width :]).values
    # The later half of each episode: in the first steps, noise outweighs the motion.
    late = taken & (2 * np.arange(1, len(taken) + 1)[:, None] > taken.sum(axis=0))
    errors, moves = (
        np.median(np.abs(true - other)[:, 1:][:, late], axis=1) for other in (told, true[:, :1])
    )
    return float(np.max(np.where(moves > 0, errors / (moves + 1e-30), 1), initial=0))
