"""Mesh guides from surveyed moves: over the observation if it is small, or else the signals."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.spatial import KDTree

from stl_gym.agents.deep.experience import Moves, read_letters
from stl_gym.agents.deep.guides.mesh_guide import Mesh, MeshGuide, Motion, small_automaton
from stl_gym.agents.deep.guides.regression import Regression
from stl_gym.errors import InputError
from stl_gym.logic.mission import Mission

_LEAST_MOVES, _MOST_MOVES = 500, 40_000
_MOST_OBSERVED_AXES, _MOST_SIGNAL_AXES = 4, 3
_ACTIONS_BY_AXES = {1: 81, 2: 81, 3: 49, 4: 27}
_LETTERS_TOLD = 0.97  # The share of letters that the observation must predict.
_CELL_SAMPLES = 16
_TIME_MUST_EXPLAIN = 0.9
_MOST_TESTED_AXES = 12
# The point that stands in for unknown dynamics: its noise as a share of its top speed, and what
# a whole episode at top speed costs as a share of the multipliers. With free moves it would wait.
_POINT_NOISE, _POINT_EFFORT, _POINT_LEVELS = 0.25, 0.5, 5

Reader = Callable[[np.ndarray], np.ndarray]


def mesh_guide(mission: Mission, actions: spaces.Space[Any], moves: Moves) -> MeshGuide | None:
    if len(moves.done) < _LEAST_MOVES:
        return None
    moves = _thinned(moves)
    return _observation_guide(mission, actions, moves) or _signal_guide(mission, moves)


def depends_on_time(moves: Moves) -> bool:
    """Whether knowing the time clearly helps to predict a move or its cost."""
    axes = np.flatnonzero(np.ptp(moves.after.inner, axis=0))
    if len(moves.done) < _LEAST_MOVES or len(axes) > _MOST_TESTED_AXES:
        return False
    moves = _thinned(moves)
    before, after = (part.inner[:, axes].astype(float) for part in moves[:2])
    inputs = np.column_stack([before, moves.actions.reshape(len(before), -1)])
    outputs = np.column_stack([after - before, moves.costs[:, 0]])
    times, count = moves.before.clocks[:, 0], len(before)
    # Shuffled times give the rival the same features, and nothing to learn from them.
    errors = [
        Regression(np.column_stack([inputs, column]), outputs).deviations
        for column in (times, times[np.random.default_rng(0).permutation(count)])
    ]
    return bool((errors[0] < _TIME_MUST_EXPLAIN * errors[1] - 0.02 * outputs.std(axis=0)).any())


def _thinned(moves: Moves) -> Moves:
    return moves.only(np.random.default_rng(0).permutation(len(moves.done))[:_MOST_MOVES])


def _observation_guide(
    mission: Mission, space: spaces.Space[Any], moves: Moves
) -> MeshGuide | None:
    """Plans with a regression of the next observation and of the cost."""
    axes = np.flatnonzero(np.ptp(moves.after.inner, axis=0))
    if not 0 < len(axes) <= _MOST_OBSERVED_AXES:
        return None
    before, after = (part.inner[:, axes].astype(float) for part in moves[:2])
    taken, options = _action_features(space, moves.actions, _ACTIONS_BY_AXES[len(axes)])
    read = _signal_reader(mission, after, np.column_stack([moves.after.signals, moves.ended]))
    if read is None or options is None:
        return None
    low, high = np.minimum(before, after).min(axis=0), np.maximum(before, after).max(axis=0)
    step = np.sqrt(((after - before) ** 2).mean(axis=0)) + 1e-12
    found = _mesh_and_symbols(mission, low, high, step, len(options), read)
    if found is None:
        return None
    automaton, mesh, symbols = found
    # A move that an edge has cut short says nothing of free ones, and the mesh has the same edges.
    free = np.column_stack([(low < after) & (after < high), np.ones(len(after), bool)])
    fit = Regression(
        np.column_stack([before, taken]), np.column_stack([after - before, moves.costs[:, 0]]), free
    )
    points = mesh.points()
    effects = np.stack(
        [fit(np.column_stack([points, np.tile(one, (len(points), 1))])) for one in options], axis=1
    )
    costs = effects[..., -1].clip(moves.costs[:, 0].min(), moves.costs[:, 0].max())
    targets = points[:, None] + effects[..., :-1]
    motion = Motion(
        targets, fit.deviations[:-1], lambda _: costs, symbols, *_lattice(space, options)
    )
    return MeshGuide(
        "observation mesh", 0.0, mission, automaton, mesh, motion, lambda at: at.inner[:, axes]
    )


def _signal_guide(mission: Mission, moves: Moves) -> MeshGuide | None:
    """Plans for a point that moves each signal at will, as fast as it was seen to move."""
    before, after = moves.before.signals, moves.after.signals
    if not 0 < after.shape[1] <= _MOST_SIGNAL_AXES or not np.isfinite(after).all():
        return None
    if any(len(np.unique(values)) <= 2 for values in after.T):  # No distance to go by.
        return None
    speed = np.nanquantile(np.abs(after - before), 0.9, axis=0)
    if not (speed > 0).all():
        return None
    # The goal may well lie beyond what random moves have reached.
    reach = np.ptp(after, axis=0) / 2
    low, high = after.min(axis=0) - reach, after.max(axis=0) + reach
    options = np.array(
        list(itertools.product(np.linspace(-1, 1, _POINT_LEVELS), repeat=len(speed)))
    )
    found = _mesh_and_symbols(
        mission, low, high, speed, len(options), lambda at: np.column_stack([at, np.zeros(len(at))])
    )
    if found is None:
        return None
    automaton, mesh, symbols = found
    points = mesh.points()
    effort = np.tile((options**2).mean(axis=1), (len(points), 1)) * _POINT_EFFORT / mission.horizon
    motion = Motion(
        points[:, None] + speed * options,
        _POINT_NOISE * speed,
        lambda multipliers: multipliers.sum() * effort,
        symbols,
        (_POINT_LEVELS, len(speed)),
    )
    return MeshGuide("signal mesh", 0.9, mission, automaton, mesh, motion, lambda at: at.signals)


def _action_features(
    space: spaces.Space[Any], actions: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The actions that were taken, and those to plan with, as the regression's inputs."""
    if isinstance(space, spaces.Discrete) and space.n <= 16:
        return np.eye(space.n)[actions - space.start], np.eye(space.n)
    taken = actions.reshape(len(actions), -1).astype(float)
    levels = int(most ** (1 / taken.shape[1]) + 1e-9)
    if (
        not isinstance(space, spaces.Box)
        or not space.is_bounded()
        or levels < 3
        or (space.low == space.high).any()
    ):
        return taken, None
    levels = min(levels - 1 + levels % 2, 21)  # Odd, so that the middle is among them.
    grids = np.linspace(space.low.ravel(), space.high.ravel(), levels).T
    return taken, np.array(list(itertools.product(*grids)))


