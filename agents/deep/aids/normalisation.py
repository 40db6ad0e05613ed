"""Standardised observations, with statistics that follow the learner to where it goes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stl_gym.agents.deep.aids.aid import Aid
from stl_gym.agents.deep.experience import Moves, Situations
from stl_gym.agents.deep.views import FeatureView, view_from

if TYPE_CHECKING:
    from stl_gym.agents.deep.plain_driver import Driver

_ROWS, _MOST_ENTRIES = 2048, 2_000_000  # For one update.


class Normalisation(Aid):
    """Unless it `follows`, the survey's statistics stay. Each response keeps those of its time."""

    name = "normalisation"

    def __init__(self, follows: bool) -> None:
        self._follows, self._updates = follows, 1
        self._rows: list[Situations] = []

    def attach(self, driver: Driver) -> bool:
        self._stream = driver.stream
        return isinstance(driver.stream.view, FeatureView)

    def begin_round(self, multipliers: np.ndarray, steps: int, progress: float) -> None:
        self._rows = []

    def charge(self, moves: Moves) -> np.ndarray:
        view, rows = self._stream.view, moves.before.inner
        if self._follows and isinstance(view, FeatureView):
            self._rows.append(moves.before)
            if len(self._rows) * len(rows) >= min(_ROWS, _MOST_ENTRIES / rows.shape[1]):
                self._updates += 1
                inner, clocks, _ = map(np.concatenate, zip(*self._rows, strict=True))
                self._stream.view = view.following(inner, 1 / self._updates).knowing(clocks)
                self._rows = []
        return moves.costs

    def state(self) -> list[Any]:
        return [self._updates, self._stream.view.describe()]

    def restore(self, state: list[Any]) -> None:
        self._updates, self._stream.view = state[0], view_from(self._stream.view.layout, state[1])
