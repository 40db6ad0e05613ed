"""Monte Carlo estimates of several policies' costs."""

from __future__ import annotations

import numpy as np


class Tally:
    """For each of several policies: its episodes, and the sums of their costs and squares."""

    def __init__(self, count: int, width: int) -> None:
        self.sums = np.zeros((count, 3, width))
        self.held = np.zeros((count, width - 1))
        """The episodes in which each formula holds only by held values."""

    def append(self) -> None:
        """Make room for one more policy."""
        self.sums = np.pad(self.sums, [(0, 1), (0, 0), (0, 0)])
        self.held = np.pad(self.held, [(0, 1), (0, 0)])

    def add(self, policy: int, totals: np.ndarray, held: np.ndarray | int = 0) -> None:
        self.sums[policy] += [(totals**power).sum(axis=0) for power in range(3)]
        self.held[policy] += held

    def plus(self, other: Tally, weights: np.ndarray | float = 1.0) -> Tally:
        """Both tallies in one. Each of the other's episodes counts as its policy's weight."""
        both, weights = Tally(0, 1), np.reshape(weights, (-1, 1))
        both.sums = self.sums + weights[:, None] * other.sums
        both.held = self.held + weights * other.held
        return both

    @property
    def counts(self) -> np.ndarray:
        return self.sums[:, 0]

    @property
    def means(self) -> np.ndarray:
        return self.sums[:, 1] / np.maximum(self.counts, 1)

    @property
    def deviations(self) -> np.ndarray:
        """One imagined odd episode keeps a rare event that was not seen from looking impossible."""
        counts = np.maximum(self.counts, 1)
        return np.sqrt(np.maximum(self.sums[:, 2] / counts - self.means**2, 0) + 1 / counts)

    @property
    def errors(self) -> np.ndarray:
        return self.deviations / np.sqrt(np.maximum(self.counts, 1))

    def error_of(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(weights**2 @ self.errors**2)

    def effort(self, weights: np.ndarray) -> np.ndarray:
        """Neyman's allocation: the shares of new episodes that best pin down the mixture."""
        return weights * self.deviations[:, 1:].max(axis=1)

    def held_shares(self, weights: np.ndarray) -> np.ndarray:
        """For each formula, the share of a mixture's successes that rest on held values."""
        held = weights @ (self.held / np.maximum(self.counts[:, :1], 1))
        successes = weights @ ((1 - self.means[:, 1:]) * (self.counts[:, :1] > 0))
        return np.divide(held, np.maximum(successes, held), np.zeros_like(held), where=held > 0)
