"""How one call of `learn` spends its budget."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stl_gym.agents import certificate
from stl_gym.agents.mixing import Mixer
from stl_gym.agents.oracle import FullOracle
from stl_gym.agents.settings import Settings

_AVERAGED_ROUNDS = 60  # The plain average needs many rounds to forget its first ones.
# A small budget gets fewer rounds, so that an estimate takes a small part of each.
_LEAST_ROUNDS, _EPISODES_PER_ROUND, _WAVES_PER_ROUND = 3, 20, 4
_MOST_ESTIMATE_SHARE = 0.9  # Of a round, however many rollouts were asked for.
_MOST_GRADED_MARGIN = 0.25  # Of the limit.
_WEIGHING_SHARE = 0.6  # Of the final steps: about what the final weights rest on.


@dataclass
class Plan:
    """The `_end`s are step counts."""

    shares: list[float]
    """The weight of each round that is still to come, in the oracle's steps."""
    estimate_steps: int
    rounds_end: int
    mixing_end: int
    end: int
    test_episodes: int
    """The most that a certificate gets, if all are as long as the longest."""
    targets: np.ndarray
    """What the rounds aim at: the cost limits, less the margin that is foreseen."""

    @classmethod
    def make(cls, settings: Settings, oracle: FullOracle, mixer: Mixer) -> Plan:
        """The plan for the steps that the mixer's simulator has left."""
        simulator = mixer.simulator
        end, length = int(simulator.limit), simulator.longest
        left = end - simulator.steps
        tests = int(mixer.certificate_shares[1] * left / length) if settings.confidence else 0
        left -= tests * length
        final = int(mixer.final_share * left)
        usual = _AVERAGED_ROUNDS if settings.mixing == "average" else oracle.rounds
        affordable = left // max(
            _EPISODES_PER_ROUND * length, _WAVES_PER_ROUND * simulator.wave_steps
        )
        rounds = settings.rounds or min(max(affordable, _LEAST_ROUNDS), usual)
        wanted = (settings.rollouts or 0) * length or int(mixer.round_share * left / rounds)
        estimate = max(wanted, simulator.wave_steps) if mixer.round_share else 0
        estimate = min(estimate, int(_MOST_ESTIMATE_SHARE * (left - final) / rounds))
        shares = oracle.schedule(left - final - rounds * estimate, rounds)

        weighed = (_WEIGHING_SHARE * final or mixer.round_share * left) / length
        errors = mixer.spreads / np.sqrt(max(weighed, 1))
        margins = settings.standard_errors * errors
        if settings.confidence:
            margins = certificate.margins(
                mixer, settings.confidence, tests, errors, certificate.LONE_LUCK
            )
        limits, graded = simulator.cost_limits, simulator.constraints.graded
        # A graded cost's spread is known only from random episodes so far.
        most = np.where(graded, _MOST_GRADED_MARGIN * np.abs(limits), np.inf)
        targets = mixer.lowered(limits, np.minimum(margins, most))
        mixing_end = simulator.steps + left
        return cls(shares.tolist(), estimate, mixing_end - final, mixing_end, end, tests, targets)
