"""The inner loop of planning on a mesh. Places are counted in cells."""

import numpy as np
from numpy import ndarray as Array

from stl_gym.support.compiled import compiled

_SEARCH_STEPS = (0.5, 0.25, 0.125)  # Between the levels of the lattice of actions.


@compiled
def _surround(place: Array, shape: Array, points: Array, weights: Array) -> None:
    """Write the points around a place, and their weights in linear interpolation."""
    points[0], weights[0], count = 0, 1, 1
    for axis, size in enumerate(shape):
        inside = min(place[axis], size - 1.0) if place[axis] > 0 else 0.0  # Also for NaN.
        below = min(int(inside), size - 2)
        for i in range(count):
            points[i] = points[i] * size + below
            points[count + i], weights[count + i] = points[i] + 1, weights[i] * (inside - below)
            weights[i] -= weights[count + i]
        count *= 2


@compiled
def corners(places: Array, shape: Array) -> tuple[Array, Array]:
    points = np.empty((len(places), 2 ** len(shape)), np.uint32)
    weights = np.empty(points.shape, np.float32)
    for i in range(len(places)):
        _surround(places[i], shape, points[i], weights[i])
    return points, weights


@compiled
def _smooth_at(place: Array, shape: Array, offsets: Array, weights: Array, values: Array) -> float:
    """A quadratic B-spline of the flat `values`. The `offsets` lead to its rows of three points."""
    first, count, low, middle, high = 0, 1, 0.0, 0.0, 0.0
    weights[0] = 1
    for axis in range(len(shape)):
        size = shape[axis]
        inside = min(place[axis], size - 1.0) if place[axis] > 0 else 0.0  # Also for NaN.
        nearest = int(inside + 0.5)
        low, high = (0.5 - inside + nearest) ** 2 / 2, (0.5 + inside - nearest) ** 2 / 2
        middle = 1 - low - high
        if nearest == 0:  # Past an edge the values go on in a straight line.
            nearest, low, middle, high = 1, middle + 2 * low, high - low, 0.0
        elif nearest == size - 1:
            nearest, low, middle, high = size - 2, 0.0, low - high, middle + 2 * high
        first = first * size + nearest - 1
        if axis < len(shape) - 1:
            for i in range(count):
                weight = weights[i]
                weights[i], weights[count + i] = low * weight, middle * weight
                weights[2 * count + i] = high * weight
            count *= 3
    lows = middles = highs = np.float32(0)
    for i in range(count):
        at = np.uint64(first + offsets[i])
        lows += weights[i] * values[at]
        middles += weights[i] * values[at + np.uint64(1)]
        highs += weights[i] * values[at + np.uint64(2)]
    return float(low * lows + middle * middles + high * highs)


@compiled
def _spline_offsets(shape: Array) -> Array:
    offsets = np.zeros(1, np.int64)
    for size in shape[1:]:
        offsets = np.concatenate((offsets, offsets + 1, offsets + 2)) * size
    return offsets


@compiled
def back_up(
    targets: Array,
    costs: Array,
    shape: Array,
    levels: int,
    arriving: Array,
    now: Array,
    best: Array,
) -> None:
    """One step back, from the values [node, part, point] of `arriving` to those of `now`.

    Part 0 is the priced cost, and the others are the violations that go with it. Actions lie on a
    lattice with `levels` on each axis, and a search between its levels follows. The place found
    goes to `best`. With 0 levels, actions are discrete, and `best` gets the number.
    """
    actions, axes, width = costs.shape[1], best.shape[2] if levels else 0, len(shape)
    points, weights = corners(targets[0], shape)
    rows, place = _spline_offsets(shape), np.empty(width, np.float32)
    shares = np.empty(len(rows), np.float32)
    slopes, curves = np.empty((axes, width), np.float32), np.empty((axes, 2), np.float32)
    found, offsets = np.empty(width, np.float32), np.empty(axes, np.float32)
    for point in range(len(costs)):
        for action in range(actions):
            _surround(targets[point, action], shape, points[action], weights[action])
        for node in range(len(arriving)):
            chosen, least = 0, np.inf
            for action in range(actions):
                total = costs[point, action]
                for i in range(points.shape[1]):
                    total += weights[action, i] * arriving[node, 0, points[action, i]]
                if total < least:
                    chosen, least = action, total
            best[node, point, 0], cost, stride = chosen, costs[point, chosen], actions
            for i in range(width):
                found[i] = targets[point, chosen, i]
            values = arriving[node, 0]
            least = cost + _smooth_at(found, shape, rows, shares, values)
            for axis in range(axes):  # Around the chosen action: a line, and a parabola of costs.
                stride //= levels
                level = chosen // stride % levels
                inward = min(max(level, 1), levels - 2) - level
                middle = chosen + inward * stride
                below, above = middle - stride, middle + stride
                for i in range(width):
                    slopes[axis, i] = (targets[point, above, i] - targets[point, below, i]) / 2
                bend = costs[point, below] - 2 * costs[point, middle] + costs[point, above]
                curves[axis, 0] = (costs[point, above] - costs[point, below]) / 2 - inward * bend
                curves[axis, 1], offsets[axis], best[node, point, axis] = bend, 0, level
            for size in _SEARCH_STEPS:
                for axis in range(axes):
                    for step in (size, -size):
                        if not 0 <= best[node, point, axis] + step <= levels - 1:
                            continue
                        for i in range(width):
                            place[i] = found[i] + step * slopes[axis, i]
                        rise = step * (
                            curves[axis, 0] + curves[axis, 1] * (offsets[axis] + step / 2)
                        )
                        total = cost + rise + _smooth_at(place, shape, rows, shares, values)
                        if total < least:
                            least, cost = total, cost + rise
                            offsets[axis] += step
                            best[node, point, axis] += step
                            for i in range(width):
                                found[i] = place[i]
                            break
            now[node, 0, point] = least
            for part in range(1, now.shape[1]):
                now[node, part, point] = _smooth_at(
                    found, shape, rows, shares, arriving[node, part]
                )
