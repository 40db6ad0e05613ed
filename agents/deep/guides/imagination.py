"""Imagined episodes on a fitted model, which say how a policy's actions should change.

A mesh blurs the values, and a pupil misses its teacher by a little everywhere. Both are mended by
a policy gradient, for which a real budget is too small. The plan's values only cut its variance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep import clock_steps
from stl_gym.agents.deep.experience import Moves, Situations, letters_of
from stl_gym.agents.deep.guides.motion_model import MotionModel
from stl_gym.agents.deep.guides.potential import Potential
from stl_gym.logic.mission import Mission

EPISODES = 256  # In a batch.
LONGEST_HORIZON = 64  # Of longer episodes, a round could imagine too few batches to learn from.
_MOST_MOVES = 150_000  # That the model is fitted to.
_NUDGE = 0.1  # The deviation of the actions, as a share of half their range.
_TRACE = 0.9  # The weight of each further step's surprise, as in generalised advantage estimation.
# Each step is taken in three ways: with these signs of the nudge, and of the other noise.
_NUDGE_SIGNS, _NOISE_SIGNS = np.array([[1, -1, -1], [1, 1, -1]])[..., None, None]


class Imagined(NamedTuple):
    situations: Situations
    slopes: np.ndarray
    """[situation, axis]: how the priced cost rises with the action."""
    priced_cost: float


class Imagination:
    """`axes` are the observation's entries that move. `read` gives their signals, and the ends."""

    def __init__(
        self,
        mission: Mission,
        space: spaces.Box,
        axes: np.ndarray,
        read: Callable[[np.ndarray], np.ndarray],
        moves: Moves,
    ) -> None:
        self._mission, self._axes, self._read = mission, axes, read
        self._nudge = _NUDGE * (space.high - space.low).ravel() / 2
        self._starts = moves.before.only(moves.before.clocks[:, 0] == 0)
        moves = moves.only(np.random.default_rng(0).permutation(len(moves.done))[:_MOST_MOVES])
        before, after = (part.inner[:, axes].astype(float) for part in moves[:2])
        actions = moves.actions.reshape(len(before), -1).astype(float)
        self._model = model = MotionModel(before, actions, after, moves.costs[:, 0])
        # The nudges stand for a part of the model's noise, so that they make no policy timid.
        before, actions = before[:EPISODES], actions[:EPISODES]
        aims = model.aims(before, actions)[0]
        pushes = np.vstack(
            [model.aims(before, actions + one)[0] - aims for one in np.diag(self._nudge)]
        )
        variances, directions = np.linalg.eigh(model.noise - pushes.T @ pushes / len(before))
        self._spread = (directions * np.sqrt(variances.clip(min=0))).T

    def play(
        self,
        act: Callable[[Situations], np.ndarray],
        potential: Potential,
        multipliers: np.ndarray,
        rng: np.random.Generator,
    ) -> Imagined:
        now = self._starts.only(rng.integers(len(self._starts.clocks), size=EPISODES))
        now = now._replace(inner=now.inner.astype(float))
        live, expected = np.arange(EPISODES), np.nan_to_num(potential(now))
        priced_cost, steps = expected.mean(), []
        while len(live):
            nudges = rng.standard_normal((len(live), len(self._nudge)))
            chosen = act(now).reshape(nudges.shape)
            actions = chosen + _NUDGE_SIGNS * nudges * self._nudge
            noise = _NOISE_SIGNS * (
                rng.standard_normal((len(live), len(self._axes))) @ self._spread
            )
            after, costs, done = self._step(now, np.concatenate(actions), np.concatenate(noise))
            to_come = np.where(done, 0, np.nan_to_num(potential(after)))
            taken, other, opposite = np.split(costs @ np.r_[1.0, multipliers] + to_come, 3)
            nudged = costs[:, 0].reshape(3, -1)[:2].mean(axis=0)  # A nudge is free.
            own = self._model.aims(now.inner[:, self._axes], chosen)[1]
            surprises = (taken + opposite) / 2 + own - nudged - expected
            steps.append((now, live, nudges, (taken - other) / 2, surprises))
            priced_cost += surprises.sum() / EPISODES
            going = np.flatnonzero(~done[: len(live)])
            now, live, expected = after.only(going), live[going], to_come[going]
        later, slopes = np.zeros(EPISODES), []
        for _, live, nudges, at_once, surprises in reversed(steps):
            slopes.append((at_once + later[live] - later[live].mean())[:, None] * nudges)
            later[live] = _TRACE * (later[live] + surprises)
        seen = Situations(*map(np.concatenate, zip(*(step[0] for step in steps), strict=True)))
        return Imagined(seen, np.concatenate(slopes[::-1]), float(priced_cost))

    def _step(
        self, now: Situations, actions: np.ndarray, noise: np.ndarray
    ) -> tuple[Situations, np.ndarray, np.ndarray]:
        """What follows each situation in each of its three ways, the costs, and the ends."""
        mission = self._mission
        inner, before = np.tile(now.inner, (3, 1)), np.tile(now.clocks, (3, 1))
        aims, costs = self._model.aims(inner[:, self._axes], actions)
        inner[:, self._axes] = self._model.landed(aims + noise)
        values = self._read(inner[:, self._axes])
        letters, ended = letters_of(mission.monitor, values[:, :-1]), values[:, -1] > 0.5
        clocks = clock_steps.advance(mission, before, letters)
        known = clock_steps.verdicts(mission, before)[0] * (before[:, 0] > 0)
        fresh = clock_steps.failures(mission, clocks, letters, ended) & ~known
        after, done = Situations(inner, clocks, values[:, :-1]), clocks[:, 0] == mission.horizon
        return after, np.column_stack([costs, mission.costs(fresh)]), done | ended


Imagine = Callable[[Moves], Imagination]
"""Fits a model to the moves so far."""
