"""One run of the audit: get a claim, deploy its policy anew, and compare."""

from __future__ import annotations

import contextlib
import copy
import inspect
import pickle
import re
import tempfile
import traceback
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import select
from stl_gym.policies import ModelPolicy, TablePolicy

from . import truth, worlds
from .cases import BUDGET, HORIZON, Case, Recorder

CONFIDENCE = 0.9
_EPISODES, _STEPS, _ROUNDING = 20, 330, 1e-7
_HAS_RANGES = "cost_range" in inspect.signature(stl_gym.evaluate).parameters
_TAKES_MASKS = "action_masks" in inspect.signature(LagrangianAgent.predict).parameters
# Causes other than a wrapper's name.
_CAUSES = "time limit|Discrete action space|observations do not repeat"


class Guess:
    """A fixed, arbitrary rule from observations to actions."""

    def __init__(self, space: Any, seed: int) -> None:
        space = copy.deepcopy(space)
        space.seed(seed)
        self._actions, self._seed = [space.sample() for _ in range(5)], seed

    def predict(self, observation: Any, action_masks: Any = None) -> tuple[Any, None]:
        parts = observation.values() if isinstance(observation, dict) else [observation]
        rounded = [np.round(np.ravel(part).astype(float), 2).tolist() for part in parts]
        action = self._actions[zlib.crc32(pickle.dumps((rounded, self._seed))) % 5]
        return (action if action_masks is None else _unmasked(action, action_masks)), None


def _unmasked(action: Any, masks: Any) -> Any:
    """The next choice that is allowed. Only the first entry's last choice is ever masked."""
    entries = np.array(action).reshape(-1)
    entries[0] *= bool(masks[entries[0]])
    return entries.reshape(np.shape(action))[()]


class Guessing:
    """An oracle that takes no steps, so that a run is cheap."""

    def best_response(self, simulator: Any, multipliers: Any, steps: int) -> Guess:
        return Guess(simulator.action_space, int(simulator.rng.integers(2**31)))


def run(case: Case) -> dict[str, Any]:
    """`result` is "true", "false", "no claim", "refused", "unexplained" or "crash"."""
    state = np.random.get_state()
    np.random.seed(case.seed)
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("ignore")
            passed = case.passed()
            stack.callback(getattr(passed, "close", lambda: None))
            return (_evaluated if case.claimant == "evaluate" else _learned)(case, passed)
    except stl_gym.InputError as error:
        named = re.search("|".join([_CAUSES, *case.inner, *case.outer]), str(error))
        return {"result": "refused" if named else "unexplained", "detail": str(error)}
    except Exception:
        return {"result": "crash", "detail": traceback.format_exc(limit=-3)}
    finally:
        np.random.set_state(state)


def _ranges(case: Case) -> dict[str, Any]:
    high = {"cost in a range": worlds.SPIKE, "reach + budget": HORIZON}.get(case.constraint)
    return {"cost_range": (0, high)} if high and _HAS_RANGES else {}


def _masks(case: Case, env: Any) -> Any:
    return env.unwrapped.action_masks() if "masked" in case.actions else None


def _evaluated(case: Case, passed: Any) -> dict[str, Any]:
    env = case.single(recorded=True)
    policy = Guess(env.action_space, case.seed)
    episodes = _EPISODES if case.world == "track" or case.outer or case.way != "object" else None
    # A policy of ours is played in many copies at once, and an unknown one in a single copy.
    given: Any = policy
    if (
        case.seed % 3
        and "masked" not in case.actions
        and env.action_space.shape is not None
        and case.actions != "Box of integers"
    ):
        layout = Layout(env.observation_space) if episodes else env.layout
        given = ModelPolicy(layout, env.action_space, policy)
    report = stl_gym.evaluate(
        passed, given, episodes, confidence=CONFIDENCE, seed=case.seed, **_ranges(case)
    )
    for layer in truth.layers(env):  # As the report's warning asks.
        if hasattr(layer, "update_running_mean"):
            layer.update_running_mean = False
    true = truth.true_figures(
        case, env, lambda seen, *_: policy.predict(seen, _masks(case, env))[0]
    )
    if report.exact:
        return _judged(np.allclose(report.probabilities, true), report.probabilities, true) | {
            "exact": True
        }
    return _bounded(report.lower_bounds, true)


