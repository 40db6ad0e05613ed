"""Those who watch one call of `learn` or `resume`: its callbacks, and its progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from stl_gym.agents.callbacks import TensorBoardLogger
from stl_gym.agents.outcome import Round
from stl_gym.agents.progress_bar import step_progress
from stl_gym.agents.sb3_callbacks import SB3Callbacks, is_sb3_callback
from stl_gym.errors import InputError
from stl_gym.sampling.simulator import Simulator

if TYPE_CHECKING:
    from stl_gym.agents.lagrangian import LagrangianAgent

Callback = Callable[["LagrangianAgent", Round], Any]
Callbacks = Any
"""A `Callback`, one of Stable-Baselines3's, a list of those, or None."""


class Audience:
    """All that watches a run."""

    def __init__(
        self,
        agent: LagrangianAgent,
        callback: Callbacks,
        options: dict[str, Any],
        progress_bar: bool,
    ) -> None:
        given = (
            list(callback)
            if isinstance(callback, Sequence)
            else [callback] * (callback is not None)
        )
        self._of_sb3 = [one for one in given if is_sb3_callback(one)]
        self._functions: list[Callback] = [one for one in given if not is_sb3_callback(one)]
        for one in self._functions:
            if not callable(one):
                raise InputError(
                    "A callback is a function of (agent, round), or one of Stable-Baselines3's; "
                    f"got {one!r}."
                )
        self._agent, self._watched = agent, bool(given)
        if folder := options.get("tensorboard_log"):
            self._functions.append(TensorBoardLogger(folder))
        self._shows_bar = progress_bar or bool(options.get("verbose"))
        self._sb3: SB3Callbacks | None = None
        self._on_step: Callable[[int], None] | None = None

    def __bool__(self) -> bool:
        """Whether code of the user's runs between the rounds."""
        return self._watched

    @contextlib.contextmanager
    def seated(self, end: int) -> Iterator[None]:
        agent = self._agent
        with step_progress(agent.history, agent.steps, end, self._shows_bar) as self._on_step:
            if self._of_sb3:
                self._sb3 = SB3Callbacks(agent, self._of_sb3, end - agent.steps)
            yield
            if self._sb3:
                self._sb3.end()

    @contextlib.contextmanager
    def watching(self, simulator: Simulator) -> Iterator[None]:
        simulator.on_step = self._on_step
        simulator.on_arrival = self._sb3.note if self._sb3 else None
        try:
            yield
        finally:
            simulator.on_step = simulator.on_arrival = None

    def after_round(self, latest: Round) -> bool:
        """Whether all let the rounds go on."""
        answers = [function(self._agent, latest) for function in self._functions]
        answers += [self._sb3.catch_up()] if self._sb3 else []
        return all(answer is not False for answer in answers)
