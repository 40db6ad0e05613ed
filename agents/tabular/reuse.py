"""Tests, on the data alone, of whether a move teaches about other times and flags."""

from __future__ import annotations

import numpy as np

from stl_gym.support.row_index import distinct_rows

EVERYWHERE, ACROSS_FLAGS, NOWHERE = "everywhere", "across flags", "nowhere"
_FALSE_ALARM = 1e-3  # Over all moves together.
# A mean cost is taken as normal from this many tries on, with twice the variance to be safe.
_LEAST_TRIES, _VARIANCE_SAFETY = 5, 2


def valid_reuse(moves: np.ndarray, times: np.ndarray, totals: np.ndarray) -> str:
    """The widest reuse that a `Memory`'s moves do not contradict."""
    if _differ(moves, totals, within=times, between=moves[:, 0]):
        return NOWHERE  # The flags tell something that the inner observation does not.
    if _differ(moves, totals, within=np.zeros_like(times), between=times):
        return ACROSS_FLAGS
    return EVERYWHERE


def _differ(moves: np.ndarray, totals: np.ndarray, within: np.ndarray, between: np.ndarray) -> bool:
    """Whether some action's outcomes or costs depend on `between`, given `within` and the state."""

    def pooled(*columns: np.ndarray) -> np.ndarray:
        numbers = distinct_rows(np.column_stack(columns))[1]
        return np.column_stack([np.bincount(numbers, column) for column in totals.T])[numbers]

    pair, move = moves[:, 1:3], moves[:, 1:]
    here, overall = pooled(between, move), pooled(within, move)
    tries = pooled(between, pair)[:, 0]
    surprise = np.log(2 * max(len(moves), 1) / _FALSE_ALARM)

    # Chernoff's bound on each outcome's count, which is sound for small counts too.
    seen, expected = here[:, 0] / tries, overall[:, 0] / pooled(within, pair)[:, 0]
    divergence = _entropy_term(seen, expected) + _entropy_term(1 - seen, 1 - expected)
    if (tries * divergence > surprise).any():
        return True

    width = totals.shape[1] // 2
    means = overall[:, 1 : 1 + width] / overall[:, :1]
    variances = overall[:, 1 + width :] / overall[:, :1] - means**2
    shifts = here[:, :1] * (here[:, 1 : 1 + width] / here[:, :1] - means) ** 2
    rounding = 1e-9 * (1 + means**2)
    shifted = shifts > 2 * surprise * _VARIANCE_SAFETY * (variances + rounding)
    return bool((shifted & (here[:, :1] >= _LEAST_TRIES)).any())


def _entropy_term(share: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return share * np.log(np.maximum(share, 1e-300) / np.maximum(reference, 1e-300))
