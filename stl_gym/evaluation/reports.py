"""How good a policy is: exactly where the dynamics are known, and by sampling elsewhere."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.envs.observation.spaces import Columns, select
from stl_gym.errors import HeldValuesWarning, InputError, LimitError, NoModelError
from stl_gym.exact.forward import follow
from stl_gym.policies import ModelPolicy, Policy
from stl_gym.policies.model_policy import is_sb3, predictor
from stl_gym.sampling.problem import CostLimits, EnvSource, Problem
from stl_gym.sampling.simulator import Observer, Simulator

DEFAULT_EPISODES = 2000
_BARE_HINT = " Wrap it in the same mission, or drive it bare with agent.controller()."
_NOTABLE_HELD_SHARE = 0.01  # A learned policy sits on its threshold, so any share at all tips it.


@dataclass(frozen=True)
class Report:
    """A policy's expected cost. The sequences have one entry for each constraint."""

    cost: float
    probabilities: tuple[float, ...]
    """One minus the constraint's expected cost: for a formula, the chance that it holds."""
    lower_bounds: tuple[float, ...]
    """Hold jointly, at the confidence asked for. They are the probabilities if those are exact."""
    exact: bool
    episodes: int = 0
    held_shares: tuple[float, ...] = ()
    """The share of a formula's successes that rest on values held after an early end."""
    method: str | None = None
    """What trained the policy, if it is an agent's."""

    @property
    def constraint_costs(self) -> tuple[float, ...]:
        return tuple(1 - value for value in self.probabilities)


def clopper_pearson(successes: Any, trials: int, risk: float) -> np.ndarray:
    """Lower bounds on chances of success, each too high with probability at most `risk`."""
    from scipy.special import betaincinv

    hits = np.asarray(successes)
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, risk), 0.0)


def summarise(
    totals: np.ndarray, confidence: float, held_counts: np.ndarray | None = None
) -> Report:
    """The report on episodes' total costs [episode, cost]. Bonferroni makes the bounds joint.

    Costs other than 0 or 1 for an episode have no known range, and so get the bound -inf.
    """
    violations = totals[:, 1:]
    successes = (violations == 0).sum(axis=0)
    bounds = clopper_pearson(successes, len(totals), (1 - confidence) / violations.shape[1])
    held = (0 if held_counts is None else held_counts) / np.maximum(successes, 1)
    bounds[~np.isin(violations, (0, 1)).all(axis=0)] = -np.inf
    probabilities = 1 - violations.mean(axis=0)
    return Report(
        float(totals[:, 0].mean()),
        tuple(probabilities.tolist()),
        tuple(bounds.tolist()),
        False,
        len(totals),
        tuple(held.tolist()),
    )


def held_note(
    probabilities: Sequence[float] | None,
    held_shares: Sequence[float] | None,
    cost_limits: Sequence[float] | np.ndarray,
) -> str:
    """What to tell the user if a threshold would be missed without the held values, or ""."""
    if not probabilities or not held_shares:
        return ""
    shares = np.array(held_shares)
    earned = np.array(probabilities) * (1 - shares)
    matters = (shares >= _NOTABLE_HELD_SHARE) & (earned < 1 - np.array(cost_limits))
    if not matters.any():
        return ""
    worst = int(np.argmax(shares * matters))
    whose = f" of constraint {worst + 1}" if len(shares) > 1 else ""
    return (
        f"{shares[worst]:.0%} of the successes{whose} rest on held values: the episode ended "
        "early with the formula still open, and its last signals were held to the horizon. "
        f'With early_end="fail" these count as failures, and the probability is '
        f"{earned[worst]:.4f}."
    )


def sample(
    simulator: Simulator, policy: Policy, episodes: int, observer: Observer | None = None
) -> np.ndarray:
    """The total costs of independent episodes of a policy."""
    if simulator.lockstep:  # Each response would pay for a whole wave of its own.
        return simulator.episodes(simulator.actor(policy), episodes, observer)
    weights, components = zip(*policy.components(), strict=True)
    counts = simulator.rng.multinomial(episodes, np.divide(weights, sum(weights)))
    parts = zip(components, counts, strict=True)
    return np.concatenate(
        [simulator.episodes(simulator.actor(one), count, observer) for one, count in parts]
    )


