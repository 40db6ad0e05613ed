"""A reward for heading toward the place that the formula has waited for longest.

It stands in for a plan where the monitor has too many states for one, as with long windows inside
an "always". Unlike a potential it changes the best policy, but only what a learner trains on:
estimates and verdicts are those of the mission, and the multipliers set the pace.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from stl_gym.agents.deep import clock_steps
from stl_gym.agents.deep.experience import Moves, letters_of, read_letters, signal_steps
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission

_PROBES, _MOST_PLACES = 200_000, 2000  # Signals whose letters are read, and those kept of a letter.
_LEAST_SPREAD, _MOST_SPREAD = 0.03, 3.0  # Of the probes around surveyed signals, in deviations.
_MOST_LETTERS, _TRIALS, _OTHER_LETTERS = 32, 128, 3
_MOST_TRIAL_STEPS = 5000
_CORE_SHARE = 0.25
_WHOLE_REWARD = 0.3  # Typical steps toward a place for this share of an episode earn a multiplier.


class Errands:
    """The places of each letter that helps, in units of the signals' typical steps."""

    def __init__(
        self,
        mission: Mission,
        steps: np.ndarray,
        usual: np.ndarray,
        letters: np.ndarray,
        places: list[np.ndarray],
    ) -> None:
        self._mission, self._steps, self._letters = mission, steps, np.vstack([usual, letters])
        self._trees = [KDTree(part) for part in places]

    @classmethod
    def found(cls, mission: Mission, surveyed: Moves) -> Errands | None:
        """None unless all signals move smoothly, and the mission has some place to go to."""
        steps, seen = signal_steps(surveyed), surveyed.after.signals
        finite = np.isfinite(seen + surveyed.before.signals).all()
        if not (len(steps) and steps.all() and finite):
            return None
        if _may_stay(mission, seen[surveyed.before.clocks[:, 0] == 0]):
            return None
        rng = np.random.default_rng(0)
        spreads = np.geomspace(_LEAST_SPREAD, _MOST_SPREAD, _PROBES)[:, None] * seen.std(axis=0)
        probes = rng.normal(rng.choice(seen, _PROBES), spreads)
        try:
            shown = letters_of(mission.monitor, probes)
        except InputError:  # The formula's arithmetic fails on made-up values.
            shown = letters_of(mission.monitor, probes := seen)
        usual = _thoroughfare(mission, surveyed)
        alphabet, kinds = np.unique(np.vstack([usual, shown]), axis=0, return_inverse=True)
        common = np.argsort(-np.bincount(kinds), kind="stable")[:_MOST_LETTERS]
        (idle,), kinds = np.split(kinds, [1])
        helpful = [
            one for one in common if one != idle and _helps(mission, alphabet, one, idle, rng)
        ]
        places = [_core(probes / steps, kinds == kind, rng) for kind in helpful]
        return cls(mission, steps, usual, alphabet[helpful], places) if helpful else None

    def progress(self, moves: Moves) -> np.ndarray:
        """What each move earns, as a share of the multipliers."""
        count, letters = len(moves.done), self._letters
        # A letter that has long been missing resets a high count, and so changes the flags most.
        clocks = np.tile(moves.before.clocks, (len(letters), 1))
        clocks = clock_steps.advance(self._mission, clocks, letters.repeat(count, axis=0))
        idle, *visited = clocks.reshape(len(letters), count, -1)
        changes = np.abs(visited - idle).sum(axis=2)
        signals = np.vstack([moves.before.signals, moves.after.signals])
        known = np.isfinite(signals).all(axis=1)
        distances = np.zeros((len(self._trees), len(signals)))
        distances[:, known] = self._distances(signals[known])
        before, after = np.split(distances, 2, axis=1)
        due = (changes == changes.max(axis=0)) & (changes > 0) & known[:count] & known[count:]
        nearest = np.where(due, before, np.inf).argmin(axis=0), np.arange(count)
        return np.asarray(((before - after) * due)[nearest] / _WHOLE_REWARD / self._mission.horizon)

    def _distances(self, signals: np.ndarray) -> np.ndarray:
        """[letter, row]: the steps to its places, or 0 where the letter shows already."""
        shown = letters_of(self._mission.monitor, signals)
        elsewhere = (shown != self._letters[1:, None]).any(axis=2)
        places = signals / self._steps
        return np.asarray(elsewhere * [tree.query(places)[0] for tree in self._trees])


def _may_stay(mission: Mission, first_signals: np.ndarray) -> bool:
    """Whether the usual first letter meets the mission, so that it only has to be kept."""
    monitor = mission.monitor
    alphabet, numbers = read_letters(monitor, first_signals)
    letter = alphabet[np.bincount(numbers).argmax()]
    return monitor.settled(monitor.advance(monitor.start, letter), letter) == mission.everything


def _thoroughfare(mission: Mission, surveyed: Moves) -> np.ndarray:
    """The letter on the way between places: the one that borders most others, or else the first."""
    signals = np.vstack([surveyed.before.signals, surveyed.after.signals])
    alphabet, numbers = read_letters(mission.monitor, signals)
    before, after = numbers.reshape(2, -1)
    borders = np.eye(len(alphabet), dtype=bool)
    borders[before, after] = borders[after, before] = True
    starts = np.bincount(before[surveyed.before.clocks[:, 0] == 0], minlength=len(alphabet))
    return np.array(alphabet[np.lexsort([starts, borders.sum(axis=1)])[-1]], bool)


def _core(places: np.ndarray, inside: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A learner that aims at the very edge of a region stops short of it."""
    members = rng.permutation(places[inside])[:_MOST_PLACES]
    depths = KDTree(places[~inside], balanced_tree=False).query(members)[0]
    return np.asarray(members[depths >= np.quantile(depths, 1 - _CORE_SHARE)])


def _helps(
    mission: Mission, alphabet: np.ndarray, letter: int, usual: int, rng: np.random.Generator
) -> bool:
    """Whether random runs of letters tend to fail sooner with the `usual` one in its place."""
    others = rng.integers(len(alphabet), size=(_OTHER_LETTERS, _TRIALS))
    others[rng.random(others.shape) < rng.random(_TRIALS)] = usual
    palettes = np.vstack([np.full(_TRIALS, letter), others])
    changes = float(mission.horizon) ** -rng.random(_TRIALS)
    clocks = np.tile([-1, *mission.monitor.start.flags], (2 * _TRIALS, 1))
    shown, failures = palettes[0], np.zeros(2 * _TRIALS)
    for _ in range(min(mission.horizon, _MOST_TRIAL_STEPS) + 1):
        fresh = palettes[rng.integers(len(palettes), size=_TRIALS), np.arange(_TRIALS)]
        shown = np.where(rng.random(_TRIALS) < changes, fresh, shown)
        both = np.r_[shown, np.where(shown == letter, usual, shown)]
        clocks = clock_steps.advance(mission, clocks, alphabet[both])
        failures += mission.costs(clock_steps.verdicts(mission, clocks)[0]).sum(axis=1)
    return bool(np.sign(failures[_TRIALS:] - failures[:_TRIALS]).sum() > 0)
