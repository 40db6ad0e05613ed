"""Certificates: the choice of which policy to test, and for how long. `claims` does the testing.

A safe policy is tested first, which takes few episodes. Only if it passes is a cheaper one tested,
with the rest. Such a fixed sequence needs no share of the risk for each test: a false certificate
needs the first policy that is really under its threshold to pass, whichever that is.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stl_gym.agents.mixing import Mixed, Mixer
from stl_gym.agents.tally import Tally
from stl_gym.evaluation import bounds, claims
from stl_gym.sampling.simulator import Observer, Simulator

# Standard errors of bad luck that a policy's margin allows for: when its test is the only one, and
# when a safer policy has passed, so that a failure loses only the saving.
LONE_LUCK, _SECOND_LUCK = 2.3, 1.0
_OPENING_SHARE = 0.1  # Of the episodes: what the safe policy should need.
# The risk that goes to the bound that holds at any time. The rest is for one planned look.
_EARLY_RISK, _LATE_RISK = 0.8, 0.02
_BATCH_SHARE, _BATCH_GROWTH = 0.03, 0.25  # Of the planned episodes, and of those so far.
_LENGTH_SAFETY = 1.1  # Episodes may be this much longer than those before.
_FAIR_PRICE = 0.012  # A margin that costs this share is not worth more episodes.
_LEAST_SAVING = 0.001  # As a share of the cost.
_TWO_VALUED = 0.8  # A cost with this share of the widest spread keeps to the ends of its range.
_ROUNDING = 1e-12


class Tested(NamedTuple):
    """A policy with the estimates from its test, and bounds that hold together."""

    mixed: Mixed
    lower_bounds: np.ndarray
    certified: np.ndarray
    episodes: int
    unjudged: int = 0


def margins(
    mixer: Mixer, confidence: float, episodes: float, errors: np.ndarray, luck: float
) -> np.ndarray:
    """How far inside the limits a policy with estimates of these `errors` should aim, to pass."""
    constraints, episodes = mixer.simulator.constraints, max(episodes, 1)
    (low, high), risk = constraints.ranges.T, (1 - confidence) / len(constraints.limits)
    noise = mixer.spreads / np.sqrt(episodes)
    counted = NormalDist().inv_cdf(1 - risk) * noise + (high - low) / episodes
    evidence = np.log(2 * len(bounds.ANY_STAKES) / risk)
    room = (high - constraints.limits).clip(0)
    betted = np.sqrt(2 * evidence) * noise + room * evidence / episodes
    width = np.where(mixer.spreads >= _TWO_VALUED * constraints.widest_spreads, counted, betted)
    return np.nan_to_num(width) + luck * np.hypot(noise, errors)


def useful_episodes(mixer: Mixer, mixed: Mixed, confidence: float) -> float:
    """The number of test episodes that brings the cost of the margin down to a fair price."""
    if mixed.multipliers is None:
        return 0.0
    fair = _FAIR_PRICE * abs(mixed.values[0]) + _ROUNDING
    episodes = 1e6
    # A margin falls about with the root of the episodes. A graded cost's falls faster at first.
    for _ in range(4 if mixer.simulator.constraints.graded.any() else 1):
        price = mixed.multipliers @ margins(mixer, confidence, episodes, np.zeros(1), _SECOND_LUCK)
        episodes = float(episodes * (price / fair) ** 2)
    return episodes


def certify(mixer: Mixer, mixed: Mixed, confidence: float) -> Tested:
    """The cheapest of the mixer's policies that passes, or else the one that failed.

    `mixed` is the best by estimate.
    """
    simulator, limits = mixer.simulator, mixer.simulator.cost_limits

    def aimed(episodes: float, luck: float) -> tuple[Mixed, bool]:
        aim = mixer.lowered(limits, margins(mixer, confidence, episodes, mixed.errors[1:], luck))
        found = mixer.mix(aim)
        assert found is not None
        return found, bool((found.values[1:] <= aim + 1e-6).all())

    def saves(bold: Mixed, safe: Mixed) -> bool:
        return bool(bold.values[0] < safe.values[0] - _LEAST_SAVING * abs(safe.values[0]))

    if simulator.constraints.graded.any():
        steps = _BATCH_SHARE * (simulator.limit - simulator.steps)
        mixer.note_spreads(simulator.spend(simulator.actor(mixed.policy), steps))
    with simulator.for_claims():
        # Recording a lone copy's steps would take longer than the steps themselves.
        observer = mixer.observer() if simulator.width > 1 else None
        start, planned = simulator.steps, _episodes_left(simulator, simulator.longest)
        safe, has_room = aimed(_OPENING_SHARE * planned, _SECOND_LUCK)
        if not has_room or not simulator.constraints.provable.all():
            lone = aimed(planned, LONE_LUCK)[0]
            return run_test(simulator, lone, confidence, planned, False, observer)
        is_last = not saves(aimed(planned, _SECOND_LUCK)[0], safe)
        first = run_test(simulator, safe, confidence, planned, True, observer)
        if is_last or not first.episodes:
            return first
        # Bounds beyond the thresholds hold only for a test that was known to be the last.
        first = first._replace(lower_bounds=np.minimum(first.lower_bounds, 1 - limits + _ROUNDING))
        length = _LENGTH_SAFETY * (simulator.steps - start) / first.episodes
        planned = _episodes_left(simulator, min(length, simulator.longest))
        if first.certified.all() and saves(bold := aimed(planned, _SECOND_LUCK)[0], safe):
            second = run_test(simulator, bold, confidence, planned, False, observer)
            if second.certified.all():
                return second
        return first


def run_test(
    simulator: Simulator,
    mixed: Mixed,
    confidence: float,
    planned: int,
    stop_early: bool,
    observer: Observer | None = None,
) -> Tested:
    """Play a policy until it is certified, or until the simulator's limit.

    The evidence is looked at only between whole batches of episodes, so their order within a batch
    does not matter. Without `stop_early`, at least `planned` are played.
    """
    early_share = _EARLY_RISK if stop_early else _LATE_RISK
    evidence = claims.Evidence(
        simulator.constraints, confidence, planned, early_share, mixed.values[1:]
    )
    tally, started, unjudged = Tally(1, len(mixed.values)), 0, 0
    with simulator.for_claims():
        while room := _episodes_left(simulator, simulator.longest):
            wanted = max(_BATCH_SHARE * planned, _BATCH_GROWTH * started, 1)
            if simulator.lockstep:  # A part of a wave costs as much as a whole one.
                wanted = -(-wanted // simulator.width) * simulator.width
            if started < planned:
                wanted = min(wanted if stop_early else planned, planned - started)
            count = int(min(wanted, room))
            played = claims.Episodes.joined(
                claims.play_members(simulator, mixed.policy, count, observer)
            )
            evidence.add(played)
            tally.add(0, played.totals, played.held)
            started, unjudged = started + count, unjudged + played.unjudged
            passed = (stop_early or started >= planned) and evidence.certified.all()
            if passed or not len(played.totals):
                break
    if episodes := int(tally.counts[0, 0]):
        shares = tally.held_shares(np.ones(1))
        mixed = mixed._replace(values=tally.means[0], errors=tally.errors[0], held_shares=shares)
    return Tested(
        mixed, evidence.lower_bounds, evidence.certified & (episodes > 0), episodes, unjudged
    )


def _episodes_left(simulator: Simulator, length: float) -> int:
    together = simulator.wave_steps // simulator.longest
    width = simulator.width if simulator.lockstep else 1
    return int((simulator.limit - simulator.steps) // (length * together)) * width
