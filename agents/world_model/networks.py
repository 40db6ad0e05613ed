"""Small torch networks whose scales may change without changing what they compute."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch


class Network:
    """A perceptron on standardised inputs, with its optimiser. It starts out giving 0."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        self.layers = [
            [_parameter(rng.normal(0, ins**-0.5, (ins, outs))), _parameter(np.zeros(outs))]
            for ins, outs in itertools.pairwise(sizes)
        ]
        self.layers[-1][0].data.zero_()
        self.mean, self.scale = np.zeros(sizes[0], np.float32), np.ones(sizes[0], np.float32)
        self.parameters = [part for layer in self.layers for part in layer]
        self._optimiser = torch.optim.Adam(self.parameters, betas=(0.9, 0.99), fused=True)
        self._standardised = False

    def __call__(
        self, standardised: torch.Tensor, activation: Callable[[torch.Tensor], torch.Tensor]
    ) -> torch.Tensor:
        values = standardised
        for weights, bias in self.layers[:-1]:
            values = activation(torch.addmm(bias, values, weights))
        return torch.addmm(self.layers[-1][1], values, self.layers[-1][0])

    def standardise(self, mean: np.ndarray, scale: np.ndarray) -> None:
        """Take new statistics for the first inputs."""
        count = len(mean)
        if self._standardised:
            weights, bias = (part.detach().numpy() for part in self.layers[0])
            bias += (mean - self.mean[:count]) / self.scale[:count] @ weights[:count]
            weights[:count] *= (scale / self.scale[:count])[:, None]
        self.mean[:count], self.scale[:count], self._standardised = mean, scale, True

    def descend(self, rate: float) -> None:
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.step()
        self._optimiser.zero_grad()

    def forget_moments(self) -> None:
        self._optimiser.state.clear()

    def arrays(self) -> list[list[np.ndarray]]:
        return [[part.detach().numpy().copy() for part in layer] for layer in self.layers]

    def state(self) -> list[Any]:
        moments = [self._optimiser.state.get(part, {}) for part in self.parameters]
        plain = [{key: value.numpy().copy() for key, value in one.items()} for one in moments]
        return [self.arrays(), self.mean, self.scale, self._standardised, plain]

    def restore(self, state: list[Any]) -> None:
        layers, self.mean, self.scale, self._standardised, moments = state
        arrays = itertools.chain.from_iterable(layers)
        for part, array, own in zip(self.parameters, arrays, moments, strict=True):
            part.data.copy_(torch.as_tensor(array))
            self._optimiser.state[part] = {key: torch.tensor(one) for key, one in own.items()}


def _parameter(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32, requires_grad=True)


def spread(rows: np.ndarray) -> np.ndarray:
    """The deviation of each column, or 1 for a constant one."""
    deviations = rows.std(axis=0, dtype=float)
    constant = deviations <= 1e-6 * np.abs(rows).max(axis=0, initial=0)
    return np.where(constant, 1, deviations).astype(np.float32)
