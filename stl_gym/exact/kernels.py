"""Passes over one layer of a product. The first arguments of each are a `Layer`'s fields.

Indices are unsigned, which spares Numba's check for negative ones.
"""

import numpy as np
from numpy import ndarray as Array

from stl_gym.support.compiled import compiled

UNROLLED = 4
"""The number of outcomes is padded to a multiple of this, since short loops are slow."""


@compiled
def mark_reachable(
    here: Array,
    first_entry: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    arrivals: Array,
    symbols: Array,
    next_states: Array,
    costs: Array,
    reached: Array,
) -> Array:
    """Mark the rows and states that follow. Returns each node's range of arrivals."""
    ranges, flat = np.zeros((len(successors), 2), np.uint32), arrivals.reshape(len(arrivals), -1)
    marks = np.zeros(len(symbols), np.bool_)
    for node in range(len(successors)):
        low, high = np.uint32(len(symbols)), np.uint32(0)
        for entry in range(first_entry[node], first_entry[node + 1]):
            state = here[entry]
            for move in range(flat.shape[1]):
                marks[flat[state, move]] = True
            for move in range(flat.shape[1]):
                low, high = min(low, flat[state, move]), max(high, flat[state, move])
        for arrival in range(low, high + np.uint32(1)):
            if marks[arrival]:
                reached[successors[node, symbols[arrival]], next_states[arrival]] = True
                marks[arrival] = False
        ranges[node, 0], ranges[node, 1] = low, high + 1
    return ranges


@compiled
def choose(
    here: Array,
    first_entry: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    arrivals: Array,
    symbols: Array,
    next_states: Array,
    costs: Array,
    ranges: Array,
    prices: Array,
    priced_costs: Array,
    alike: bool,
    after: Array,
    now: Array,
    chosen: Array,
    settled: Array,
    objectives: Array,
) -> None:
    """One Bellman backup: pick the cheapest actions, and find each of their costs to go.

    `after` and `now` are [row, state, cost]. A node with a verdict's row in `settled` keeps what
    `chosen` and `objectives` hold for it. The other nodes write to both. With `alike`, all
    nodes share their choice in a state.
    """
    _, actions, outcomes = chances.shape
    width, one, two, three = len(prices), np.uint64(1), np.uint64(2), np.uint64(3)
    odds, ends = chances.ravel(), arrivals.ravel()
    priced, values = np.empty(len(symbols)), np.empty((width, len(symbols)))
    taken = np.full(len(chances), -1, np.int32)
    for node in range(len(successors)):
        if settled[node] >= 0:
            for cost in range(width):
                verdict = after[settled[node], 0, cost]
                for entry in range(first_entry[node], first_entry[node + 1]):
                    now[first_row + node, here[entry], cost] = (
                        verdict if cost else objectives[entry]
                    )
            continue
        # What each arrival is worth from this node, looked up once for all that lead to it.
        for arrival in range(ranges[node, 0], ranges[node, 1]):
            row, total = np.uint32(successors[node, symbols[arrival]]), 0.0
            for cost in range(width):
                values[cost, arrival] = after[row, next_states[arrival], cost]
                total += prices[cost] * values[cost, arrival]
            priced[arrival] = total
        for entry in range(first_entry[node], first_entry[node + 1]):
            state, best, least = here[entry], 0, np.inf
            if known := alike and taken[state] >= 0:
                best = taken[state]
            for action in range(0 if known else actions):
                total, i = (
                    priced_costs[state, action],
                    np.uint64((state * actions + action) * outcomes),
                )
                for _ in range(outcomes // UNROLLED):
                    total += (odds[i] * priced[ends[i]] + odds[i + one] * priced[ends[i + one]]) + (
                        odds[i + two] * priced[ends[i + two]]
                        + odds[i + three] * priced[ends[i + three]]
                    )
                    i += np.uint64(UNROLLED)
                if total < least:
                    best, least = action, total
            chosen[entry] = taken[state] = best
            for cost in range(width):
                total = costs[state, best, cost] if cost < costs.shape[2] else 0.0
                first = np.uint64((state * actions + best) * outcomes)
                for outcome_at in range(first, first + np.uint64(outcomes)):
                    total += odds[outcome_at] * values[cost, ends[outcome_at]]
                now[first_row + node, state, cost] = total
            objectives[entry] = now[first_row + node, state, 0]


@compiled
def push(
    here: Array,
    first_entry: Array,
    successors: Array,
    first_row: int,
    chances: Array,
    arrivals: Array,
    symbols: Array,
    next_states: Array,
    costs: Array,
    chosen: Array,
    mass: Array,
    arriving: Array,
) -> None:
    """Move probability one step forward."""
    for node in range(len(successors)):
        for entry in range(first_entry[node], first_entry[node + 1]):
            if mass[entry] > 0:
                state, action = here[entry], chosen[entry]
                for outcome in range(chances.shape[2]):
                    arrival = arrivals[state, action, outcome]
                    row, chance = (
                        successors[node, symbols[arrival]],
                        chances[state, action, outcome],
                    )
                    arriving[row, next_states[arrival]] += mass[entry] * chance


@compiled
def collect(entries: Array, keys: Array, mass: Array) -> None:
    """Move the `entries` at `keys` into `mass`."""
    for i in range(len(keys)):
        key = np.uint64(keys[i])
        mass[i], entries[key] = entries[key], 0.0
