"""The native vector environment's passes over its copies.

Indices are cast to unsigned, which spares Numba's check for negative ones. Several short passes
are faster than one long one.
"""

import numpy as np
from numpy import ndarray as Array
from numpy import uint64

from stl_gym.support.compiled import compiled

OUTCOME = np.dtype([("reward", float), ("state", np.int32), ("letter", np.int32)])


@compiled
def all_below(actions: Array, count: int) -> bool:
    valid = True
    for i in range(len(actions)):
        valid &= bool(uint64(actions[i]) < uint64(count))
    return valid


@compiled
def draw_outcomes(
    states: Array, actions: Array, waiting: Array, luck: Array, bounds: Array
) -> Array:
    """Flat places in `bounds`, the cumulative chances [state, action, outcome].

    `luck` has a random number for each copy that is not waiting.
    """
    count, flat = len(states), bounds.ravel()
    action_count, outcome_count = uint64(bounds.shape[1]), uint64(bounds.shape[2])
    if len(luck) < count:
        given, luck, drawn = luck, np.zeros(count), 0
        for i in range(count):
            if not waiting[i]:
                luck[i] = given[drawn]
                drawn += 1
    places = np.empty(count, np.uint32)
    if outcome_count <= 4:  # Counted, since a branch on luck cannot be predicted.
        last = outcome_count - uint64(1)
        second, third = min(uint64(1), last), min(uint64(2), last)
        for i in range(count):
            place = (uint64(states[i]) * action_count + uint64(actions[i])) * outcome_count
            passed = uint64(luck[i] >= flat[place]) + uint64(luck[i] >= flat[place + second])
            places[i] = place + passed + uint64(luck[i] >= flat[place + third])
        return places
    for i in range(count):
        place = (uint64(states[i]) * action_count + uint64(actions[i])) * outcome_count
        while luck[i] >= flat[place]:
            place += uint64(1)
        places[i] = place
    return places


@compiled
def arrive(
    states: Array,
    clocks: Array,
    waiting: Array,
    places: Array,
    outcomes: Array,
    moves: Array,
    constraints: int,
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """Move the states to their outcomes, in place, and look the monitor's moves up.

    Returns the next clocks, the rewards, the summed costs, the costs, whether time is up, and
    whether all the moves were filled in. A copy that is waiting keeps its clock, and gets zeros.
    """
    count = len(states)
    after, over = np.empty(count, np.int64), np.empty(count, np.bool_)
    rewards, total = np.empty(count), np.empty(count)
    for i in range(count):
        outcome = outcomes[places[i]]
        move = moves[uint64(clocks[i]), uint64(outcome.letter)]
        states[i], rewards[i] = outcome.state, outcome.reward
        after[i], total[i], over[i] = move.clock, move.cost, move.over
    some_wait = False
    for i in range(count):
        some_wait |= waiting[i]
    if some_wait:
        for i in range(count):
            if waiting[i]:
                after[i], rewards[i], total[i], over[i] = clocks[i], 0.0, 0.0, False
    known = True
    for i in range(count):
        known &= after[i] != 0
    costs = np.empty((count, constraints))
    if constraints == 1:
        flat = costs.ravel()
        for i in range(count):
            flat[i] = total[i]
    else:
        costs[:] = 0.0
        for i in range(count):
            if total[i]:
                failures = moves[clocks[i], outcomes[places[i]].letter].failures
                for constraint in range(constraints):
                    costs[i, constraint] = failures >> constraint & 1
    return after, rewards, total, costs, over, known


@compiled
def join_rows(states: Array, clocks: Array, state_rows: Array, clock_rows: Array) -> Array:
    inner, outer = state_rows.shape[1], clock_rows.shape[1]
    rows = np.empty((len(states), inner + outer), np.int64)
    _fill_columns(rows, 0, state_rows, states)
    _fill_columns(rows, inner, clock_rows, clocks)
    return rows


@compiled
def _fill_columns(rows: Array, first: int, source: Array, chosen: Array) -> None:
    """`rows[:, first : first + width] = source[chosen]`, in passes of 4, 2 or 1 columns.

    A loop over a few entries is slow, and so is a pass for each column.
    """
    done, width = 0, source.shape[1]
    into, flat = rows.ravel(), source.ravel()
    one, two, three = uint64(1), uint64(2), uint64(3)
    while done < width:
        size = 4 if width - done >= 4 else min(width - done, 2)
        for i in range(len(chosen)):
            to, of = uint64(i * rows.shape[1] + first + done), uint64(chosen[i] * width + done)
            if size == 4:
                a, b, c, d = flat[of], flat[of + one], flat[of + two], flat[of + three]
                into[to], into[to + one], into[to + two], into[to + three] = a, b, c, d
            elif size == 2:
                into[to], into[to + one] = flat[of], flat[of + one]
            else:
                into[to] = flat[of]
        done += size
