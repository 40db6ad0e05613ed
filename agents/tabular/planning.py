"""The model-based yardstick: count transitions, and plan on the estimate."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.tabular.replay_oracle import Lesson, TabularOracle
from stl_gym.agents.tabular.reuse import NOWHERE
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.errors import InputError
from stl_gym.exact.product import Product


class CountAndPlan(TabularOracle):
    """Model-based: gives the exact solver a model estimated from its own steps."""

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        if self.reuse == NOWHERE:
            raise InputError(
                "The model-based oracle needs Markov inner observations. Use oracle='q'."
            )
        model, symbols = self._estimate(lesson, prices, optimistic)
        product = Product(model, lesson.automaton, symbols, lesson.starts)
        actions = product.best_response(np.r_[1.0, prices[lesson.replay.costs.shape[1] :]])[0]
        chosen = np.zeros((len(lesson.automaton), model.state_count), actions.dtype)
        chosen.ravel()[product.keys()] = actions
        return chosen

    def _estimate(
        self, lesson: Lesson, prices: np.ndarray, optimistic: bool
    ) -> tuple[FiniteModel, np.ndarray]:
        """The counted model, with its costs priced into one, and its outcomes' symbols."""
        replay, tries, horizon = lesson.replay, lesson.tries(), lesson.automaton.horizon
        periods, outcomes = len(replay.first_site) - 1, np.diff(replay.first_move)
        pairs = np.repeat(np.arange(len(outcomes)), outcomes)
        sites, actions = np.divmod(pairs, self._actions)
        times = replay.first_site.searchsorted(sites, side="right") - 1
        places = (
            times,
            replay.site_states[sites],
            actions,
            np.arange(len(pairs)) - replay.first_move[pairs],
        )
        shape = periods, lesson.entries.state_count, self._actions, outcomes.max()

        def filled(default: float, values: np.ndarray) -> np.ndarray:
            array = np.full((periods + 1, *shape[1:]), default, values.dtype)
            array[places] = values  # The spare period takes moves from beyond the horizon.
            return array[:periods]

        span = (lesson.worst_to_go[0] - lesson.best_to_go[0]) @ prices
        bonus = lesson.doubts(prices)[pairs]
        if optimistic:
            bonus = -bonus - 0.15 * span / (horizon * np.sqrt(tries[pairs]))
        # An untried action ends the episode, far better or far worse than anything else.
        untried = (
            lesson.best_to_go[0] @ prices - 2 * span
            if optimistic
            else lesson.worst_to_go[0] @ prices
        )
        chances, symbols = filled(0, replay.repeats / tries[pairs]), filled(1, replay.symbols)
        chances[..., 0] += ~chances.any(axis=3)
        costs = filled(untried, replay.costs @ prices[: replay.costs.shape[1]] + bonus)
        model = FiniteModel(
            initial=np.bincount(lesson.starts[1], lesson.starts[2], shape[1]),
            chances=chances,
            next_states=filled(0, replay.next_states),
            rewards=-costs,
            ends=symbols % 2 == 1,
            rows=lesson.entries.states.rows[: shape[1]],
        )
        return model, symbols
