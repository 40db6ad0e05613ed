"""Certificates: tests of a finished policy on fresh episodes, and the choice of what to test.

A safe policy is tested first, which takes few episodes. Only if it passes is a cheaper one tested,
with the rest. Such a fixed sequence needs no share of the risk for each test: a false certificate
needs the first policy that is really under its threshold to pass, whichever that is.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stl_gym.agents.mixing import Mixed, Mixer
from stl_gym.agents.sequential import anytime_bound, stakes
from stl_gym.agents.tally import Tally
from stl_gym.evaluation.reports import clopper_pearson, sample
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
_ROUNDING = 1e-12


class Tested(NamedTuple):
    """A policy with the estimates from its test, and bounds that hold together."""

    mixed: Mixed
    lower_bounds: np.ndarray
    certified: np.ndarray
    episodes: int


def margins(
    cost_limits: np.ndarray, confidence: float, episodes: float, errors: np.ndarray, luck: float
) -> np.ndarray:
    """How far inside the limits a policy with estimates of these `errors` should aim, to pass."""
    rates, episodes = cost_limits.clip(0, 1), max(episodes, 1)
    noise = np.sqrt(rates * (1 - rates) / episodes)
    width = NormalDist().inv_cdf(1 - (1 - confidence) / len(rates)) * noise + 1 / episodes
    return width + luck * np.hypot(noise, errors)


def useful_episodes(mixed: Mixed, cost_limits: np.ndarray, confidence: float) -> float:
    """The number of test episodes that brings the cost of the margin down to a fair price."""
    if mixed.multipliers is None:
        return 0.0
    many = 1e6  # The margin falls with the root of the episodes, so any large number gives its law.
    price = mixed.multipliers @ margins(cost_limits, confidence, many, np.zeros(1), _SECOND_LUCK)
    return float(many * (price / (_FAIR_PRICE * abs(mixed.values[0]) + _ROUNDING)) ** 2)


def certify(mixer: Mixer, errors: np.ndarray, confidence: float) -> Tested:
    """The cheapest of the mixer's policies that passes, or else the one that failed.

    `errors` are those of the mixer's estimates of the constraints' costs.
    """
    simulator, limits = mixer.simulator, mixer.simulator.cost_limits
    # Recording a lone copy's steps would take longer than the steps themselves.
    with simulator.original():
        observer = mixer.observer() if simulator.width > 1 else None

    def aimed(episodes: float, luck: float) -> tuple[Mixed, bool]:
        aim = mixer.lowered(limits, margins(limits, confidence, episodes, errors, luck))
        mixed = mixer.mix(aim)
        assert mixed is not None
        return mixed, bool((mixed.values[1:] <= aim + 1e-6).all())

    def saves(bold: Mixed, safe: Mixed) -> bool:
        return bool(bold.values[0] < safe.values[0] - _LEAST_SAVING * abs(safe.values[0]))

    start, planned = simulator.steps, _episodes_left(simulator, simulator.longest)
    safe, has_room = aimed(_OPENING_SHARE * planned, _SECOND_LUCK)
    if not has_room:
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

    The counts are looked at only between whole batches of independent episodes, so their order
    within a batch does not matter. Clopper-Pearson's bound is taken once, after `planned` episodes,
    and the anytime bound at each look. Without `stop_early`, at least `planned` are played.
    """
    thresholds = 1 - simulator.cost_limits
    risk = (1 - confidence) / len(thresholds)
    early_risk = risk * (_EARLY_RISK if stop_early else _LATE_RISK)
    bets = [stakes(*pair) for pair in zip(thresholds, 1 - mixed.values[1:], strict=True)]
    tally, started = Tally(1, 1 + len(thresholds)), 0
    successes, bounds = np.zeros(len(thresholds), int), np.zeros(len(thresholds))
    with simulator.original():
        while room := _episodes_left(simulator, simulator.longest):
            wanted = max(_BATCH_SHARE * planned, _BATCH_GROWTH * started, 1)
            if simulator.lockstep:  # A part of a wave costs as much as a whole one.
                wanted = -(-wanted // simulator.width) * simulator.width
            if started < planned:
                wanted = min(wanted if stop_early else planned, planned - started)
            count, held = int(min(wanted, room)), simulator.held_counts.copy()
            totals = sample(simulator, mixed.policy, count, observer)
            tally.add(0, totals, simulator.held_counts - held)
            started += count  # An episode that the budget cut short counts as a failure.
            successes += (totals[:, 1:] == 0).sum(axis=0)
            found = [
                anytime_bound(hits, started, own, early_risk)
                for hits, own in zip(successes, bets, strict=True)
            ]
            if started == planned:
                found = np.maximum(found, clopper_pearson(successes, planned, risk - early_risk))
            # Costs other than 0 or 1 have no known range, and so no bound.
            unbounded = ~np.isin(totals[:, 1:], (0, 1)).all(axis=0) | np.isinf(bounds)
            bounds = np.where(unbounded, -np.inf, np.maximum(bounds, found))
            passed = (stop_early or started >= planned) and (bounds >= thresholds).all()
            if passed or not len(totals):
                break
    if episodes := int(tally.counts[0, 0]):
        shares = tally.held_shares(np.ones(1))
        mixed = mixed._replace(values=tally.means[0], errors=tally.errors[0], held_shares=shares)
    return Tested(mixed, bounds, (bounds >= thresholds) & (episodes > 0), episodes)


def _episodes_left(simulator: Simulator, length: float) -> int:
    width = simulator.width if simulator.lockstep else 1
    return int((simulator.limit - simulator.steps) // (length * width)) * width
