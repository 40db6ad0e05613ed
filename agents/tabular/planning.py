"""The model-based yardstick: count transitions, and plan on the estimate."""

from __future__ import annotations

import numpy as np

from stl_gym.agents.tabular.lesson import Lesson
from stl_gym.agents.tabular.replay_oracle import TabularOracle
from stl_gym.agents.tabular.reuse import NOWHERE
from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.errors import InputError
from stl_gym.exact.product import Product

_CAUTION = 0.3  # The share of a surprise's worst cost that a response counts with.


class CountAndPlan(TabularOracle):
    """Model-based: gives the exact solver a model estimated from its own steps."""

    def greedy(self, lesson: Lesson, prices: np.ndarray, optimistic: bool) -> np.ndarray:
        if self.reuse == NOWHERE:
            raise InputError(
                "The model-based oracle needs Markov inner observations. Use oracle='q'."
            )
        model, symbols = self._estimate(lesson, prices, optimistic)
        product = Product(model, lesson.automaton, symbols, lesson.starts)
        actions = product.best_response(np.r_[1.0, prices[lesson.formulas]])[0]
        chosen = np.zeros((len(lesson.automaton), model.state_count), actions.dtype)
        chosen.ravel()[product.keys()] = actions
        return chosen

    def _estimate(
        self, lesson: Lesson, prices: np.ndarray, optimistic: bool
    ) -> tuple[FiniteModel, np.ndarray]:
        """The posterior's mean model, with its costs priced into one, and its outcomes' symbols.

        Every action of a site has all of the site's outcomes, and one more that ends the episode.
        """
        replay, actions = lesson.replay, lesson.action_count
        counts, tried = np.diff(replay.first_outcome), replay.tries.reshape(-1, actions, 1) > 0
        exists = np.arange(replay.most_outcomes + 1) < counts[:, None, None]
        outcomes = replay.first_outcome[:-1, None, None] + np.arange(exists.shape[2]) * exists
        move_costs = replay.costs @ prices[: replay.costs.shape[1]]
        seen = np.zeros((len(replay.tries), exists.shape[2]))
        seen[lesson.pairs, replay.slots] = replay.shares
        unseen = lesson.unseen.reshape(tried.shape)
        chances = (1 - unseen) * seen.reshape(len(counts), actions, -1)
        chances = (chances + unseen * exists / counts[:, None, None]) * tried
        chances[..., -1:] = ~tried

        # An untried action ends the episode, far better or far worse than anything else.
        best, worst = lesson.best_to_go[0] @ prices, lesson.worst_to_go[0] @ prices
        span = worst - best or 1.0
        doubts = span * lesson.surprises * (-1 if optimistic else _CAUTION)
        untried = best - 2 * span if optimistic else worst + span
        means = np.bincount(lesson.pairs, replay.shares * move_costs, len(replay.tries))
        pair_costs = np.where(tried, (means + doubts).reshape(tried.shape), untried)

        periods = len(replay.first_site) - 1
        places = np.repeat(np.arange(periods), np.diff(replay.first_site)), replay.site_states
        shape = periods, lesson.entries.state_count, actions, exists.shape[2]

        def filled(default: float, values: np.ndarray) -> np.ndarray:
            array = np.full(shape, default, values.dtype)
            array[places] = values
            return array

        chances = filled(0, chances)
        chances[..., -1] += ~chances.any(axis=3)
        symbols = filled(1, np.where(exists, replay.symbols[outcomes], 1))
        model = FiniteModel(
            initial=np.bincount(lesson.starts[1], lesson.starts[2], shape[1]),
            chances=chances,
            next_states=filled(0, replay.next_states[outcomes]),
            rewards=-filled(untried, pair_costs),
            ends=symbols % 2 == 1,
            rows=lesson.entries.states.rows[: shape[1]],
        )
        return model, symbols
