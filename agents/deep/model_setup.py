"""From what a user gave as the oracle to a model with its driver."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.aids.action_repeat import ActionRepeat
from stl_gym.agents.deep.aids.aid import LONG_SIGHT, Aid
from stl_gym.agents.deep.aids.imitation import Imitation
from stl_gym.agents.deep.aids.normalisation import Normalisation
from stl_gym.agents.deep.aids.subgoals import SubgoalReward
from stl_gym.agents.deep.plain_driver import Driver, seed_global_generators
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.survey import Survey
from stl_gym.agents.deep.training_env import TrainingEnv, policy_name
from stl_gym.agents.deep.views import FeatureView, View, view_from
from stl_gym.errors import InputError
from stl_gym.policies.model_policy import is_sb3
from stl_gym.sampling.simulator import Simulator


def is_sb3_class(source: Any) -> bool:
    return isinstance(source, type) and is_sb3(source)


def choose_setup(
    simulator: Simulator, survey: Survey, aids: list[Aid], steps: int, options: dict[str, Any]
) -> dict[str, Any]:
    """What the model is built from, as plain data, so that a saved run builds the same."""
    view = View(simulator.layout)
    # A network of the user's own expects the environment's spaces.
    extractor = "features_extractor_class" in (options.get("policy_kwargs") or {})
    normalised = any(isinstance(aid, Normalisation) for aid in aids)
    if normalised and not extractor and "policy" not in options:
        rows = survey.near_start.after.inner if survey.moves else np.zeros(0)
        view = FeatureView.fitted(simulator.layout, rows, survey.has_plan)
        if any(isinstance(aid, SubgoalReward) for aid in aids):
            view = view.staged()
    stepwise = any(aid.rewrites_costs for aid in aids)
    repeats = max([1, *(aid.repeats for aid in aids if isinstance(aid, ActionRepeat))])
    return {
        "seed": int(simulator.rng.integers(2**31)),
        "view": view.describe(),
        "steps": steps,
        "horizon": simulator.longest,
        "planned": survey.has_plan,
        "coached": any(isinstance(aid, Imitation) for aid in aids),
        "repeats": repeats,
        "rescaled": normalised and not survey.has_plan,
        # A discounted critic sees only a part of an episode's rewards.
        "stretch": max(simulator.longest / LONG_SIGHT, 1) if stepwise else 1,
    }


def build_driver(
    source: Any,
    options: dict[str, Any],
    simulator: Simulator,
    setup: dict[str, Any],
    start: dict[str, Any] | None,
) -> Driver:
    if is_sb3_class(source):
        from stl_gym.agents.deep.sb3 import building, presets

        view = start["network"].view if start else view_from(simulator.layout, setup["view"])
        needs = presets.Needs(
            setup["steps"],
            setup["horizon"],
            isinstance(simulator.action_space, spaces.Box),
            spaces.flatdim(view.space) - getattr(view, "copied", 0),
            setup["planned"],
            setup["coached"],
            int(np.prod(simulator.action_space.shape or ())),
            setup.get("repeats", 1),
        )
        options = {"seed": setup["seed"], **options}
        rescaled = bool(setup.get("rescaled") and not start)
        return building.from_class(source, simulator, view, needs, options, start, rescaled)
    env = TrainingEnv(Stream(simulator, 1))
    env.action_space.seed(setup["seed"])
    seed_global_generators(setup["seed"])
    takes = list(inspect.signature(source).parameters)
    seeded = {"seed": setup["seed"]} if "seed" in takes else {}
    arguments = (policy_name(env.observation_space), env) if takes[:1] == ["policy"] else (env,)
    try:
        model = source(*arguments, **seeded | options)
    except TypeError as error:
        raise InputError(
            f"The oracle could not build a model from an environment: {error}"
        ) from error
    if is_sb3(model):
        from stl_gym.agents.deep.sb3 import building

        return building.from_model(model, env)
    return Driver(model, env)
