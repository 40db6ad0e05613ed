"""The agents of a leaderboard: our baselines, and how a third party enters."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np

from stl_gym.agents import LagrangianAgent
from stl_gym.agents import oracle_names as oracles
from stl_gym.agents.tabular.qlearning import QLearning
from stl_gym.errors import InputError, choices
from stl_gym.exact.solver import solve
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

ENTRY_POINT_GROUP = "stl_gym.agents"
FIXED_PENALTY = 100.0
_OVERWHELMING_PENALTY = 1e7
DEFAULT = "default"
"""As a target: no oracle is named, and `LagrangianAgent` chooses."""


class Baseline:
    """A complete agent: built from (env, seed), it has `learn` and `predict`."""

    def __init__(self, env: Any, seed: int) -> None:
        self._problem, self._rng = Problem(env), np.random.default_rng(seed)
        self.policy: Policy = UniformPolicy(self._problem.layout, env.action_space)

    def learn(self, steps: int) -> None:
        """The plain baseline stays uniformly random."""

    def predict(self, observation: Any) -> tuple[Any, Any]:
        return self.policy.predict(observation)


class Optimum(Baseline):
    def learn(self, steps: int) -> None:
        self.policy = solve(self._problem.env).policy


class FixedPenalty(Baseline):
    """Q-learning on the cost plus a fixed price for each violation."""

    penalty = FIXED_PENALTY

    def learn(self, steps: int) -> None:
        simulator = Simulator(self._problem, self._rng)
        simulator.limit = steps
        multipliers = np.full(len(simulator.cost_limits), self.penalty)
        learner = QLearning()
        for _ in range(3):  # A call may leave a tenth of its steps for the next.
            self.policy = learner.best_response(simulator, multipliers, steps - simulator.steps)


class ProbabilityMaximiser(FixedPenalty):
    """Cost is too small beside this penalty to do more than break exact ties."""

    penalty = _OVERWHELMING_PENALTY


@dataclass(frozen=True)
class Entrant:
    """`target` is an oracle for `LagrangianAgent`, or the `module:attr` of a complete agent."""

    name: str
    target: str
    complete: bool = False
    mixing: str = "lp"
    note: str = ""
    needs: str = ""
    """The kind of task that it can run: "finite", "discrete" or "continuous" actions, or any."""
    ranked: bool = True
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    """More arguments for `LagrangianAgent`."""

    def suits(self, env: Any, finite: bool) -> bool:
        discrete = hasattr(env.action_space, "n")
        return {"finite": finite, "discrete": discrete, "continuous": not discrete}.get(
            self.needs, True
        )

    def build(self, env: Any, seed: int, jobs: int = 1) -> Any:
        """A complete agent gets `seed` and `jobs` if it takes them."""
        named = ":" not in self.target
        if not self.complete and (named or not self._handles_constraints()):
            oracle = None if self.target == DEFAULT else self.target
            options = copy.deepcopy(self.options)
            return LagrangianAgent(env, oracle, seed, mixing=self.mixing, jobs=jobs, **options)
        make: Callable[..., Any] = oracles.import_attribute(self.target)
        taken, offered = inspect.signature(make).parameters, {"seed": seed, "jobs": jobs}
        return make(env, **{key: value for key, value in offered.items() if key in taken})

    def _handles_constraints(self) -> bool:
        return getattr(oracles.import_attribute(self.target), "handles_constraints", False)


def _baseline(
    name: str, kind: type, note: str, needs: str = "finite", ranked: bool = True
) -> Entrant:
    # Stored records are known by this path, so it stays as it was released.
    target = f"stl_gym.benchmarks.entrants:{kind.__name__}"
    return Entrant(name, target, True, note=note, needs=needs, ranked=ranked)


_SB3 = {"ppo": "", "dqn": "discrete", "a2c": "", "sac": "continuous"}
BUILT_IN = {
    entrant.name: entrant
    for entrant in (
        _baseline("optimum", Optimum, "the exact solution; knows the model", ranked=False),
        _baseline("random", Baseline, "uniformly random actions", needs=""),
        Entrant(
            "paper", "q", mixing="average", note="the paper's algorithm as written", needs="finite"
        ),
        Entrant("q", "q", note="our loop, with Q-learning", needs="finite"),
        Entrant("model", "model", note="model-based: plans on counted transitions", needs="finite"),
        _baseline("penalty", FixedPenalty, f"Q-learning with a fixed penalty of {FIXED_PENALTY:g}"),
        _baseline(
            "maximiser",
            ProbabilityMaximiser,
            "Q-learning that maximises probability and ignores cost",
        ),
        Entrant(DEFAULT, DEFAULT, note="LagrangianAgent(env), which chooses its own method"),
        Entrant("world-model", "world-model", note="our world model alone", needs="continuous"),
        Entrant(
            "subgoals",
            "ppo",
            note="PPO with our subgoal guidance, and no planner",
            options={"oracle_options": {"plan": False}},
        ),
        *(
            Entrant(name, name, note=f"{name.upper()} with all of our aids that fit", needs=needs)
            for name, needs in _SB3.items()
        ),
        *(
            Entrant(
                f"bare-{name}",
                name,
                note=f"SB3's {name.upper()} in our loop, with no aids",
                needs=needs,
                options={"aids": False},
            )
            for name, needs in _SB3.items()
        ),
        Entrant(
            "robustness",
            "stl_gym.benchmarks.leaderboard.robustness_reward:RobustnessPPO",
            complete=True,
            note="plain SB3 PPO, with the trace's robustness added to the last reward",
        ),
    )
}
TABULAR = ("optimum", "random", "paper", "q", "model", "penalty", "maximiser")
OURS = (DEFAULT, "world-model", "subgoals", "q", "model", *_SB3)
"""The methods that this library offers. Every other ranked entrant is a baseline."""


def installed() -> dict[str, Entrant]:
    """The entrants that other packages have registered."""
    groups = {oracles.ENTRY_POINT_GROUP: False, ENTRY_POINT_GROUP: True}
    return {
        point.name: Entrant(point.name, point.value, complete, note=_origin(point))
        for group, complete in groups.items()
        for point in entry_points(group=group)
        if point.name not in BUILT_IN
    }


def _origin(point: EntryPoint) -> str:
    summary = point.dist and point.dist.metadata.json.get("summary")
    return f"{summary} ({point.value})" if summary else point.value


def entrant(text: str) -> Entrant:
    """The entrant for `[NAME=]KNOWN`, `[NAME=]module:attr` or `[NAME=]agent:module:attr`."""
    name, _, target = text.strip().rpartition("=")
    known = BUILT_IN | installed()
    if target in known:
        return dataclasses.replace(known[target], name=name or target)
    if ":" not in target:
        raise InputError(f"Unknown agent {target!r}. {choices(target, [*known, 'module:attr'])}")
    complete = target.count(":") == 2 and target.startswith("agent:")
    target = target.removeprefix("agent:") if complete else target
    return Entrant(name or target, target, complete, note=target)


def listed(text: str) -> list[str]:
    """The names in a command line's `A,B`."""
    return [part.strip() for part in text.split(",") if part.strip()]
