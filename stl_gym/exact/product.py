"""The reachable part of the product of a finite model and a mission's automaton."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stl_gym import limits
from stl_gym.envs.core.finite_model import FiniteModel, Labelling
from stl_gym.exact import kernels
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support.row_index import RowIndex

_ADVICE = "Use a smaller map, a shorter horizon or a simpler formula, or learn without solving."


class Layer(NamedTuple):
    """One time step, as the kernels read it. `keys` are `node * state_count + state`."""

    keys: np.ndarray
    successors: np.ndarray
    first_row: int
    chances: np.ndarray
    next_states: np.ndarray
    symbols: np.ndarray
    costs: np.ndarray


class Product:
    """Product states are numbered by time, node and state. Transitions stay factored.

    Args:
        symbols: the automaton's symbol for each outcome of the model.
        starts: the nodes, states and chances of time 0.
    """

    def __init__(
        self,
        model: FiniteModel,
        automaton: Automaton,
        symbols: np.ndarray,
        starts: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        self.model, self.automaton = model, automaton
        costs = model.step_costs()
        self.width = costs.shape[3] + automaton.verdicts.shape[1]
        """The number of costs: the objective, and one for each constraint."""
        states, first_row = model.state_count, len(automaton.verdicts)
        automaton.end_values(states, 1 + self.width)  # Refuses a layer that is too large.
        nodes, start_states, chances = starts
        keys, inverse = np.unique(nodes * states + start_states, return_inverse=True)
        self.initial = np.bincount(inverse, chances)
        dynamics = [
            [
                np.require(array[period], kind, ["C", "W"])
                for array, kind in (
                    (model.chances, float),
                    (model.next_states, np.int32),
                    (symbols, np.int32),
                    (costs, float),
                )
            ]
            for period in range(min(len(model.chances), automaton.horizon))
        ]
        self.layers: list[Layer] = []
        self.offsets = [0]
        for time, successors in enumerate(automaton.successors):
            self.offsets.append(self.offsets[-1] + len(keys))
            limits.enforce(
                "PRODUCT_STATES", self.offsets[-1], "the number of product states", _ADVICE
            )
            self.layers.append(Layer(keys, successors, first_row, *dynamics[model.period(time)]))
            reached = np.zeros((automaton.row_count, states), bool)
            kernels.mark_reachable(*self.layers[-1], reached)
            keys = np.flatnonzero(reached[first_row:])

    @classmethod
    def of(cls, model: FiniteModel, mission: Mission) -> Product:
        labelling = Labelling(mission.monitor, model.signals, model.state_count)
        automaton = Automaton(mission, labelling.alphabet)
        symbols = 2 * labelling.letters.astype(np.int32)[model.next_states] + model.ends
        states = np.flatnonzero(model.initial)
        nodes = automaton.first_nodes[labelling.letters[states]]
        return cls(model, automaton, symbols, (nodes, states, model.initial[states]))

    def __len__(self) -> int:
        return self.offsets[-1]

    def spans(self) -> Iterator[tuple[Layer, slice]]:
        """Each layer, with the numbers of its product states."""
        for time, layer in enumerate(self.layers):
            yield layer, slice(self.offsets[time], self.offsets[time + 1])

    def keys(self) -> np.ndarray:
        """The key of each product state, with nodes numbered across all layers."""
        shifts = self.automaton.offsets * self.model.state_count
        return np.concatenate([layer.keys + shifts[time] for time, layer in enumerate(self.layers)])

    def table_index(self) -> TableIndex:
        states, automaton = RowIndex(self.model.rows), self.automaton
        return TableIndex(
            states, len(states), automaton.clocks, automaton.node_of_clock, self.keys()
        )

    def best_response(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Backward induction on `prices @ costs`. Returns the actions, and their expected costs."""
        after, now = (
            self.automaton.end_values(self.model.state_count, self.width) for _ in range(2)
        )
        priced_after, priced_now = after @ prices, now @ prices
        actions = np.empty(len(self), np.min_scalar_type(self.model.action_count))
        for layer, span in reversed(list(self.spans())):
            kernels.choose(*layer, prices, priced_after, after, priced_now, now, actions[span])
            after, now, priced_after, priced_now = now, after, priced_now, priced_after
        first = self.layers[0]
        return actions, self.initial @ after[first.first_row :].reshape(-1, self.width)[first.keys]

    def occupancy(self, actions: np.ndarray) -> np.ndarray:
        """The chance of being in each product state under a deterministic policy."""
        occupancy = np.empty(len(self))
        occupancy[: self.offsets[1]] = self.initial
        for time, (layer, span) in enumerate(list(self.spans())[:-1]):
            arriving = np.zeros((self.automaton.row_count, self.model.state_count))
            kernels.push(*layer, actions[span], occupancy[span], arriving)
            following = slice(span.stop, self.offsets[time + 2])
            occupancy[following] = arriving[layer.first_row :].ravel()[self.layers[time + 1].keys]
        return occupancy

    def explicit(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Transitions [state * actions + action, target], and the costs of those pairs.

        The targets are the product states, and after them the automaton's verdicts.
        """
        states, blocks, costs = self.model.state_count, [], []
        targets = len(self) + len(self.automaton.verdicts)
        for time, (layer, span) in enumerate(self.spans()):
            nodes, here = np.divmod(layer.keys, states)
            chances = layer.chances[here]
            rows = layer.successors[nodes[:, None, None], layer.symbols[here]].astype(np.int64)
            following = self.layers[min(time + 1, len(self.layers) - 1)].keys
            going_on = span.stop + following.searchsorted(
                (rows - layer.first_row) * states + layer.next_states[here]
            )
            columns = np.where(rows < layer.first_row, len(self) + rows, going_on)
            pairs = len(here) * self.model.action_count
            where = np.nonzero(chances.reshape(pairs, -1))
            entries = (
                chances.reshape(pairs, -1)[where],
                (where[0], columns.reshape(pairs, -1)[where]),
            )
            blocks.append(sparse.csr_array(entries, shape=(pairs, targets)))
            costs.append(layer.costs[here].reshape(pairs, -1))
        return sparse.vstack(blocks, format="csr"), np.concatenate(costs)
