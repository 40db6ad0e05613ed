"""The reachable part of the product of a finite model and a mission's automaton."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stl_gym import limits
from stl_gym.envs.core.finite_model import FiniteModel, Labelling
from stl_gym.exact import kernels
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support.compiled import require_indices, require_shape
from stl_gym.support.row_index import RowIndex

_ADVICE = "Use a smaller map, a shorter horizon or a simpler formula, or learn without solving."


class Layer(NamedTuple):
    """One time step, as the kernels read it.

    Its product states, the *entries*, are sorted by node: those of a node start at
    `first_entry[node]`, and `here` holds their states. An *arrival* is a symbol and a next state.
    `chances` and `arrivals` are [state, action, outcome].
    """

    here: np.ndarray
    first_entry: np.ndarray
    successors: np.ndarray
    first_row: int
    chances: np.ndarray
    arrivals: np.ndarray
    symbols: np.ndarray
    next_states: np.ndarray
    costs: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.successors)), np.diff(self.first_entry))


def _dynamics(
    chances: np.ndarray, next_states: np.ndarray, symbols: np.ndarray, costs: np.ndarray
) -> list[np.ndarray]:
    """The last fields of a `Layer`, from one period of a model."""
    states, actions, outcomes = chances.shape
    padded = np.zeros((states, actions, outcomes + -outcomes % kernels.UNROLLED))
    padded[..., :outcomes] = chances
    possible, index = chances > 0, RowIndex.empty(1)
    found = index.add(
        (symbols[possible].astype(np.int64) * states + next_states[possible])[:, None]
    )
    # An outcome with no chance repeats the one before it, so that it reaches nothing new.
    counts = (padded > 0).ravel().cumsum().reshape(padded.shape)
    firsts = counts[..., :1] + (padded[..., :1] == 0)
    arrivals = found.take(np.maximum(counts, firsts) - 1, mode="clip")
    numbered = arrivals, *np.divmod(index.rows[:, 0], states)
    return [
        padded,
        *(array.astype(np.uint32) for array in numbered),
        np.array(costs, float, order="C"),
    ]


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
        self.width = max(costs.shape[3], 1 + automaton.verdicts.shape[1])
        """The number of costs: the objective, the formulas, and then the other constraints."""
        self.cost_range = automaton.horizon * float(np.ptp(np.r_[costs[..., 0].ravel(), 0]))
        """No two policies' objective costs differ by more."""
        states, first_row = model.state_count, len(automaton.verdicts)
        automaton.end_values(states, 1 + self.width)  # Refuses a layer that is too large.
        nodes, start_states, chances = starts
        require_shape("The symbols", symbols, *model.chances.shape)
        require_indices("The symbols", symbols, automaton.successors[0].shape[1])
        require_indices("The first nodes", nodes, len(automaton.successors[0]))
        require_indices("The first states", start_states, states)
        keys, inverse = np.unique(nodes * states + start_states, return_inverse=True)
        self.initial = np.bincount(inverse, chances)
        arrays = model.chances, model.next_states, symbols, costs
        dynamics = [
            _dynamics(*(array[period] for array in arrays))
            for period in range(min(len(model.chances), automaton.horizon))
        ]
        self.layers: list[Layer] = []
        self.offsets = [0]
        self._keys: list[np.ndarray] = []  # `node * state_count + state` for each entry.
        self._ranges: list[np.ndarray] = []
        self._settled, self._cheapest = automaton.settled_rows(), np.zeros(0, np.uint8)
        self._objectives = np.zeros(0)
        for time, successors in enumerate(automaton.successors):
            self.offsets.append(self.offsets[-1] + len(keys))
            limits.enforce(
                "PRODUCT_STATES", self.offsets[-1], "the number of product states", _ADVICE
            )
            first_keys = np.arange(len(successors) + 1) * states
            first_entry = keys.searchsorted(first_keys)
            here = (keys - np.repeat(first_keys[:-1], np.diff(first_entry))).astype(np.uint32)
            layer = Layer(here, first_entry, successors, first_row, *dynamics[model.period(time)])
            reached = np.zeros((automaton.row_count, states), bool)
            self.layers.append(layer)
            self._keys.append(keys)
            self._ranges.append(kernels.mark_reachable(*layer, reached))
            keys = np.flatnonzero(reached[first_row:])

    @classmethod
    def of(cls, model: FiniteModel, mission: Mission) -> Product:
        labelling = Labelling(mission.monitor, model.signals, model.state_count)
        automaton = Automaton(mission, labelling.alphabet)
        symbols = 2 * labelling.letters.astype(np.int32)[model.next_states] + model.ends
        states = np.flatnonzero(model.initial)
        nodes = automaton.first_nodes[labelling.letters[states]]
        return cls(
            model.charging(mission), automaton, symbols, (nodes, states, model.initial[states])
        )

    def __len__(self) -> int:
        return self.offsets[-1]

    def spans(self) -> Iterator[tuple[Layer, slice]]:
        """Each layer, with the numbers of its product states."""
        for time, layer in enumerate(self.layers):
            yield layer, slice(self.offsets[time], self.offsets[time + 1])

    def keys(self) -> np.ndarray:
        """The key of each product state, with nodes numbered across all layers."""
        shifts = self.automaton.offsets * self.model.state_count
        keys = np.concatenate(self._keys)
        for (_, span), shift in zip(self.spans(), shifts, strict=False):
            keys[span] += shift
        return keys

    def table_index(self) -> TableIndex:
        states, automaton = RowIndex(self.model.rows), self.automaton
        return TableIndex(
            states, len(states), automaton.clocks, automaton.node_of_clock, self.keys()
        )

    def best_response(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Backward induction on `prices @ costs`. Returns the actions, and their expected costs."""
        require_shape("The prices", prices, self.width)
        after, now = (
            self.automaton.end_values(self.model.state_count, self.width) for _ in range(2)
        )
        # Once the verdicts are known only the objective counts, whatever the multipliers.
        shared = prices[0] > 0 and self.layers[0].costs.shape[2] == 1
        reused = shared and len(self._cheapest) > 0
        if reused:
            actions, objectives = self._cheapest.copy(), self._objectives
        else:
            actions = np.empty(len(self), np.min_scalar_type(self.model.action_count))
            objectives = np.empty(len(self))
        # With no price on the verdicts, all nodes take the same action in a state.
        alike = not prices[1 : 1 + self.automaton.verdicts.shape[1]].any()
        costs = priced_costs = None
        for time, (layer, span) in reversed(list(enumerate(self.spans()))):
            if layer.costs is not costs:
                costs = layer.costs
                priced_costs = costs.reshape(-1, costs.shape[2]) @ prices[: costs.shape[2]]
                priced_costs = priced_costs.reshape(costs.shape[:2])
            settled = self._settled[time] if reused else np.full(len(layer.successors), -1)
            tables = after, now, actions[span], settled, objectives[span]
            kernels.choose(*layer, self._ranges[time], prices, priced_costs, alike, *tables)
            after, now = now, after
        if shared and not reused:
            self._cheapest, self._objectives = actions.copy(), objectives
        firsts = after[self.layers[0].first_row :].reshape(-1, self.width)[self._keys[0]]
        return actions, self.initial @ firsts

    def occupancy(self, responses: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """[product state, response]: the chance of being there under a mixture of actions."""
        occupancy, spans = np.empty((len(responses), len(self))), list(self.spans())[:-1]
        occupancy[:, : self.offsets[1]] = np.outer(weights, self.initial)
        arriving = np.zeros((self.automaton.row_count, self.model.state_count))
        entries = arriving[self.layers[0].first_row :].ravel()
        for actions, mass in zip(responses, occupancy, strict=True):
            require_shape("A response", actions, len(self))
            require_indices("A response's actions", actions, self.model.action_count)
            for (layer, span), keys in zip(spans, self._keys[1:], strict=True):
                kernels.push(*layer, actions[span], mass[span], arriving)
                kernels.collect(entries, keys, mass[span.stop :])
        return occupancy.T

    def explicit(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Transitions [state * actions + action, target], and the costs of those pairs.

        The targets are the product states, and after them the automaton's verdicts.
        """
        states, blocks, costs = self.model.state_count, [], []
        targets = len(self) + len(self.automaton.verdicts)
        for time, (layer, span) in enumerate(self.spans()):
            nodes, here = layer.nodes, layer.here
            chances, arrivals = layer.chances[here], layer.arrivals[here]
            rows = layer.successors[nodes[:, None, None], layer.symbols[arrivals]].astype(np.int64)
            following = self._keys[min(time + 1, len(self.layers) - 1)]
            going_on = span.stop + following.searchsorted(
                (rows - layer.first_row) * states + layer.next_states[arrivals]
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
