"""Any learner with `learn` and `predict` as an oracle."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from stl_gym.agents import pricing
from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid, AidSettings
from stl_gym.agents.deep.aids.choice import choose_aids
from stl_gym.agents.deep.aids.plan import PlanShaping
from stl_gym.agents.deep.experience import Experience
from stl_gym.agents.deep.model_setup import build_driver, choose_setup, is_sb3_class
from stl_gym.agents.deep.plain_driver import Driver
from stl_gym.agents.deep.survey import SURVEY_SHARE, Survey
from stl_gym.agents.dual import FIRST_MULTIPLIER
from stl_gym.agents.oracle import BaseOracle
from stl_gym.errors import BudgetError
from stl_gym.policies import Policy
from stl_gym.policies.model_policy import is_sb3
from stl_gym.sampling.simulator import Simulator

_UNPRICED_SHARE = 0.05
_REWIND_REGRET = 0.1  # As a share of the scale of returns.
_OLD_SB3_STATE = "format 1"


class LearnerOracle(BaseOracle):
    """One model, trained on through all rounds, with a copy kept as each round's response.

    Args:
        source: a class, a function from an environment to a model, or a trained SB3 model.
        curriculum: False turns off all guidance.
        options: the switches of `AidSettings`, and arguments for `source`. For SB3 classes those
            override our defaults.
    """

    def __init__(self, source: Any, curriculum: bool = True, **options: Any) -> None:
        self._trained = source if is_sb3(source) and not isinstance(source, type) else None
        self.source = source if self._trained is None else type(source)
        self._allowed, self._options = AidSettings.split({"curriculum": curriculum, **options})
        self.cost_scale = 1.0
        """A typical episode's cost, by which rewards are scaled."""
        self._planned = self._allowance = self._spent = 0
        self._start: dict[str, Any] | None = None
        self._setup: dict[str, Any] = {}
        self._survey: Survey | None = None
        self._driver: Driver | None = None
        self._saved: dict[str, Any] | None = None
        self._results: list[list[Any]] = []

    @property
    def model(self) -> Any:
        """The live model, once training has begun."""
        return self._driver and self._driver.model

    @property
    def aids(self) -> list[Aid]:
        return self._driver.stream.aids if self._driver else []

    @property
    def guide(self) -> str | None:
        """The kind of plan that shapes the rewards at present, if any does."""
        plans = (aid for aid in self.aids if isinstance(aid, PlanShaping) and aid.potential)
        return next((aid.planner.name for aid in plans), None)

    @property
    def method(self) -> str:
        learner = type(self.model) if self._driver else self.source
        name = getattr(learner, "__name__", type(learner).__name__).lower()
        return " + ".join([name, *filter(None, (aid.name for aid in self.aids))])

    def check(self, simulator: Simulator) -> None:
        self._simulator = simulator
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
        for aid in self.aids:
            aid.review(values)

    def revise(self, multipliers: np.ndarray) -> np.ndarray:
        """Keep the mission worth its cost, and then ask the aids."""
        if self._saved:
            self._prepare(self._simulator)
        values = np.reshape([values for _, values in self._results], (-1, 1 + len(multipliers)))
        if self._simulator.mission and not any(aid.rewrites_costs for aid in self.aids):
            multipliers = pricing.worthwhile(multipliers, values)
        for aid in self.aids:
            multipliers = aid.revise(multipliers, values)
        return multipliers

    def has_settled(self) -> bool:
        progress = 1 - self._planned / max(self._setup.get("steps", 0), 1)
        return any(aid.has_settled(progress) for aid in self.aids)

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        self.check(simulator)
        self._planned, self._allowance = max(self._planned, steps), self._allowance + steps
        first = not (self._driver or self._saved)
        if first:
            self.survey(simulator, multipliers)
        driver = self._driver or self._prepare(simulator)
        progress = (self._spent + steps) / max(self._spent + self._planned, 1)
        with self._charged(simulator):
            for aid in self.aids:
                aid.begin_round(multipliers, 0 if first else steps, progress)
        driver.stream.set_prices(multipliers, self.cost_scale)
        discounts = min([(1.0, 1.0), *filter(None, (aid.discounts for aid in self.aids))])
        driver.look_ahead(0 if first and not self._setup["planned"] else progress, *discounts)
        if not first or multipliers.any() or simulator.mission is None:
            return self._improve(driver, multipliers)
        if self._start:  # The trained model itself is the first candidate.
            self._allowance = 0
            return driver.snapshot()
        # The unpriced response may learn to do nothing, which later rounds should not start from.
        share = _UNPRICED_SHARE * (
            1 if self._setup["planned"] or simulator.longest <= LONG_HORIZON else 0
        )
        self._allowance = min(self._allowance, int(share * self._setup["steps"]))
        with driver.aside():
            return self._improve(driver, multipliers)

    def survey(self, simulator: Simulator, multipliers: np.ndarray) -> Survey:
        """Look at the environment, once, with a share of the planned steps."""
        if self._survey is None:
            self._survey = Survey(simulator, self._allowed)
            prices = np.maximum(multipliers, FIRST_MULTIPLIER * self.cost_scale)
            trained = self._start["network"] if self._start else None
            with self._charged(simulator):
                self._survey.look(int(SURVEY_SHARE * self._planned), prices, trained)
        return self._survey

    def _improve(self, driver: Driver, multipliers: np.ndarray) -> Policy:
        """One round of an aid's teaching, or else of the model's own learning."""
        with self._charged(driver.stream.simulator):
            taught = any(aid.teach(driver, multipliers, self._allowance) for aid in self.aids)
        if taught:
            self._allowance = min(self._allowance, 0)  # The loop shares out the rest.
        elif self._allowance > 0:
            self._rewind_if_lost(driver, multipliers)
            with self._charged(driver.stream.simulator), contextlib.suppress(BudgetError):
                driver.train(self._allowance, max(self._planned, self._allowance))
        return driver.snapshot()

    def _rewind_if_lost(self, driver: Driver, multipliers: np.ndarray) -> None:
        """A model that has given up no longer sees success, so a higher price would not help.

        With a charge for each step it still does, and a few long episodes would misjudge it.
        """
        known = np.array([values @ np.r_[1.0, multipliers] for _, values in self._results[1:]])
        regret = _REWIND_REGRET * (self.cost_scale + multipliers.sum())
        stepwise = any(aid.rewrites_costs for aid in self.aids)
        if len(known) and known[-1] > known.min() + regret and not stepwise:
            driver.rewind(self._results[1 + known.argmin()][0])

    @contextlib.contextmanager
    def _charged(self, simulator: Simulator) -> Iterator[None]:
        """Learners take whole rollouts, so what they leave or overdraw is carried over."""
        before = simulator.steps
        yield
        taken = simulator.steps - before
        self._allowance, self._planned = self._allowance - taken, self._planned - taken
        self._spent += taken

    def _prepare(self, simulator: Simulator) -> Driver:
        """Choose the aids and build the model, or take both from a saved run."""
        saved, survey = self._saved or {}, self._survey or Survey(simulator, self._allowed)
        if old := saved.get(_OLD_SB3_STATE):
            from stl_gym.agents.deep.sb3 import release_1

            if is_sb3_class(self.source):
                self._start = release_1.start_of(old, self.source, simulator)
        if "scout" in saved:
            survey.restore(saved["scout"], self._setup["planned"])
        elif saved:
            survey = self.survey(simulator, np.zeros(len(simulator.cost_limits)))
        aids = choose_aids(simulator, survey, self._allowed, warm=bool(self._start))
        if "scout" not in saved:
            planned = self._planned + self._spent
            self._setup = choose_setup(simulator, survey, aids, planned, self._options)
        driver = build_driver(self.source, self._options, simulator, self._setup, self._start)
        stream = driver.stream
        stream.aids = [aid for aid in aids if aid.attach(driver)]
        if driver.replays:
            if stream.return_scale:
                stream.return_scale *= self._setup.get("stretch", 1)
            stream.experience = Experience(simulator)
            if "experience" in saved:
                stream.experience.restore(saved["experience"])
            elif survey.moves and not any(aid.rewrites_costs for aid in stream.aids):
                stream.experience.add(survey.moves)
        if old:
            release_1.restore(old, driver)  # type: ignore[arg-type]
        elif saved:
            driver.restore(saved["model"])
        for aid in stream.aids:
            if (state := saved.get("aids", {}).get(type(aid).__name__)) is not None:
                aid.restore(state)
        self._survey, self._driver, self._saved = survey, driver, None
        return driver

    def state(self) -> dict[str, Any]:
        learning = self._saved
        if self._driver and self._survey:
            learning = {
                "model": self._driver.state(),
                "scout": self._survey.state(),
                "aids": {type(aid).__name__: aid.state() for aid in self.aids},
            }
            if (experience := self._driver.stream.experience) is not None:
                learning["experience"] = experience.state()
        return {
            "learning": learning,
            "start": self._start,
            "setup": self._setup,
            "progress": [self._planned, self._allowance, self._spent, self.cost_scale],
            "results": self._results,
        }

    def restore(self, state: dict[str, Any]) -> None:
        if "learning" not in state:  # Format 1.
            _, self._planned, self._allowance, self.cost_scale = state["progress"]
            key = _OLD_SB3_STATE if isinstance(state["model"], dict) else "model"
            self._saved = state["model"] and {key: state["model"]}
            return
        if "reviews" in state:
            state = _from_format_2(state)
        self._saved, self._start, self._setup = state["learning"], state["start"], state["setup"]
        self._planned, self._allowance, self._spent, self.cost_scale = state["progress"]
        self._results = state["results"]


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    results, imitation = state["reviews"]
    plan = [state.get("agenda", []), state["setup"].get("delicate", False)]
    aids = {"PlanShaping": plan, "Imitation": imitation}
    learning = state["learning"] and {**state["learning"], "aids": aids}
    return {**state, "learning": learning, "results": results}
