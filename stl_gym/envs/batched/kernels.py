"""The native vector environment's passes over its copies.

Indices are cast to unsigned, which spares Numba's check for negative ones.
"""

import numpy as np
from numpy import ndarray as Array
from numpy import uint64

from stl_gym.support.compiled import compiled


@compiled
def all_below(actions: Array, count: int) -> bool:
    valid = True
    for action in actions:
        valid &= bool(uint64(action) < uint64(count))
    return valid


@compiled
def move(
    states: Array,
    clocks: Array,
    actions: Array,
    waiting: Array,
    luck: Array,
    bounds: Array,
    next_states: Array,
    rewards: Array,
    ends: Array,
    letters: Array,
    next_clocks: Array,
) -> tuple[Array, Array, Array, bool]:
    """Move the states that are not waiting, in place.

    `bounds` holds the cumulative chances [state, action, outcome], and the next four are flat.
    Returns the rewards, the ends, the next clocks, and whether all of those were in the table.
    """
    count, drawn, known, flat = len(states), uint64(0), True, bounds.ravel()
    action_count, outcome_count = uint64(bounds.shape[1]), uint64(bounds.shape[2])
    gained, ended, after = np.zeros(count), np.zeros(count, np.bool_), clocks.copy()
    for i in range(count):
        if not waiting[i]:
            outcome = (uint64(states[i]) * action_count + uint64(actions[i])) * outcome_count
            while luck[drawn] >= flat[outcome]:
                outcome += uint64(1)
            drawn += uint64(1)
            clock = next_clocks[uint64(clocks[i]), uint64(letters[outcome])]
            states[i], after[i] = next_states[outcome], clock
            gained[i], ended[i] = rewards[outcome], ends[outcome]
            known &= clock >= 0
    return gained, ended, after, known


@compiled
def charge(
    before: Array,
    failed: Array,
    ended: Array,
    waiting: Array,
    clock_rows: Array,
    clock_failed: Array,
    horizon: int,
    constraints: int,
) -> tuple[Array, Array, Array]:
    """`Mission.advance` for each copy: the summed cost, the costs, and whether it is over."""
    count = len(before)
    total, costs, over = np.zeros(count), np.zeros((count, constraints)), np.zeros(count, np.bool_)
    for i in range(count):
        if not waiting[i]:
            clock = uint64(before[i])
            time = clock_rows[clock, 0]
            over[i] = ended[i] | (time + 1 == horizon)
            fresh = failed[i] & ~(clock_failed[clock] * (time > 0))
            if fresh != 0:
                for constraint in range(constraints):
                    costs[i, constraint] = fresh >> constraint & 1
                    total[i] += costs[i, constraint]
    return total, costs, over


@compiled
def join_rows(states: Array, clocks: Array, state_rows: Array, clock_rows: Array) -> Array:
    inner, outer = state_rows.shape[1], clock_rows.shape[1]
    rows = np.empty((len(states), inner + outer), np.int64)
    # By columns, because loops over a few entries are slow.
    for j in range(inner):
        for i in range(len(states)):
            rows[i, j] = state_rows[uint64(states[i]), j]
    for j in range(outer):
        for i in range(len(states)):
            rows[i, uint64(inner + j)] = clock_rows[uint64(clocks[i]), j]
    return rows
