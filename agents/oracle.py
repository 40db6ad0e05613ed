"""Best-response oracles: the protocol that the loop knows them by."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np

from stl_gym.agents.dual import ExponentiatedGradient
from stl_gym.agents.mixing import AverageMixer, Mixer, SampledMixer
from stl_gym.sampling.simulator import Simulator


@runtime_checkable
class Oracle(Protocol):
    """The paper's Best-Response-Policy."""

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Any:
        """A policy with a low `cost + multipliers @ constraint costs`, found in `steps` steps.

        Return a `Policy`, or any deterministic object with `predict`. It must not change later.
        Returning the same object again is allowed, and adds to its estimate.
        """


class BaseOracle:
    """The optional part of the protocol. An oracle may define any of it, also with no base."""

    rounds = 20
    """The default number of rounds."""

    def check(self, simulator: Simulator) -> None:
        """Refuse an environment that the oracle cannot learn."""

    def calibrate(self, cost_scale: float) -> None:
        """Hear how large the cost of a random episode is."""

    def mixer(self, simulator: Simulator, dual: ExponentiatedGradient, mixing: str) -> Mixer:
        """What estimates and mixes the responses, for the setting `mixing`."""
        return (AverageMixer if mixing == "average" else SampledMixer)(simulator, dual)

    def schedule(self, steps: int, rounds: int) -> np.ndarray:
        """Told of the oracle's `steps` in a run, say how to share them among the rounds."""
        return np.ones(rounds)

    def revise(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers for a priced round of "lp" mixing. The dual player goes on from them."""
        return multipliers

    def review(self, response: Any, values: np.ndarray, within_limits: bool) -> None:
        """Hear the estimated costs of the latest response."""

    def has_settled(self) -> bool:
        """Whether the steps of the rounds to come are better spent on weighing the responses."""
        return False

    def state(self) -> Any:
        """What a saved agent keeps of the oracle."""

    def restore(self, state: Any) -> None:
        """Go on from `state`."""


class FullOracle:
    """Any oracle, with the defaults of `BaseOracle` for what it leaves out."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._defaults = oracle, BaseOracle()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._oracle if hasattr(self._oracle, name) else self._defaults, name)