def _learned(case: Case, passed: Any) -> dict[str, Any]:
    plain = "cost" in case.constraint
    options = _ranges(case) | ({"cost_limit": 1 - case.threshold} if plain else {})
    oracle = "q" if case.claimant == "q" else Guessing
    jobs = 2 if case.way == "jobs" else 1
    agent = LagrangianAgent(
        passed, oracle, case.seed, jobs=jobs, confidence=CONFIDENCE, rounds=2, **options
    )
    agent.learn(_STEPS)
    used = case.deployed()
    fresh, env = used.single(), used.single(recorded=True)
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder, "agent.zip"))
        agent = LagrangianAgent.load(path, used.around(fresh))
    outcome = agent.outcome
    assert outcome is not None
    if outcome.cause == "changed" and case.reloaded == "nothing":
        return {"result": "unexplained", "detail": outcome.message}
    if outcome.lower_bounds is None or not outcome.episodes:
        return {"result": "no claim", "detail": outcome.cause}
    for ours, theirs in zip(_normalisers(env), _normalisers(fresh), strict=True):
        vars(ours).update(
            {key: one for key, one in vars(theirs).items() if key.endswith(("_rms", "_mean"))}
        )
    true = truth.true_figures(used, env, _deployed(case, agent, env))
    if not plain and (fault := _controller_fault(used, agent)):
        return {"result": "false", "detail": fault, "exact": True}
    asked = [case.threshold if plain else used.threshold, 1 - BUDGET]
    claimed = [
        max(bound, least) if certified else bound
        for bound, certified, least in zip(
            outcome.lower_bounds, outcome.certified or (), asked, strict=False
        )
    ]
    return _bounded(claimed, true) | {"certified": all(outcome.certified or ())}


def _normalisers(env: Any) -> list[Any]:
    return [layer for layer in truth.layers(env) if hasattr(layer, "update_running_mean")]


def _deployed(case: Case, agent: Any, env: Any) -> truth.Act:
    policy, state = agent.policy, None

    def act(observation: Any, first: bool, luck: truth.Luck) -> Any:
        nonlocal state
        masks = _masks(case, env) if _TAKES_MASKS else None
        if isinstance(policy, TablePolicy):
            batch = select(observation, None)
            action = env.action_space.start + luck.pick(policy.action_probabilities(batch)[0])
            return action if masks is None else _unmasked(action, masks)
        policy.rng, given = luck, {} if masks is None else {"action_masks": masks}
        action, state = agent.predict(observation, state, [first], **given)
        return action

    return act


def _controller_fault(case: Case, agent: Any) -> str | None:
    """If there is a controller, it must stand in for the wrappers around the bare environment."""
    try:
        controller = agent.controller(seed=0)
    except stl_gym.InputError as error:
        return None if any(name in str(error) for name in case.outer) else str(error)
    if not {"Hasty", "MaxAndSkipObservation", "RepeatAction", "StickyAction"}.isdisjoint(
        case.outer
    ):
        return "The controller accepts a wrapper that it cannot repeat."
    env = Recorder(case.bare())
    getattr(agent, "restore_statistics", lambda env: None)(env)
    observation, info = env.reset(seed=case.seed)
    for _ in range(HORIZON):
        observation, _, terminated, truncated, info = env.step(
            controller(observation, info, env=env)
        )
        if terminated or truncated:
            break
    held = controller.finish(observation, info, env=env) == ("held",)
    return None if held == truth.verdict(case, env.cells) else "The controller's status is wrong."


def _bounded(bounds: Any, true: list[float]) -> dict[str, Any]:
    if np.isinf(bounds).all():
        return {"result": "no claim", "detail": "range"}
    return _judged(bool((np.array(bounds) <= np.array(true) + _ROUNDING).all()), bounds, true)


def _judged(holds: bool, claimed: Any, true: list[float]) -> dict[str, Any]:
    return {"result": "true" if holds else "false", "claimed": list(claimed), "true": true}
