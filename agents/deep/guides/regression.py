"""Least squares on fixed features, which is quick and needs no tuning."""

from __future__ import annotations

import numpy as np

_KINKS = 96
_RIDGE = 1e-7
_KINKS_MUST_GAIN = 0.9  # They extrapolate badly, so an output takes them only for a clear gain.
_HELD_OUT = 0.2


class Regression:
    """A quadratic in the inputs, plus random hinges for the outputs that need more.

    Args:
        valid: [sample, output], whether to fit that value.

    Attributes:
        deviations: each output's root-mean-square error on samples that were not fitted.
    """

    def __init__(
        self, inputs: np.ndarray, outputs: np.ndarray, valid: np.ndarray | None = None
    ) -> None:
        rng, width = np.random.default_rng(0), inputs.shape[1]
        self._mean, self._scale = inputs.mean(axis=0), inputs.std(axis=0) + 1e-9
        self._slopes = rng.normal(size=(width, _KINKS)) / np.sqrt(max(width, 1))
        self._shifts = rng.uniform(-1.5, 1.5, _KINKS)
        features, fitted = self._features(inputs), rng.random(len(inputs)) > _HELD_OUT
        self._weights = np.zeros((features.shape[1], outputs.shape[1]))
        self.deviations = np.zeros(outputs.shape[1])
        for i, target in enumerate(outputs.T):
            kept = np.ones(len(inputs), bool) if valid is None else valid[:, i]
            kept = kept if kept.mean() > 0.5 else np.ones_like(kept)
            if i == 0 or valid is not None:
                train, test = features[kept & fitted], features[kept & ~fitted]
                gram = train.T @ train + _RIDGE * len(train) * np.eye(features.shape[1])
            moments, least = train.T @ target[kept & fitted], np.inf
            for count in (len(gram) - _KINKS, len(gram)):
                weights = np.linalg.solve(gram[:count, :count], moments[:count])
                error = np.sqrt(np.mean((test[:, :count] @ weights - target[kept & ~fitted]) ** 2))
                if error < _KINKS_MUST_GAIN * least:
                    self._weights[:count, i], self.deviations[i], least = weights, error, error

    def _features(self, inputs: np.ndarray, kinks: bool = True) -> np.ndarray:
        z = (inputs - self._mean) / self._scale
        first, second = np.triu_indices(z.shape[1])
        parts = [np.ones((len(z), 1)), z, z[:, first] * z[:, second]]
        return np.hstack(
            [*parts, np.maximum(z @ self._slopes + self._shifts, 0)] if kinks else parts
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        kinks = bool(self._weights[-_KINKS:].any())
        features = self._features(inputs, kinks)
        return np.asarray(features @ self._weights[: features.shape[1]])
