"""Any learner with `learn` and `predict` as an oracle."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from stl_gym.agents.deep import pacing, pricing
from stl_gym.agents.deep.coaching import Coach
from stl_gym.agents.deep.experience import Experience
from stl_gym.agents.deep.guides.imagination import Imagine
from stl_gym.agents.deep.model_setup import build_driver, choose_setup, is_sb3_class
from stl_gym.agents.deep.plain_driver import Driver
from stl_gym.agents.deep.rehearsal import Rehearsal
from stl_gym.agents.deep.scout import SURVEY_SHARE, Scout
from stl_gym.agents.dual import FIRST_MULTIPLIER
from stl_gym.agents.oracle import BaseOracle
from stl_gym.errors import BudgetError
from stl_gym.policies import Policy
from stl_gym.policies.model_policy import is_sb3
from stl_gym.sampling.simulator import Simulator

_UNPRICED_SHARE = 0.05
_REWIND_REGRET = 0.1  # As a share of the scale of returns.
_WEIGHING_SHARE = 0.55  # Of the oracle's steps: the most that it leaves to the final weights.
_OLD_SB3_STATE = "format 1"


class LearnerOracle(BaseOracle):
    """One model, trained on through all rounds, with a copy kept as each round's response.

    Args:
        source: a class, a function from an environment to a model, or a trained SB3 model.
        guide: whether to shape rewards by a plan through the automaton. `curriculum` is its
            former name.
        coach: whether an SB3 model is also taught the plan's actions.
        rehearse: whether a coached actor with a replay buffer also improves on imagined episodes.
        relabel: whether an off-policy learner also replays moves at other times and flags.
        features: whether the networks of an SB3 class read standardised features, rather than
            the observation itself.
        options: passed to `source`. For SB3 classes they override our defaults.
    """

    def __init__(
        self,
        source: Any,
        curriculum: bool = True,
        *,
        guide: bool = True,
        relabel: bool = True,
        features: bool = True,
        coach: bool = True,
        rehearse: bool = True,
        **options: Any,
    ) -> None:
        self._trained = source if is_sb3(source) and not isinstance(source, type) else None
        self.source = source if self._trained is None else type(source)
        self._guided, self._relabel, self._features = guide and curriculum, relabel, features
        self._coach, self._options = Coach() if coach else None, options
        self._rehearses, self._rehearsal = rehearse, Rehearsal()
        self.cost_scale = 1.0
        """A typical episode's cost, by which rewards are scaled."""
        self._planned = self._allowance = self._spent = 0
        self._start: dict[str, Any] | None = None
        self._has_mission = False
        self._setup: dict[str, Any] = {}
        self._scout: Scout | None = None
        self._driver: Driver | None = None
        self._saved: dict[str, Any] | None = None
        self._results: list[list[Any]] = []
        self._agenda: list[np.ndarray] = []

    @property
    def model(self) -> Any:
        """The live model, once training has begun."""
        return self._driver and self._driver.model

    @property
    def guide(self) -> str | None:
        """The kind of plan that shapes the rewards at present, if any does."""
        shaped = self._driver and self._driver.stream.potential
        return self._scout.guide.name if shaped and self._scout and self._scout.guide else None

    def check(self, simulator: Simulator) -> None:
        self._has_mission = simulator.mission is not None
        if self._trained is not None:
            from stl_gym.agents.deep.sb3.warm_start import starting_point

            self._start, self._trained = starting_point(self._trained, simulator), None

    def calibrate(self, cost_scale: float) -> None:
        self.cost_scale = cost_scale

    def schedule(self, steps: int, rounds: int) -> np.ndarray:
        self._planned, shares = steps, np.full(rounds, 1 / rounds)
        if not (self._driver or self._saved) and rounds > 2:
            shares[:] = (1 - SURVEY_SHARE - _UNPRICED_SHARE) / (rounds - 1)
            shares[0] = SURVEY_SHARE + _UNPRICED_SHARE
        return shares

    def review(self, response: Any, values: np.ndarray, within_limits: bool) -> None:
        self._results.append([response, values])
        self._rehearsal.review(values)
        if self._coach:
            self._coach.review(values)

    def revise(self, multipliers: np.ndarray) -> np.ndarray:
        """Start where the guide expects the optimum, and keep the mission worth its cost."""
        if len(self._results) == 1 and self._scout and self._driver:
            cost_limits = self._driver.stream.simulator.cost_limits
            optimum = pricing.planned_optimum(self._scout.guide, cost_limits, multipliers)
            self._setup["delicate"] = self._is_coached and pricing.is_delicate(optimum)
            self._agenda = pricing.agenda(optimum, self._is_coached)
        if self._agenda:
            if self._coach:
                self._coach.start_anew()
            return self._agenda.pop(0)
        if not self._has_mission:
            return multipliers
        return pricing.worthwhile(multipliers, np.array([values for _, values in self._results]))

    def has_settled(self) -> bool:
        """A coached model gains little from its later rounds, which delicate weights may need."""
        late = self._planned <= _WEIGHING_SHARE * self._setup.get("steps", 0)
        return bool(self._setup.get("delicate") and late and not self._agenda)

    @property
    def _is_coached(self) -> bool:
        return bool(self._driver and self._driver.imitates and self._setup["coached"])

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        self.check(simulator)
        self._planned, self._allowance = max(self._planned, steps), self._allowance + steps
        first = not (self._driver or self._saved)
        with self._charged(simulator):
            driver = self._driver or self._prepare(simulator, multipliers)
            assert self._scout is not None
            potential = self._scout.potential(multipliers, 0 if first else steps)
        driver.stream.set_prices(multipliers, self.cost_scale, potential)
        share_done = (self._spent + steps) / max(self._spent + self._planned, 1)
        driver.look_ahead(share_done, *pacing.discounts(self._scout, simulator, bool(potential)))
        driver.stream.longest_spell = pacing.longest_spell(self._scout, simulator, share_done)
        if not first or multipliers.any() or simulator.mission is None:
            return self._improve(driver, multipliers)
        if self._start:  # The trained model itself is the first candidate.
            self._allowance = 0
            return driver.snapshot()
        # The unpriced response may learn to do nothing, which later rounds should not start from.
        self._allowance = min(self._allowance, int(_UNPRICED_SHARE * self._setup["steps"]))
        with driver.aside():
            return self._improve(driver, multipliers)

    def _improve(self, driver: Driver, multipliers: np.ndarray) -> Policy:
        """One round of coaching, or else of the model's own learning, and then any rehearsal."""
        potential, coach = driver.stream.potential, self._coach if self._is_coached else None
        imagine, taught = self._imagine(driver) if multipliers.any() else None, False
        if coach and potential and coach.is_due(potential, multipliers, bool(imagine)):
            with self._charged(driver.stream.simulator):
                coach.teach(driver, potential, multipliers, self._allowance)
            self._allowance, taught = min(self._allowance, 0), True  # The loop shares out the rest.
        elif self._allowance > 0:
            self._rewind_if_lost(driver, multipliers)
            with self._charged(driver.stream.simulator), contextlib.suppress(BudgetError):
                driver.train(self._allowance, max(self._planned, self._allowance))
        if potential and imagine:
            self._rehearsal.run(driver, imagine, potential, multipliers, taught)
        return driver.snapshot()

    def _imagine(self, driver: Driver) -> Imagine | None:
        """An on-policy learner needs none: it follows the same gradient in real episodes."""
        wanted = self._rehearses and self._is_coached and self._rehearsal.is_trusted
        return self._scout.imagine if wanted and driver.replays and self._scout else None

    def _rewind_if_lost(self, driver: Driver, multipliers: np.ndarray) -> None:
        """A model that has given up no longer sees success, so a higher price would not help.

        With a charge for each step it still does, and a few long episodes would misjudge it.
        """
        known = np.array([values @ np.r_[1.0, multipliers] for _, values in self._results[1:]])
        regret = _REWIND_REGRET * (self.cost_scale + multipliers.sum())
        if len(known) and known[-1] > known.min() + regret and not driver.stream.forgiveness:
            driver.rewind(self._results[1 + known.argmin()][0])

    @contextlib.contextmanager
    def _charged(self, simulator: Simulator) -> Iterator[None]:
        """Learners take whole rollouts, so what they leave or overdraw is carried over."""
        before = simulator.steps
        yield
        taken = simulator.steps - before
        self._allowance, self._planned = self._allowance - taken, self._planned - taken
        self._spent += taken

    def _prepare(self, simulator: Simulator, multipliers: np.ndarray) -> Driver:
        """Survey the environment and build the model, or take both from a saved run."""
        saved, scout = self._saved or {}, Scout(simulator, self._guided)
        if old := saved.get(_OLD_SB3_STATE):
            from stl_gym.agents.deep.sb3 import release_1

            if is_sb3_class(self.source):
                self._start = release_1.start_of(old, self.source, simulator)
        if "scout" in saved:
            scout.restore(saved["scout"])
        else:
            prices = np.maximum(multipliers, FIRST_MULTIPLIER * self.cost_scale)
            steps = min(int(SURVEY_SHARE * self._planned), self._allowance)
            scout.look(steps, prices, self._start["network"] if self._start else None)
            self._setup = choose_setup(
                simulator, scout, self._planned, self._features, self._options
            )
            self._setup["coached"] = bool(self._coach and scout.knows_dynamics and not self._start)
        driver = build_driver(self.source, self._options, simulator, self._setup, self._start)
        if self._setup["coached"] and driver.imitates:
            driver.expect_coaching()
        if not old:  # Its stored moves have no signals to read.
            driver.stream.forgiveness, driver.stream.errands = scout.forgiveness, scout.errands
        if driver.replays and driver.stream.return_scale:
            driver.stream.return_scale *= self._setup.get("stretch", 1)
        if driver.replays:
            experience = driver.stream.experience = Experience(simulator)
            if "experience" in saved:
                experience.restore(saved["experience"])
            elif len(scout.survey):
                experience.add(scout.survey.moves if self._start else scout.near_start)
            driver.relabeller = scout.relabeller() if self._relabel else None
        if old:
            release_1.restore(old, driver)  # type: ignore[arg-type]
        elif saved:
            driver.restore(saved["model"])
        self._scout, self._driver, self._saved = scout, driver, None
        return driver

    def state(self) -> dict[str, Any]:
        learning = self._saved
        if self._driver and self._scout:
            learning = {"model": self._driver.state(), "scout": self._scout.state()}
            if (experience := self._driver.stream.experience) is not None:
                learning["experience"] = experience.state()
        return {
            "learning": learning,
            "start": self._start,
            "setup": self._setup,
            "progress": [self._planned, self._allowance, self._spent, self.cost_scale],
            "agenda": self._agenda,
            "surprises": self._rehearsal.surprises,
            "reviews": [self._results, self._coach and self._coach.state()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        if "learning" not in state:  # Format 1.
            _, self._planned, self._allowance, self.cost_scale = state["progress"]
            key = _OLD_SB3_STATE if isinstance(state["model"], dict) else "model"
            self._saved = state["model"] and {key: state["model"]}
            return
        self._saved, self._start, self._setup = state["learning"], state["start"], state["setup"]
        self._planned, self._allowance, self._spent, self.cost_scale = state["progress"]
        self._results, coaching = state["reviews"]
        self._agenda = state.get("agenda", [])
        self._rehearsal.surprises = state.get("surprises", [])
        if self._coach and coaching:
            self._coach.restore(coaching)
