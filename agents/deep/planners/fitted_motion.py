"""A mesh planner for a few observed coordinates, from a regression of surveyed moves."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.spatial import KDTree

from stl_gym.agents.deep.experience import Moves, read_letters
from stl_gym.agents.deep.planners.mesh import Mesh
from stl_gym.agents.deep.planners.mesh_planner import MeshPlanner, Motion, small_automaton
from stl_gym.agents.deep.planners.motion_model import LEAST_MOVES, MotionModel
from stl_gym.agents.deep.planners.regression import Regression
from stl_gym.errors import InputError
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission

_MOST_MOVES = 40_000  # A regression gains little beyond.
MOST_AXES = 4  # A mesh of more axes is too coarse to help.
_PLANNED_ACTIONS = 27  # Five levels for each of two axes, or three for each of three.
_LETTERS_TOLD = 0.97  # The share of letters that the observation must predict.

_WORK = 1.5e9  # A plan takes up to five seconds.
_ROUGHNESS = 6  # The search for the multipliers plans on this many times fewer points.
_COARSE = 0.33  # Cells of this share of a step blur the plan enough to cost a few percent.
_UNREAD_COARSENESS = 1.6  # Of the cells along a coordinate that the formula does not read.
_CELL_SAMPLES = 16  # Places in a cell whose letters are read.
_FEW_VALUES = 16

Reader = Callable[[np.ndarray], np.ndarray]


def mesh_planner(mission: Mission, actions: spaces.Space[Any], moves: Moves) -> MeshPlanner | None:
    if len(moves.done) < LEAST_MOVES:
        return None
    moves = moves.only(np.random.default_rng(0).permutation(len(moves.done))[:_MOST_MOVES])
    try:
        return _observation_planner(mission, actions, moves)
    except InputError:  # Past a size limit, or the formula's arithmetic fails on made-up values.
        return None


def _observation_planner(
    mission: Mission, space: spaces.Space[Any], moves: Moves
) -> MeshPlanner | None:
    """Plans with a regression of the next observation and of the cost."""
    axes = np.flatnonzero(np.ptp(moves.after.inner, axis=0))
    if not 0 < len(axes) <= MOST_AXES:
        return None
    before, after = (part.inner[:, axes].astype(float) for part in moves[:2])
    taken, options = _action_features(space, moves.actions, _PLANNED_ACTIONS)
    read = _signal_reader(mission, after, np.column_stack([moves.after.signals, moves.ended]))
    if read is None or options is None:
        return None
    low, high = np.minimum(before, after).min(axis=0), np.maximum(before, after).max(axis=0)
    step = np.sqrt(((after - before) ** 2).mean(axis=0)) + 1e-12
    # The formula puts cliffs along the coordinates that it reads, so those get finer cells.
    with np.errstate(invalid="ignore", divide="ignore"):
        likeness = np.corrcoef(after.T, moves.after.signals.T)[: len(axes), len(axes) :]
    read_axes = (np.abs(likeness) > 0.9).any(axis=1)
    step = np.where(read_axes | ~read_axes.any(), step, _UNREAD_COARSENESS * step)
    if not (found := _automaton_and_mesh(mission, low, high, step, len(options), read)):
        return None
    alphabet, automaton, fine = found
    model = MotionModel(before, taken, after, moves.costs[:, 0])
    starts = moves.before.only(moves.before.clocks[:, 0] == 0)

    def effects(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        targets = np.empty((len(places), len(options), len(axes)), np.float32)
        costs = np.empty(targets.shape[:2], np.float32)
        for i, option in enumerate(options):
            aims, costs[:, i] = model.aims(places, np.tile(option, (len(places), 1)))
            targets[:, i] = model.landed(aims)
        return targets, costs

    def planner(mesh: Mesh, rough: MeshPlanner | None) -> MeshPlanner:
        symbols = _symbols(mission, alphabet, mesh, read)
        motion = Motion(effects, model.noise, symbols, *_lattice(space, options))
        return MeshPlanner(mission, automaton, mesh, motion, axes, starts, rough, is_coarse)

    is_coarse = bool((fine.spacing > _COARSE * step).any())
    return planner(fine, planner(fine.coarser(_ROUGHNESS), None))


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
    levels = min(levels - 1 + levels % 2, 9)  # Odd, so that the middle is among them.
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
    rough |= [len(np.unique(values)) <= _FEW_VALUES for values in signals.T]
    rough &= (varying := np.ptp(signals, axis=0) > 0)
    tree = KDTree(places[held_out:] / scale) if rough.any() else None

    def read(at: np.ndarray) -> np.ndarray:
        values = np.where(varying, fit(at), signals[0])
        if tree is not None:
            values[:, rough] = signals[held_out:, rough][tree.query(at / scale)[1]]
        return values

    both = np.vstack([signals[:held_out], read(places[:held_out])])
    true, told = read_letters(mission.monitor, both[:, :-1])[1].reshape(2, -1)
    return read if (true == told).mean() >= _LETTERS_TOLD else None


def _automaton_and_mesh(
    mission: Mission, low: Any, high: Any, step: Any, actions: int, read: Reader
) -> tuple[list[Any], Automaton, Mesh] | None:
    probes = read(np.random.default_rng(0).uniform(low, high, (_MOST_MOVES, len(low))))
    alphabet = read_letters(mission.monitor, probes[:, :-1])[0]
    if (automaton := small_automaton(mission, alphabet)) is None:
        return None
    mesh = Mesh.affordable(low, high, step, actions, automaton, _WORK)
    return (alphabet, automaton, mesh) if mesh else None


def _symbols(mission: Mission, alphabet: list[Any], mesh: Mesh, read: Reader) -> np.ndarray:
    points = mesh.points()
    symbols = np.zeros((2 * len(alphabet), len(points)), np.float32)
    # Each axis gets evenly spread offsets, so that a region's edge is placed finely.
    offsets = np.tile((np.arange(_CELL_SAMPLES) + 0.5) / _CELL_SAMPLES - 0.5, (len(mesh.low), 1))
    for offset in np.random.default_rng(0).permuted(offsets, axis=1).T:
        values = read((points + offset * mesh.spacing).clip(points[0], points[-1]))
        found, letters = read_letters(mission.monitor, values[:, :-1])
        numbers = np.array([alphabet.index(one) if one in alphabet else 0 for one in found])
        symbols[2 * numbers[letters] + (values[:, -1] > 0.5), np.arange(len(points))] += 1
    return symbols / _CELL_SAMPLES