def evaluate(
    env: EnvSource,
    agent: Any,
    episodes: int | None = None,
    *,
    confidence: float = 0.95,
    seed: int | None = 0,
    cost_limit: CostLimits = None,
) -> Report:
    """Evaluate an agent, a policy, a model with `predict`, or a function of the observation.

    The result is exact if the dynamics are known and the policy's action probabilities are too.
    `episodes` forces sampling. `cost_limit` only tells how many constraints there are, for an
    environment that does not say.
    """
    confidence = limits.confidence_level(confidence)
    if episodes is not None:
        episodes = limits.whole_number("episodes", episodes, 1)
    problem = Problem(env, cost_limit)
    if not len(problem.cost_limits):
        problem.cost_limits = np.array(getattr(agent, "cost_limits", [0.0]), float)
    policy = as_policy(agent, problem)
    sampled = None
    if policy is None:
        simulator = Simulator(problem, np.random.default_rng(seed), alone=True)
        act = ForeignActor(agent, problem)
        totals = simulator.episodes(act, episodes or DEFAULT_EPISODES)
        sampled = summarise(totals, confidence, simulator.held_counts)
        if act.repeatable:
            policy = ModelPolicy(problem.layout, problem.action_space, agent)
    report = _exact(problem, policy) if policy and episodes is None else None
    if report is None and sampled is None:
        assert policy is not None
        # A copy of an object that the user built could differ from it in ways that no check sees.
        simulator = Simulator.in_original(problem, np.random.default_rng(seed))
        totals = sample(simulator, policy, episodes or DEFAULT_EPISODES)
        sampled = summarise(totals, confidence, simulator.held_counts)
    report = report or sampled
    assert report is not None
    if note := held_note(report.probabilities, report.held_shares, problem.cost_limits):
        warnings.warn(note, HeldValuesWarning, stacklevel=2)
    return replace(report, method=getattr(getattr(agent, "outcome", None), "method", None))


def _exact(problem: Problem, policy: Policy) -> Report | None:
    if any(component.memory_size for _, component in policy.components()):
        return None
    try:
        model, mission = problem.known_model()
        cost, *violations = follow(model, mission, problem.layout, policy)[0].tolist()
    except (NoModelError, LimitError):
        return None
    probabilities = 1 - np.array(violations)
    held = np.zeros_like(probabilities)
    if problem.has_formulas:  # Rounding can leave them a hair outside [0, 1].
        probabilities = probabilities.clip(0, 1)
        if mission.early_end == "hold" and model.ends.any():
            strict = copy.copy(mission)
            strict.early_end = "fail"
            earned = 1 - follow(model, strict, problem.layout, policy)[0][1:]
            held = ((probabilities - earned).round(12) / probabilities.clip(1e-12)).clip(0, 1)
    known = tuple(probabilities.tolist())
    return Report(cost + 0.0, known, known, exact=True, held_shares=tuple(held.tolist()))


def as_policy(agent: Any, problem: Problem) -> Policy | None:
    """The agent as a `Policy`, or None if it might be random or have a memory."""
    inner = getattr(agent, "policy", None)
    policy = inner if isinstance(inner, Policy) else agent
    if isinstance(policy, Policy):
        if (
            policy.layout.space != problem.observation_space
            or policy.action_space != problem.action_space
        ):
            raise InputError(
                f"The policy is for the spaces {policy.layout.space} and {policy.action_space}, "
                f"but the environment has {problem.observation_space} and {problem.action_space}."
                + _BARE_HINT
                * (policy.layout.inner.space == problem.observation_space)
            )
        return policy
    if is_sb3(agent):
        _require_fit(agent, problem)
        if not hasattr(inner or agent, "lstm_actor"):
            return ModelPolicy(problem.layout, problem.action_space, agent)
    return None


def _require_fit(model: Any, problem: Problem) -> None:
    """SB3 may hold its images' spaces transposed, so the model is tried on an observation."""
    try:
        model.predict(copy.deepcopy(problem.observation_space).sample(), deterministic=True)
        fits = model.action_space == problem.action_space
    except (AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"The model is for the spaces {model.observation_space} and {model.action_space}, "
            f"but the environment has {problem.observation_space} and {problem.action_space}."
        )


class ForeignActor:
    """Runs an unknown agent, in one episode at a time, in case it has a memory."""

    def __init__(self, agent: Any, problem: Problem) -> None:
        self._predict, self._columns = predictor(agent), Columns(problem.observation_space)
        self._shape = (1, *(problem.action_space.shape or ()))
        self._state: Any = None
        self._chosen: dict[bytes, bytes] = {}
        self.repeatable = problem.layout.inner.finite
        """Whether it has kept no state, and always given a finite observation the same action."""

    def __call__(self, observations: Any, time: int) -> np.ndarray:
        state = self._state if time else None
        action, self._state = self._predict(select(observations, 0), state, time == 0)
        actions = np.reshape(action, self._shape)
        if self.repeatable:
            seen = self._columns.rows(observations).tobytes()
            first = self._chosen.setdefault(seen, actions.tobytes())
            self.repeatable = self._state is None and first == actions.tobytes()
        return actions
