"""Finite-horizon Q-learning with experience replay."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.tabular.replay_oracle import Lesson, TabularOracle
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support.compiled import compiled

_OPTIMISM, _CAUTION = -1.0, 0.3  # Standard errors added to each Q-value.


@compiled
def _replay_backward(
    first_site: np.ndarray,
    site_states: np.ndarray,
    first_move: np.ndarray,
    symbols: np.ndarray,
    next_states: np.ndarray,
    repeats: np.ndarray,
    costs: np.ndarray,
    groups: np.ndarray,
    successors: np.ndarray,
    lean: float,
    margins: np.ndarray,
    untried: float,
    after: np.ndarray,
    now: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Q-learning updates for one time step, with step size 1/n, from the finished next step."""
    actions = (len(first_move) - 1) // len(site_states)
    for node, group in enumerate(groups):
        for site in range(first_site[group], first_site[group + 1]):
            best, least = 0, np.inf
            for action in range(actions):
                pair = site * actions + action
                q, tries, spread = untried, 0.0, 0.0
                for move in range(first_move[pair], first_move[pair + 1]):
                    target = costs[move] + after[successors[node, symbols[move]], next_states[move]]
                    error = target - q
                    tries += repeats[move]
                    q += repeats[move] / tries * error
                    spread += repeats[move] * error * (target - q)
                q += lean * (margins[pair] + np.sqrt(max(spread, 0.0)) / max(tries, 1.0))
                if q < least:
                    best, least = action, q
            now[node, site_states[site]], chosen[node, site_states[site]] = least, best


class QLearning(TabularOracle):
    """Replays the memory from the last time step to the first, so one pass converges.

    Each move is replayed at every time and monitor state for which it is valid, at the price of
    the round. The learner is optimistic about uncertain values while it explores, and cautious
    in the response that it returns.
    """

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        return self._sweep(lesson, prices, optimistic)

    def cost_to_go(self, prices: np.ndarray) -> tuple[TableIndex, np.ndarray]:
        """The cautious least `prices @ costs` from each entry of a table, violations included."""
        lesson = self.lesson()
        values = np.zeros((len(lesson.automaton), lesson.entries.state_count))
        self._sweep(lesson, prices, False, values)
        return lesson.entries, values.ravel()

    def _sweep(
        self, lesson: Lesson, prices: np.ndarray, optimistic: bool, values: np.ndarray | None = None
    ) -> np.ndarray:
        automaton, states = lesson.automaton, lesson.entries.state_count
        ends, width = len(automaton.verdicts), lesson.replay.costs.shape[1]
        replay = lesson.replay._replace(costs=lesson.replay.costs @ prices[:width])
        untried = (lesson.best_to_go if optimistic else lesson.worst_to_go) @ prices
        lean, margins = _OPTIMISM if optimistic else _CAUTION, lesson.doubts(prices)
        after = automaton.end_values(states, len(prices)) @ prices
        now = after.copy()
        chosen = np.zeros((len(automaton), states), np.min_scalar_type(self._actions))
        for time in reversed(range(automaton.horizon)):
            nodes = lesson.nodes(time)
            now[ends:] = untried[time] + lean * margins.max()
            layer = lesson.groups[nodes], automaton.successors[time]
            _replay_backward(
                *replay, *layer, lean, margins, untried[time], after, now[ends:], chosen[nodes]
            )
            if values is not None:
                values[nodes] = now[ends : ends + nodes.stop - nodes.start]
            after, now = now, after
        return chosen