def _lattice(space: Any, options: np.ndarray) -> tuple[tuple[int, int], Reader]:
    if isinstance(space, spaces.Discrete):
        return (0, 1), lambda places: places[:, 0].astype(np.int64) + space.start
    levels, axes = len(np.unique(options[:, 0])), options.shape[1]
    spacing = (options[-1] - options[0]) / (levels - 1)
    return (levels, axes), lambda places: (options[0] + spacing * places).reshape(-1, *space.shape)


def _signal_reader(mission: Mission, places: np.ndarray, signals: np.ndarray) -> Reader | None:
    """From coordinates to the signals and the end of the episode, if those follow from them."""
    if not np.isfinite(signals).all():
        return None
    held_out, scale = len(places) // 10, places.std(axis=0)
    fit = Regression(places, signals)
    rough = fit.deviations > 0.01 * signals.std(axis=0) + 1e-9
    rough |= [len(np.unique(values)) <= 16 for values in signals.T]
    rough &= np.ptp(signals, axis=0) > 0
    tree = KDTree(places[held_out:] / scale) if rough.any() else None

    def read(at: np.ndarray) -> np.ndarray:
        values = np.where(np.ptp(signals, axis=0) > 0, fit(at), signals[0])
        if tree is not None:
            values[:, rough] = signals[held_out:, rough][tree.query(at / scale)[1]]
        return values

    both = np.vstack([signals[:held_out], read(places[:held_out])])
    true, told = read_letters(mission.monitor, both[:, :-1])[1].reshape(2, -1)
    return read if (true == told).mean() >= _LETTERS_TOLD else None


def _mesh_and_symbols(
    mission: Mission, low: Any, high: Any, step: Any, actions: int, read: Reader
) -> tuple[Any, Mesh, np.ndarray] | None:
    rng = np.random.default_rng(0)
    try:
        probes = read(rng.uniform(low, high, (_MOST_MOVES, len(low))))
        alphabet = read_letters(mission.monitor, probes[:, :-1])[0]
        automaton = small_automaton(mission, alphabet)
        mesh = automaton and Mesh.affordable(low, high, step, actions, automaton)
        if not mesh:
            return None
        points = mesh.points()
        symbols = np.zeros((2 * len(alphabet), len(points)))
        # Each axis gets evenly spread offsets, so that a region's edge is placed finely.
        offsets = (np.arange(_CELL_SAMPLES) + 0.5) / _CELL_SAMPLES - 0.5
        for offset in rng.permuted(np.tile(offsets, (len(low), 1)), axis=1).T:
            values = read((points + offset * mesh.spacing).clip(low, high))
            found, letters = read_letters(mission.monitor, values[:, :-1])
            numbers = np.array([alphabet.index(one) if one in alphabet else 0 for one in found])
            symbols[2 * numbers[letters] + (values[:, -1] > 0.5), np.arange(len(points))] += 1
    except InputError:  # Past a size limit, or the formula's arithmetic fails on made-up values.
        return None
    return automaton, mesh, symbols / _CELL_SAMPLES
