"""The loops over copies in a step of the batched monitor. In NumPy they are dozens of calls."""

from __future__ import annotations

import numpy as np

from stl_gym.support.compiled import compiled

PLACE, FAILED, HELD, CHARGED, TIME = range(5)
"""The columns of a state, before its flags. `CHARGED` has the failures to pay for in this step."""


@compiled
def restart(states: np.ndarray, fresh: np.ndarray, start: np.ndarray) -> None:
    for copy in range(len(fresh)):
        if fresh[copy]:
            for column in range(len(start)):
                states[copy, column] = start[column]


@compiled
def look_up(
    table: np.ndarray, states: np.ndarray, letters: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """Write each copy's line of `table` into `found`, which may be `states`.

    If some line is still blank, it writes nothing, and returns every copy's place.
    """
    places, blank = states[:, PLACE].copy(), False
    for atom in range(len(letters)):
        for copy in range(len(states)):
            places[copy] += np.int64(letters[atom, copy]) << atom
    for place in places:
        blank |= table[place, 0] == 0
    if blank:
        return places
    for copy, place in enumerate(places):
        for column in range(table.shape[1]):
            found[copy, column] = table[place, column]
    return places[:0]


@compiled
def ends(
    states: np.ndarray, terminated: np.ndarray, truncated: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Which episodes are over, which have ended early (also by number), and if any is over."""
    over, ended = np.empty(len(states), np.bool_), np.empty(len(states), np.bool_)
    copies, count, some = np.empty(len(states), np.int64), 0, False
    for copy in range(len(states)):
        last = states[copy, TIME] == horizon
        # A time limit that falls on the horizon says nothing about the inner state.
        ended[copy] = terminated[copy] | (truncated[copy] & (not last))
        over[copy] = ended[copy] | last
        some |= over[copy]
        copies[count] = copy
        count += ended[copy]
    return over, ended, copies[:count], some


@compiled
def charge(
    states: np.ndarray, over: np.ndarray, copies: np.ndarray, endings: np.ndarray, constraints: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The total cost, the costs, the successes, and the formulas that rest on held values.

    The last column of `endings` has the failures of the `copies` that have ended early.
    """
    total, costs = np.zeros(len(states)), np.zeros((len(states), constraints))
    success, resting = np.empty(len(states), np.bool_), np.zeros(costs.shape, np.bool_)
    number = 0
    for copy in range(len(states)):
        failed, due = states[copy, FAILED], states[copy, CHARGED]
        if number < len(copies) and copies[number] == copy:
            due |= endings[number, -1] ^ failed
            failed, number = endings[number, -1], number + 1
            for i in range(constraints):
                resting[copy, i] = ((failed | states[copy, HELD]) >> i) & 1 == 0
        success[copy] = over[copy] & (failed == 0)
        if due:
            for i in range(constraints):
                costs[copy, i] = (due >> i) & 1
                total[copy] += costs[copy, i]
    return total, costs, success, resting
