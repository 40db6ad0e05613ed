"""Exact evaluation: follow a policy's probability through time.

This works on the raw flags and on what the policy visits, so it shares no automaton and no
product with the solvers, and takes policies that tell equivalent flags apart.
"""

from __future__ import annotations

import numpy as np

from stl_gym import limits
from stl_gym.envs.core.finite_model import FiniteModel, Labelling
from stl_gym.envs.observation.layout import Layout
from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor_table import START, MonitorTable
from stl_gym.policies import Policy

_CHUNK_OUTCOMES = 1_000_000


def follow(
    model: FiniteModel, mission: Mission, layout: Layout, policy: Policy
) -> tuple[np.ndarray, np.ndarray]:
    """The policy's expected costs, and the expected number of its steps from each state."""
    limits.enforce("TABLE_HORIZON", mission.horizon, "the horizon of an exact evaluation")
    follower = _Follower(model, mission, layout)
    for weight, component in policy.components():
        follower.run(component, weight)
    return follower.values, follower.visits


class _Follower:
    def __init__(self, model: FiniteModel, mission: Mission, layout: Layout) -> None:
        self._model, self._mission, self._layout = model, mission, layout
        labelling = Labelling(mission.monitor, model.signals, model.state_count)
        self._letters, self._table = labelling.letters, MonitorTable(mission, labelling.alphabet)
        self._costs = model.charging(mission).step_costs()
        self.values = np.zeros(max(self._costs.shape[3], 1 + mission.count))
        self.visits = np.zeros(model.state_count)

    def run(self, policy: Policy, weight: float) -> None:
        count = self._model.state_count
        states = np.flatnonzero(self._model.initial)
        keys = self._table.advance(np.array([START]), self._letters[states]) * count + states
        mass, visited = weight * self._model.initial[states], 0
        entries = self._model.chances[0, 0].size + len(self._layout.names)
        chunk = max(_CHUNK_OUTCOMES // entries, 1)
        for time in range(self._mission.horizon):
            visited += len(keys)
            limits.enforce("PRODUCT_STATES", visited, "the number of states that the policy visits")
            parts = [
                self._step(
                    policy, time, *np.divmod(keys[i : i + chunk], count), mass[i : i + chunk]
                )
                for i in range(0, len(keys), chunk)
            ]
            keys, mass = _merged(*map(np.concatenate, zip(*parts, strict=True)))
            if not len(keys):
                return

    def _step(
        self, policy: Policy, time: int, clocks: np.ndarray, states: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        model, table, period = self._model, self._table, self._model.period(time)
        self.visits += np.bincount(states, mass, model.state_count)
        rows = np.hstack([model.rows[states], table.clocks.rows[clocks]])
        flow = mass[:, None] * policy.action_probabilities(self._layout.encode(rows))
        sources, actions = np.nonzero(flow)
        flow, pairs = flow[sources, actions], (period, states[sources], actions)
        self.values[: self._costs.shape[3]] += flow @ self._costs[pairs]

        flow = flow[:, None] * model.chances[pairs]
        possible = np.nonzero(flow)
        flow, next_states = flow[possible], model.next_states[pairs][possible]
        letters = self._letters[next_states]
        next_clocks = table.advance(clocks[sources[possible[0]]], letters)
        over = model.ends[pairs][possible] | (time + 1 == self._mission.horizon)
        failures = table.failures_at_end(next_clocks[over], letters[over])
        self.values[1 : 1 + self._mission.count] += flow[over] @ self._mission.costs(failures)
        return _merged((next_clocks * model.state_count + next_states)[~over], flow[~over])


def _merged(keys: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(inverse, mass)
