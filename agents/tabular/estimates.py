"""A table's costs, and the errors of those estimates, by replay and with no new steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stl_gym.agents.tabular.lesson import Lesson
from stl_gym.agents.tabular.memory import Replay
from stl_gym.support.compiled import compiled, require_indices, require_shape


@compiled
def _send_forward(
    replay: Replay,
    nodes: np.ndarray,
    sites: np.ndarray,
    successors: np.ndarray,
    chosen: np.ndarray,
    mass: np.ndarray,
    arriving: np.ndarray,
    totals: np.ndarray,
) -> float:
    """Send each entry's mass along the remembered moves of its action. Returns what was sent."""
    actions, sent = len(replay.tries) // len(replay.site_states), 0.0
    for i in range(len(nodes)):
        node, site, state = nodes[i], sites[i], replay.site_states[sites[i]]
        if mass[node, state] > 0:
            pair = site * actions + chosen[node, state]
            for move in range(replay.first_move[pair], replay.first_move[pair + 1]):
                outcome = replay.first_outcome[site] + replay.slots[move]
                share = mass[node, state] * replay.shares[move]
                row = successors[node, replay.symbols[outcome]]
                arriving[row, replay.next_states[outcome]] += share
                for cost in range(replay.costs.shape[1]):
                    totals[cost] += share * replay.costs[move, cost]
                sent += share
    return sent


@compiled
def _trace_back(
    replay: Replay,
    nodes: np.ndarray,
    sites: np.ndarray,
    successors: np.ndarray,
    chosen: np.ndarray,
    mass: np.ndarray,
    after: np.ndarray,
    now: np.ndarray,
    unseen: np.ndarray,
    effects: np.ndarray,
    drift: np.ndarray,
) -> None:
    """Find the entries' costs to go, and add up how far each move lies from its action's mean.

    `chosen` and `mass` have a first axis for the tables of a blend. `drift` adds up how the costs
    would change if the unseen outcomes had their chances.
    """
    actions, own = len(replay.tries) // len(replay.site_states), replay.costs.shape[1]
    near = np.empty(replay.most_outcomes)
    for i in range(len(nodes)):
        node, site, state = nodes[i], sites[i], replay.site_states[sites[i]]
        first, last = replay.first_outcome[site], replay.first_outcome[site + 1]
        total = 0.0
        for table in range(len(chosen)):
            total += mass[table, node, state]
        for cost in range(after.shape[2]):
            prior, value = 0.0, 0.0
            for outcome in range(first, last):
                row = successors[node, replay.symbols[outcome]]
                near[outcome - first] = after[row, replay.next_states[outcome], cost]
                prior += near[outcome - first] / (last - first)
            for table in range(len(chosen) if total else 1):
                pair, weight = site * actions + chosen[table, node, state], mass[table, node, state]
                following, mean = 0.0, 0.0
                for move in range(replay.first_move[pair], replay.first_move[pair + 1]):
                    following += replay.shares[move] * near[replay.slots[move]]
                    mean += replay.shares[move] * replay.costs[move, cost] if cost < own else 0.0
                mean = mean + following if replay.tries[pair] else now[node, state, cost]
                value += mean * weight / total if total else mean
                if weight > 0 and replay.tries[pair]:
                    drift[cost] += weight * unseen[pair] * (prior - following)
                    for move in range(replay.first_move[pair], replay.first_move[pair + 1]):
                        target = replay.costs[move, cost] if cost < own else 0.0
                        effects[move, cost] += weight * (target + near[replay.slots[move]] - mean)
                        effects[move, -1] += weight if cost == 0 else 0.0
            now[node, state, cost] = value


def replayed(lesson: Lesson, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table's costs and its occupancy [node, state]. What was never tried goes badly."""
    automaton, ends = lesson.automaton, len(lesson.automaton.verdicts)
    require_shape("A table", table, len(automaton), lesson.entries.state_count)
    require_indices("A table's actions", table, lesson.action_count)
    totals, occupancy = np.zeros(lesson.worst_to_go.shape[1]), np.zeros(table.shape)
    np.add.at(occupancy, lesson.starts[:2], lesson.starts[2])
    for time, successors in enumerate(automaton.successors):
        nodes, arriving = lesson.nodes(time), np.zeros((automaton.row_count, table.shape[1]))
        layer = *lesson.reachable[time], successors, table[nodes], occupancy[nodes]
        sent = _send_forward(lesson.replay, *layer, arriving, totals)
        if (untried := occupancy[nodes].sum() - sent) > 1e-12:
            totals += untried * lesson.worst_to_go[time]
        totals[lesson.formulas] += arriving[:ends].sum(axis=1) @ automaton.verdicts
        if time + 1 < automaton.horizon:
            following = occupancy[lesson.nodes(time + 1)]
            following += arriving[ends : ends + len(following)]
    return totals, occupancy


def standard_errors(
    lesson: Lesson, tables: Sequence[np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """The errors of the replayed costs of the tables' blend, by the delta method.

    They are the blend's own. It is less certain than its parts where they meet by chance, as when
    a slip leaves one in the state where another rests.
    """
    automaton, replay, ends = lesson.automaton, lesson.replay, len(lesson.automaton.verdicts)
    # The safest table comes first, since it stands for the blend where none has been.
    values, occupancies = zip(*(replayed(lesson, table) for table in tables), strict=True)
    order = np.argsort(np.array(values)[:, 1:].sum(axis=1)).tolist()
    width, states = lesson.worst_to_go.shape[1], lesson.entries.state_count
    effects = np.zeros((len(replay.shares), width + 1))  # The last column counts the visits.
    drift = np.zeros(width)
    after, now = (automaton.end_values(states, width) for _ in range(2))
    for time in reversed(range(automaton.horizon)):
        nodes, now[ends:] = lesson.nodes(time), lesson.worst_to_go[time]
        chosen = np.stack([tables[i][nodes] for i in order])
        mass = np.stack([weights[i] * occupancies[i][nodes] for i in order])
        layer = *lesson.reachable[time], automaton.successors[time], chosen, mass
        _trace_back(replay, *layer, after, now[ends:], lesson.unseen, effects, drift)
        after, now = now, after
    noise = replay.shares / replay.tries[lesson.pairs]
    variances = noise @ effects[:, :-1] ** 2
    # A move's own costs may be random too, and so may the start.
    variances[: replay.costs.shape[1]] += noise @ (effects[:, -1:] * replay.deviations) ** 2
    at_start, shares = after[ends:][lesson.starts[:2]], lesson.starts[2]
    variances += shares @ (at_start - shares @ at_start) ** 2 / lesson.episodes
    return np.sqrt(variances + drift**2)
