"""Passes over one layer of a product. The first arguments of each are a `Layer`'s fields."""

import numpy as np
from numpy import ndarray as Array

from stl_gym.support.compiled import compiled


@compiled
def mark_reachable(
    keys: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    next_states: Array,
    symbols: Array,
    costs: Array,
    reached: Array,
) -> None:
    states, actions, outcomes = chances.shape
    for key in keys:
        node, state = divmod(key, states)
        for action in range(actions):
            for outcome in range(outcomes):
                if chances[state, action, outcome] > 0:
                    row = successors[node, symbols[state, action, outcome]]
                    reached[row, next_states[state, action, outcome]] = True


@compiled
def choose(
    keys: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    next_states: Array,
    symbols: Array,
    costs: Array,
    prices: Array,
    priced_after: Array,
    after: Array,
    priced_now: Array,
    now: Array,
    chosen: Array,
) -> None:
    """One Bellman backup: pick the cheapest actions, and find each of their costs-to-go."""
    states, actions, outcomes = chances.shape
    for i, key in enumerate(keys):
        node, state = divmod(key, states)
        best, least = 0, np.inf
        for action in range(actions):
            total = 0.0
            for cost in range(costs.shape[2]):
                total += prices[cost] * costs[state, action, cost]
            for outcome in range(outcomes):
                # Unsigned indices spare Numba's check for negative ones.
                row = np.uint32(successors[node, np.uint32(symbols[state, action, outcome])])
                value = priced_after[row, np.uint32(next_states[state, action, outcome])]
                total += chances[state, action, outcome] * value
            if total < least:
                best, least = action, total
        chosen[i], priced_now[first_row + node, state] = best, least
        for cost in range(len(prices)):
            total = costs[state, best, cost] if cost < costs.shape[2] else 0.0
            for outcome in range(outcomes):
                row = np.uint32(successors[node, np.uint32(symbols[state, best, outcome])])
                value = after[row, np.uint32(next_states[state, best, outcome]), cost]
                total += chances[state, best, outcome] * value
            now[first_row + node, state, cost] = total


@compiled
def push(
    keys: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    next_states: Array,
    symbols: Array,
    costs: Array,
    chosen: Array,
    mass: Array,
    arriving: Array,
) -> None:
    """Move probability one step forward."""
    states, _, outcomes = chances.shape
    for i, key in enumerate(keys):
        if mass[i] > 0:
            node, state = divmod(key, states)
            for outcome in range(outcomes):
                where = state, np.int64(chosen[i]), outcome
                row = successors[node, symbols[where]]
                arriving[row, next_states[where]] += mass[i] * chances[where]
