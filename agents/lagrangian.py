"""The agent that users hold: learn, predict, save and load."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np

from stl_gym import limits
from stl_gym.agents.loop import Run
from stl_gym.agents.oracle_names import make_oracle, names_foreign_code, stored_form
from stl_gym.agents.outcome import Outcome, Round
from stl_gym.agents.progress_bar import step_progress
from stl_gym.agents.settings import Settings
from stl_gym.envs.core.task import Task
from stl_gym.envs.factory import make_env
from stl_gym.errors import InputError, ThresholdWarning, choices
from stl_gym.evaluation.reports import as_policy
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.sampling.problem import CostLimits, EnvSource, Problem
from stl_gym.sampling.simulator import Simulator
from stl_gym.storage import archive
from stl_gym.support.atomic_files import require_writable

Callback = Callable[["LagrangianAgent", Round], Any]
Callbacks = Callback | Sequence[Callback] | None
Path = str | os.PathLike[str]
_TRAINING_PARTS = ("oracle", "oracle_options", "run")  # Opened only to go on learning.


class LagrangianAgent:
    """Learns the cheapest policy that meets an environment's constraints.

    Args:
        env: an environment, an id, a task file, or a function that builds an environment.
        oracle: "q", "model", "ppo", "dqn", "a2c", "sac", "module:attr", an SB3-style class, a
            function from an environment to a model, or an `Oracle`.
        seed: fixes the whole run.
        cost_limit: the bound on the expected sum of `info["cost"]`, or one for each entry of
            `info["costs"]`. An environment with a mission has its own.
        oracle_options: keyword arguments for the oracle's class or function.
        settings: the fields of `Settings`.

    Attributes:
        policy: what `predict` follows.
        history: one `Round` for each round so far.
        outcome: the agent's account of its policy, once it has learned.
        steps: all steps taken, in learning, estimation and certification.
    """

    _policy: Policy | None

    def __init__(
        self,
        env: EnvSource,
        oracle: Any = "q",
        seed: int | None = None,
        *,
        cost_limit: CostLimits = None,
        oracle_options: Mapping[str, Any] | None = None,
        jobs: int = 1,
        **settings: Any,
    ) -> None:
        known = [field.name for field in dataclasses.fields(Settings)]
        for name in settings.keys() - set(known):
            raise InputError(f"Unknown setting {name!r}. {choices(name, known)}")
        self.settings = Settings(**settings)
        self.seed = None if seed is None else limits.whole_number("seed", seed, 0)
        self._source, self._options = oracle, dict(oracle_options or {})
        self.history: list[Round] = []
        self.outcome: Outcome | None = None
        self._file: archive.Reader | None = None
        self._problem: Problem | None = Problem(env, cost_limit)
        if not len(self._problem.cost_limits):
            raise InputError(
                "The environment has no mission. Wrap it in STLWrapper, or give cost_limit= "
                "for its info['cost']."
            )
        self.cost_limits = tuple(self._problem.cost_limits.tolist())
        self._run: Run | None = None
        self._active_run()
        self._adopt(UniformPolicy(self._problem.layout, self._problem.action_space), None)

    @property
    def env(self) -> Any:
        """The environment, or None for a loaded agent whose environment was not a task."""
        return self._problem and self._problem.env

    @property
    def oracle(self) -> Any:
        return self._active_run().oracle

    @property
    def steps(self) -> int:
        if self._run is None:
            assert self._file is not None
            return int(self._file.open("run", "simulator", "steps"))
        return self._run.simulator.steps

    @property
    def num_timesteps(self) -> int:
        """`steps`, under SB3's name."""
        return self.steps

    @property
    def unfinished(self) -> bool:
        """Whether a call of `learn` was cut short, and `resume` has work to do."""
        return bool(self._run.plan if self._run else self._file and self._file.open("run", "plan"))

    def learn(
        self,
        total_timesteps: int,
        callback: Callbacks = None,
        *,
        checkpoint: Path | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Learn for at most `total_timesteps` more steps, counting every copy of the environment.

        Each callback is called with (agent, round), and may return False to end the rounds.
        With `checkpoint`, the agent is saved there after each round. On Ctrl-C, the agent takes
        the best policy so far before the interrupt goes on.
        """
        steps = limits.whole_number("The number of steps", total_timesteps, 1)
        if checkpoint is not None:
            require_writable(checkpoint)
        run = self._active_run()
        run.plan = run.make_plan(steps)
        return self.resume(callback, checkpoint=checkpoint, progress_bar=progress_bar)

    def resume(
        self,
        callback: Callbacks = None,
        *,
        checkpoint: Path | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Finish the call of `learn` that was interrupted, or saved in the middle, if any was."""
        run = self._active_run()
        if (plan := run.plan) is None:
            return self
        callbacks = [callback] if callable(callback) else list(callback or ())

        def after_round(latest: Round) -> bool:
            self._policy = None
            if checkpoint is not None:
                self.save(checkpoint)
            return all([function(self, latest) is not False for function in callbacks])  # noqa: C419

        run.simulator.limit = plan.end
        try:
            with step_progress(run, progress_bar):
                run.play_rounds(plan, after_round)
                self._adopt(*run.finish(plan))
            run.plan = None
        except KeyboardInterrupt:
            self._adopt(*run.so_far())
            if checkpoint is not None:
                self.save(checkpoint)
            raise
        if checkpoint is not None:
            self.save(checkpoint)
        if self.outcome is not None and self.outcome.cause:
            warnings.warn(self.outcome.message, ThresholdWarning, stacklevel=3)
        return self

    @property
    def policy(self) -> Policy:
        """In the middle of a run, this is the best policy so far."""
        if self._policy is None:
            self._adopt(*self._active_run().so_far())
        assert self._policy is not None
        return self._policy

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """As in SB3, for one observation or a batch. The policy stays random if `deterministic`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    def _adopt(self, policy: Policy, outcome: Outcome | None) -> None:
        # Its own stream, so that acting does not change what is learned next.
        policy.rng = np.random.default_rng(None if self.seed is None else [self.seed, 1])
        self._policy = policy
        self.outcome = outcome

    def _active_run(self) -> Run:
        """The run. A loaded agent builds it only when it is to learn again."""
        if self._run is None:
            if self._problem is None:
                raise InputError(
                    "To go on learning, pass the environment: LagrangianAgent.load(path, env)."
                )
            saved_run = self._file and self._open_training(self._file)
            simulator = Simulator(self._problem, np.random.default_rng(self.seed))
            run = Run(simulator, make_oracle(self._source, self._options), self.settings)
            run.history = self.history
            if saved_run:
                run.restore(saved_run)
            self._run, self._file = run, None
        return self._run

    def _open_training(self, file: archive.Reader) -> dict[str, Any]:
        """Take the oracle from the file, and return the state of the run."""
        self._source, self._options = file.open("oracle"), file.open("oracle_options")
        if names_foreign_code(self._source):
            file.require_trust(f"learning on would import its oracle {self._source!r}")
        state: dict[str, Any] = file.open("run")
        return state

    def save(self, path: Path) -> None:
        """Write the policy and the state of learning, atomically, to exactly `path`."""
        policy, problem = self.policy, self._problem
        task = problem.core.task if problem and problem.core else None
        content = {
            "policy": policy,
            "policy_generator": policy.rng.bit_generator.state,
            "outcome": self.outcome and vars(self.outcome),
            "history": [vars(one) for one in self.history],
            "settings": vars(self.settings),
            "seed": self.seed,
            "cost_limits": self.cost_limits,
            "task": task and {"name": task.name, "content": task.to_dict()},
        }
        if self._file:
            content |= {key: self._file.content[key] for key in _TRAINING_PARTS}
        else:
            training = stored_form(self._source), self._options, self._active_run().state()
            content |= zip(_TRAINING_PARTS, training, strict=True)
        archive.write(path, "agent", content)

    @classmethod
    def load(cls, path: Path, env: EnvSource | None = None, *, allow_pickle: bool = True) -> Self:
        """Open a saved agent. Its task's environment is built again, unless `env` is given.

        Tabular agents hold no pickle. Others do, so their files must be trusted;
        `allow_pickle=False` refuses those.
        """
        file = archive.Reader(path, "agent", allow_pickle)
        saved = {key: file.open(key) for key in file.content.tree if key not in _TRAINING_PARTS}
        agent = cls.__new__(cls)
        agent.settings, agent.seed = Settings(**saved["settings"]), saved["seed"]
        agent.history = [Round(**_tupled(one)) for one in saved["history"]]
        agent.cost_limits = tuple(saved["cost_limits"])
        agent._run, agent._file, agent._problem = None, file, None
        agent._adopt(saved["policy"], saved["outcome"] and Outcome(**_tupled(saved["outcome"])))
        agent.policy.rng.bit_generator.state = saved["policy_generator"]
        if env is None and saved["task"]:
            task = Task.from_dict(saved["task"]["name"], saved["task"]["content"])
            if task.environment is None or task.environment in gym.registry:
                env = make_env(task, observation=agent.policy.layout.mode)
        if env is not None:
            agent._problem = Problem(env, agent.cost_limits)
            as_policy(agent, agent._problem)
        return agent


def _tupled(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }
