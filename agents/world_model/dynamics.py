"""The model of one step: a linear fit, and a network for whatever that clearly misses.

A state is the inner observation and the signals. The outputs are the state's change, the costs
that are not a formula's, and the logit of an early end.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.nn import functional

from stl_gym.agents.world_model.episodes import Episodes
from stl_gym.agents.world_model.networks import Network, spread

_HIDDEN, _BATCH = 96, 256
_HELD_OUT = 8  # One episode of so many says how far to trust the network.
_MOST_ROWS = 20_000  # For each statistic and linear fit.
_RIDGE = 1e-8
_EXACT = 1e-4  # Errors of this share of a column's deviation are rounding.
_LEAST_GAIN = 0.03  # The share of an output's error that the network must remove, to be used.
_NO_END = -10.0


class Dynamics:
    """`width` entries of a state are observed. `priced` are the columns of the costs to model."""

    def __init__(
        self, like: Episodes, width: int, priced: list[int], rng: np.random.Generator
    ) -> None:
        self.width, self.priced, self.size = width, priced, like.states.shape[2]
        self.horizon, _, self.axes = like.actions.shape
        inputs, outputs = self.size + self.axes + 1, self.size + len(priced) + 1
        self.outputs = outputs
        self._network = Network([inputs, _HIDDEN, _HIDDEN, outputs], rng)
        self._linear = np.zeros((inputs + self.axes + 1, outputs), np.float32)
        self._scales, self._trust = np.ones(outputs, np.float32), np.zeros(outputs, np.float32)
        self._ties = np.eye(self.size + 1, self.size, dtype=np.float32)
        self._bounds = np.zeros((2, self.size), np.float32)
        self._layers: list[list[np.ndarray]] = []

    def fit(
        self, episodes: Episodes, recent: int, updates: int, rate: float, rng: np.random.Generator
    ) -> None:
        """The last `recent` episodes, which are most like those to come, count for half."""
        inputs, targets = self._rows(episodes)
        owners = np.nonzero(episodes.taken)[1]
        late = owners >= episodes.number - recent
        chances = np.where(late, 1 / max(late.sum(), 1), 0) + 1 / len(owners)
        spare = (owners % _HELD_OUT == _HELD_OUT - 1) & (episodes.number >= _HELD_OUT)

        def drawn(count: int, among: np.ndarray) -> np.ndarray:
            return rng.choice(len(owners), count, p=chances * among / (chances @ among))

        sample = drawn(_MOST_ROWS, np.ones(len(owners)))
        if len(owners) <= _MOST_ROWS:
            sample = np.r_[sample[: len(owners)], : len(owners)]
        self._survey(inputs[sample, : self.size] + targets[sample, : self.size])
        self._network.standardise(inputs[sample].mean(axis=0), spread(inputs[sample]))
        self._fit_linear(inputs[sample], targets[sample])
        rows = drawn(updates * _BATCH, ~spare)
        self._fit_network(inputs[rows], targets[rows], rate)
        rows = np.flatnonzero(spare) if spare.any() else sample
        self._weigh_network(inputs[rows[-_MOST_ROWS:]], targets[rows[-_MOST_ROWS:]])
        self._trust[-1] = targets[:, -1].any()
        self._prepare()

    def _rows(self, episodes: Episodes) -> tuple[np.ndarray, np.ndarray]:
        taken = episodes.taken
        before, after = episodes.states[:-1][taken], episodes.states[1:][taken]
        times = np.nonzero(taken)[0] / self.horizon
        inputs = np.column_stack([before, episodes.actions[taken], times])
        outputs = after - before, episodes.costs[taken][:, self.priced], episodes.ended[taken]
        return inputs.astype(np.float32), np.nan_to_num(np.column_stack(outputs))

    def _survey(self, states: np.ndarray) -> None:
        """A signal that is linear in the observation is tied to it, so the two cannot drift."""
        seen, signals = states[:, : self.width], states[:, self.width :]
        mean, scale = seen.mean(axis=0), spread(seen)
        design = np.column_stack([(seen - mean) / scale, np.ones(len(seen))])
        weights = _least_squares(design, signals)
        tied = (design @ weights - signals).std(axis=0) <= _EXACT * spread(signals)
        slopes, columns = weights[:-1, tied] / scale[:, None], self.width + np.flatnonzero(tied)
        self._ties = np.eye(self.size + 1, self.size, dtype=np.float32)
        self._ties[:, columns] = 0
        self._ties[: self.width, columns] = slopes
        self._ties[-1, columns] = weights[-1, tied] - mean @ slopes
        # Far wider than all that was seen. It only keeps a wild model's numbers finite.
        room = 100 * np.ptp(states, axis=0)
        self._bounds = np.array([states.min(axis=0) - room, states.max(axis=0) + room])

    def _design(self, inputs: np.ndarray) -> np.ndarray:
        standardised = (inputs - self._network.mean) / self._network.scale
        squares = inputs[:, self.size : -1] ** 2
        return np.concatenate([standardised, squares, np.ones_like(inputs[:, :1])], axis=1)

    def _raw_network(self, design: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            standardised = torch.from_numpy(design[:, : -self.axes - 1])
            return np.asarray(self._network(standardised, functional.silu).numpy() * self._scales)

    def _fit_linear(self, inputs: np.ndarray, targets: np.ndarray) -> None:
        """The costs also get the squares of the actions, which makes an effort exact."""
        design, size = self._design(inputs), self.size
        rest = targets - self._trust * self._raw_network(design)
        plain = np.r_[: inputs.shape[1], -1]
        self._linear[plain, :size] = _least_squares(design[:, plain], rest[:, :size])
        self._linear[:, size:-1] = _least_squares(design, rest[:, size:-1])
        ends = targets[:, -1].mean()
        self._linear[-1, -1] = np.log(ends) if ends else _NO_END
        errors = np.abs(targets - design @ self._linear).mean(axis=0)
        scales = np.maximum(errors, _EXACT * spread(targets))
        scales[-1] = 1
        for part in self._network.layers[-1]:
            part.data *= torch.from_numpy(np.minimum(self._scales / scales, 10))
        self._scales = scales

    def _fit_network(self, inputs: np.ndarray, targets: np.ndarray, rate: float) -> None:
        """Each output's error counts by its logarithm, so pure noise cannot drown the rest."""
        design = self._design(inputs)
        wanted = torch.from_numpy((targets - design @ self._linear) / self._scales)
        standardised = torch.from_numpy(design[:, : inputs.shape[1]].copy())
        ends, base = torch.from_numpy(targets[:, -1]), float(self._linear[-1, -1])
        for first in range(0, len(inputs), _BATCH):
            batch = slice(first, first + _BATCH)
            outputs = self._network(standardised[batch], functional.silu)
            errors = (outputs[:, :-1] - wanted[batch, :-1]).square().mean(0)
            loss = (errors + 1e-4).log().sum()
            if base > _NO_END:
                logits = outputs[:, -1] + base
                surprise = functional.binary_cross_entropy_with_logits(logits, ends[batch])
                loss = loss + surprise / float(np.exp(base) * (1 - base))
            loss.backward()
            self._network.descend(rate * min(1, 2 * (1 - first / len(inputs))))

    def _weigh_network(self, inputs: np.ndarray, targets: np.ndarray) -> None:
        design = self._design(inputs)
        missed = targets - design @ self._linear
        before = np.abs(missed).mean(axis=0)
        after = np.abs(missed - self._raw_network(design)).mean(axis=0)
        useful = (after < (1 - _LEAST_GAIN) * before) & (before > _EXACT * spread(targets))
        self._trust = useful.astype(np.float32)

    def _prepare(self) -> None:
        self._layers = self._network.arrays() if self._trust.any() else []
        for part in self._layers[-1] if self._layers else ():
            part *= self._scales * self._trust

    @property
    def may_end(self) -> bool:
        return bool(self._trust[-1])

    def step(self, states: np.ndarray, actions: np.ndarray, time: Any) -> tuple[np.ndarray, Any]:
        """The outputs, and what `pull_back` needs."""
        inputs = np.empty((len(states), self.size + self.axes + 1), np.float32)
        inputs[:, : self.size], inputs[:, self.size : -1] = states, actions
        inputs[:, -1] = time / self.horizon
        design = self._design(inputs)
        outputs, slopes = design @ self._linear, []
        if self._layers:
            values = design[:, : inputs.shape[1]]
            for weights, bias in self._layers[:-1]:
                sums = values @ weights + bias
                gate = 0.5 + 0.5 * np.tanh(0.5 * sums)
                values = sums * gate
                slopes.append(gate + values * (1 - gate))
            outputs += values @ self._layers[-1][0] + self._layers[-1][1]
        return outputs, (actions, slopes)

    def pull_back(self, pulls: np.ndarray, tape: Any) -> tuple[np.ndarray, np.ndarray]:
        """From the gradient at the outputs to those at the states and the actions."""
        actions, slopes = tape
        design = pulls @ self._linear.T
        inputs = design[:, : -self.axes - 1]
        if self._layers:
            pulls = pulls @ self._layers[-1][0].T
            for (weights, _), slope in zip(self._layers[-2::-1], slopes[::-1], strict=True):
                pulls = (pulls * slope) @ weights.T
            inputs += pulls
        inputs /= self._network.scale
        squares = design[:, -self.axes - 1 : -1]
        return inputs[:, : self.size], inputs[:, self.size : -1] + 2 * actions * squares

    def settle(self, states: np.ndarray) -> np.ndarray:
        """States with their tied signals worked out anew."""
        states = np.minimum(np.maximum(states, self._bounds[0]), self._bounds[1])
        return np.asarray(states @ self._ties[:-1] + self._ties[-1])

    def unsettle(self, pulls: np.ndarray) -> np.ndarray:
        return np.asarray(pulls @ self._ties[:-1].T)

    def residuals(self, episodes: Episodes) -> np.ndarray:
        """[time, episode, output]: what real steps added to the prediction, or NaN."""
        inputs, targets = self._rows(episodes)
        parts = inputs[:, : self.size], inputs[:, self.size : -1], inputs[:, -1] * self.horizon
        found = np.full((*episodes.taken.shape, targets.shape[1]), np.nan, np.float32)
        found[episodes.taken] = targets - self.step(*parts)[0]
        found[episodes.taken, -1] = 0
        return found

    def state(self) -> list[Any]:
        fitted = self._linear, self._scales, self._trust, self._ties, self._bounds
        return [self._network.state(), *fitted]

    def restore(self, state: list[Any]) -> None:
        network, self._linear, self._scales, self._trust, self._ties, self._bounds = state
        self._network.restore(network)
        self._prepare()


def _least_squares(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    design = design.astype(float)
    gram = design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, design.T @ targets))
