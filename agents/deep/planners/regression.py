"""Least squares on fixed features, which is quick and needs no tuning."""

from __future__ import annotations

import numpy as np

_KINKS = 96
_RIDGE = 1e-7
_MORE_MUST_GAIN = 0.95  # Further features extrapolate badly, so they must clearly help.
_HELD_OUT = 0.2
_CHUNK = 50_000  # Rows whose features are held at once.


class Regression:
    """Linear in the inputs, with squares and then random hinges for the outputs that need them.

    Attributes:
        deviations: each output's root-mean-square error on samples that were not fitted.
    """

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray) -> None:
        rng, width = np.random.default_rng(0), inputs.shape[1]
        self._mean, self._scale = inputs.mean(axis=0), inputs.std(axis=0) + 1e-9
        self._slopes = rng.normal(size=(width, _KINKS)) / np.sqrt(max(width, 1))
        self._shifts = rng.uniform(-1.5, 1.5, _KINKS)
        features, fitted = self._features(inputs), rng.random(len(inputs)) > _HELD_OUT
        train, test = features[fitted], features[~fitted]
        gram = train.T @ train + _RIDGE * len(train) * np.eye(features.shape[1])
        moments = train.T @ outputs[fitted]
        self._weights, self.deviations = np.zeros_like(moments), np.full(outputs.shape[1], np.inf)
        for count in (1 + width, len(gram) - _KINKS, len(gram)):
            weights = np.linalg.solve(gram[:count, :count], moments[:count])
            errors = np.sqrt(np.mean((test[:, :count] @ weights - outputs[~fitted]) ** 2, axis=0))
            better = errors < _MORE_MUST_GAIN * self.deviations
            self._weights[:count, better], self.deviations[better] = (
                weights[:, better],
                errors[better],
            )

    def _features(self, inputs: np.ndarray, kinks: bool = True) -> np.ndarray:
        z = (inputs - self._mean) / self._scale
        first, second = np.triu_indices(z.shape[1])
        parts = [np.ones((len(z), 1)), z, z[:, first] * z[:, second]]
        return np.hstack(
            [*parts, np.maximum(z @ self._slopes + self._shifts, 0)] if kinks else parts
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if len(inputs) > _CHUNK:
            return np.vstack([self(inputs[i : i + _CHUNK]) for i in range(0, len(inputs), _CHUNK)])
        kinks = bool(self._weights[-_KINKS:].any())
        features = self._features(inputs, kinks)
        return np.asarray(features @ self._weights[: features.shape[1]])
