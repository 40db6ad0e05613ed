"""The inner loops of a sweep. Each works along the rows of a table, on all its columns at once."""

from __future__ import annotations

import numpy as np

from stl_gym.support.compiled import compiled

FULL_ACTION = 32_767
"""Actions are stored as 16-bit multiples of one over this."""
# Smaller numbers would become subnormal, on which processors are many times slower.
_TINY = np.float32(1e-15)


@compiled
def choose(
    values: np.ndarray, resting_aims: np.ndarray, reach: float, price: float, actions: np.ndarray
) -> np.ndarray:
    """From the values [aim, column], the least values [state, column]. Fills in the actions.

    Moving the aim by u costs `price * u**2`. Within half a point of each aim the spline of the
    values is a parabola, so each piece's minimum has a closed form.
    """
    f32 = np.float32
    aims, columns = values.shape
    level, slope = np.empty_like(values), np.empty_like(values)
    bend, inverse = np.empty_like(values), np.empty_like(values)
    for aim in range(1, aims - 1):
        for j in range(columns):
            before, here, after = values[aim - 1, j], values[aim, j], values[aim + 1, j]
            curvature = (before - here) + (after - here)
            level[aim, j] = here + f32(0.125) * curvature
            slope[aim, j] = f32(0.5) * (after - before)
            bend[aim, j] = f32(0.5) * curvature + f32(price)
    for aim in range(1, aims - 1):
        for j in range(columns):  # A piece that bends down has its minimum at an end.
            inverse[aim, j] = f32(-0.5) / max(bend[aim, j], _TINY)
    least = np.full((len(resting_aims), columns), np.inf, np.float32)
    moves, farthest = np.zeros(columns, np.float32), int(reach + 0.5)
    for state, resting in enumerate(resting_aims):
        best = least[state]
        for k in range(-farthest, farthest + 1):
            low, high = f32(max(-0.5, -reach - k)), f32(min(0.5, reach - k))
            effort, pull, aim = f32(price * k * k), f32(2 * price * k), resting + k
            levels, slopes, bends, inverses = level[aim], slope[aim], bend[aim], inverse[aim]
            for j in range(columns):
                tilt = slopes[j] + pull
                shift = min(max(tilt * inverses[j], low), high)
                value = levels[j] + effort + shift * (tilt + shift * bends[j])
                moves[j] = f32(k) + shift if value < best[j] else moves[j]
                best[j] = min(value, best[j])
        for j in range(columns):
            actions[state, j] = np.int16(moves[j] * f32(FULL_ACTION / reach))
            best[j] = best[j] if best[j] > _TINY else f32(0)
    return least


@compiled
def take_aim(
    chances: np.ndarray, actions: np.ndarray, resting_aims: np.ndarray, reach: float, aims: int
) -> tuple[np.ndarray, float]:
    """From the chances [state, column], those of [aim, column], and the mean squared action."""
    aimed, effort = np.zeros((aims, chances.shape[1]), np.float32), 0.0
    for state, resting in enumerate(resting_aims):
        for j in range(chances.shape[1]):
            chance = chances[state, j]
            if chance > _TINY:
                action = actions[state, j] / FULL_ACTION
                effort += chance * action * action
                nearest = int(np.floor(action * reach + 0.5))
                shift, aim = action * reach - nearest, resting + nearest
                aimed[aim - 1, j] += chance * 0.5 * (0.5 - shift) ** 2
                aimed[aim, j] += chance * (0.75 - shift * shift)
                aimed[aim + 1, j] += chance * 0.5 * (0.5 + shift) ** 2
    return aimed, effort
