"""The agent that users hold: learn, predict, save and load."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from stl_gym import limits
from stl_gym.agents import agent_file, default_oracle, oracle_names, wiring
from stl_gym.agents.loop import Run
from stl_gym.agents.outcome import Outcome, Round
from stl_gym.agents.progress_bar import step_progress
from stl_gym.agents.settings import Settings
from stl_gym.errors import HeldValuesWarning, InputError, ThresholdWarning, choices
from stl_gym.evaluation.reports import as_policy, held_note
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.policies.controller import Controller
from stl_gym.sampling.problem import CostLimits, EnvSource, Problem
from stl_gym.sampling.simulator import Simulator
from stl_gym.storage import archive
from stl_gym.support.atomic_files import require_writable

Callback = Callable[["LagrangianAgent", Round], Any]
Callbacks = Callback | Sequence[Callback] | None
Path = str | os.PathLike[str]

_SB3_KEYWORDS = ("learning_rate", "device", "verbose", "policy_kwargs", "tensorboard_log")


class LagrangianAgent:
    """Learns the cheapest policy that meets an environment's constraints.

    Args:
        env: an environment (single or vector), an id, a task file, or a function that builds one.
        oracle: "q", "model", "ppo", "recurrent-ppo", "dqn", "a2c", "sac", "td3", "module:attr",
            an SB3-style class, a trained SB3 model to start from, a function from an environment
            to a model, or an `Oracle`. The default is "q" where a table fits, and else "ppo".
        seed: fixes the whole run.
        cost_limit: the bound on the expected sum of `info["cost"]`, or one for each entry of
            `info["costs"]`. An environment with a mission has its own.
        oracle_options: keyword arguments for the oracle's class or function.
        jobs: the processes that step the copies of a slow environment.
        aids: False leaves the oracle's algorithm alone, with none of our aids.
        settings: the fields of `Settings`. SB3's `learning_rate`, `device`, `verbose`,
            `policy_kwargs` and `tensorboard_log` are taken too, as options of the oracle.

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
        oracle: Any = None,
        seed: int | None = None,
        *,
        cost_limit: CostLimits = None,
        oracle_options: Mapping[str, Any] | None = None,
        jobs: int = 1,
        aids: bool = True,
        **settings: Any,
    ) -> None:
        options = dict(oracle_options or {})
        options |= {name: settings.pop(name) for name in _SB3_KEYWORDS if name in settings}
        if not aids:
            options["aids"] = False
        known = [field.name for field in dataclasses.fields(Settings)]
        for name in settings.keys() - set(known):
            raise InputError(f"Unknown setting {name!r}. {choices(name, [*known, *_SB3_KEYWORDS])}")
        self.settings = Settings(**settings)
        self.seed = None if seed is None else limits.whole_number("seed", seed, 0)
        self._source, self._options = oracle, options
        self.jobs = limits.whole_number("jobs", jobs, 1)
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
        """The environment, or None for a loaded agent whose file cannot build it again."""
        return self._problem.env if self._problem else None

    @property
    def oracle(self) -> Any:
        """None while the default waits for the first call of `learn` to see some observations."""
        run = self._active_run()
        return None if self._source is None else run.oracle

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
        simulator = run.simulator
        simulator.limit = end = simulator.steps + steps
        with contextlib.closing(simulator):
            simulator.prepare(steps)
            if self._source is None:
                name = default_oracle.by_samples(simulator, steps)
                run = self._run = self._new_run(simulator, name)
                self._source = name
            run.plan = run.make_plan(end - simulator.steps)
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

        described = {} if checkpoint is None else self._environment_parts()

        def save() -> None:
            if checkpoint is not None:
                self._write(checkpoint, described)

        def after_round(latest: Round) -> bool:
            self._policy = None
            save()
            return all([function(self, latest) is not False for function in callbacks])  # noqa: C419

        run.simulator.limit = plan.end
        try:
            with contextlib.closing(run.simulator), step_progress(run, progress_bar):
                run.play_rounds(plan, after_round)
                self._adopt(*run.finish(plan))
            run.plan = None
        except KeyboardInterrupt:
            self._adopt(*run.so_far())
            save()
            raise
        save()
        if (outcome := self.outcome) is not None:
            if outcome.cause:
                warnings.warn(outcome.message, ThresholdWarning, stacklevel=3)
            if note := held_note(outcome.probabilities, outcome.held_shares, self.cost_limits):
                warnings.warn(note, HeldValuesWarning, stacklevel=3)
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

    def controller(self, seed: int | None = None, *, signals: wiring.Signals = None) -> Controller:
        """The policy as it is now, for the inner environment with no wrapper.

        `signals` gives other sources for some signals, such as a robot's own sensors.
        """
        seed = None if seed is None else limits.whole_number("seed", seed, 0)
        if self._problem is not None:
            return Controller(self.policy, wiring.wiring_of(self._problem, signals), seed)
        assert self._file is not None
        return Controller(self.policy, wiring.loaded_wiring(self._file, signals), seed)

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
            saved_run = None
            if self._file:
                self._source, self._options, saved_run = agent_file.open_training(self._file)
            simulator = Simulator(self._problem, np.random.default_rng(self.seed), jobs=self.jobs)
            if self._source is None:
                self._source = default_oracle.by_spaces(simulator)
            run = self._new_run(simulator, self._source)
            if saved_run:
                run.restore(saved_run)
            self._run, self._file = run, None
        return self._run

    def _new_run(self, simulator: Simulator, source: Any) -> Run:
        if source is None:  # A stand-in, which never learns.
            oracle = oracle_names.make_oracle(default_oracle.TABLE, {})
        else:
            oracle = oracle_names.make_oracle(source, self._options)
            if oracle_names.replays_monitor(oracle) and simulator.late_signals:
                simulator.take_flags_as_state()
        run = Run(simulator, oracle, self.settings, _name_of(source))
        run.history = self.history
        return run

    def save(self, path: Path) -> None:
        """Write the policy and the state of learning, atomically, to exactly `path`."""
        self._write(path, self._environment_parts())

    def _environment_parts(self) -> dict[str, Any]:
        if self._problem is not None:
            return agent_file.environment_parts(self._problem)
        assert self._file is not None
        return agent_file.unopened(self._file, agent_file.ENVIRONMENT_PARTS)

    def _write(self, path: Path, environment_parts: dict[str, Any]) -> None:
        policy = self.policy
        content = {
            "policy": policy,
            "policy_generator": policy.rng.bit_generator.state,
            "outcome": self.outcome and vars(self.outcome),
            "history": [vars(one) for one in self.history],
            "settings": vars(self.settings),
            "seed": self.seed,
            "cost_limits": self.cost_limits,
            **environment_parts,
        }
        if self._file:
            content |= agent_file.unopened(self._file, agent_file.TRAINING_PARTS)
        else:
            content |= agent_file.training_parts(self._source, self._options, self._active_run())
        archive.write(path, "agent", content)

    @classmethod
    def load(
        cls, path: Path, env: EnvSource | None = None, *, allow_pickle: bool = True, jobs: int = 1
    ) -> Self:
        """Open a saved agent. Its task's environment is built again, unless `env` is given.

        Tables and SB3's standard networks are stored as plain arrays. A user's own classes and
        functions are pickled, and so can run code: `allow_pickle=False` refuses to open those.
        """
        if not os.path.isfile(path) and os.path.isfile(zipped := f"{os.fspath(path)}.zip"):
            path = zipped
        file = archive.Reader(path, "agent", allow_pickle)
        saved = agent_file.open_acting(file)
        agent = cls.__new__(cls)
        agent.settings, agent.seed = Settings(**saved["settings"]), saved["seed"]
        agent.jobs = limits.whole_number("jobs", jobs, 1)
        agent.history = [Round(**_tupled(one)) for one in saved["history"]]
        agent.cost_limits = tuple(saved["cost_limits"])
        agent._run, agent._file, agent._problem = None, file, None
        agent._adopt(saved["policy"], saved["outcome"] and Outcome(**_tupled(saved["outcome"])))
        agent.policy.rng.bit_generator.state = saved["policy_generator"]
        if env is None:
            env = agent_file.rebuilt_env(file, agent.policy.layout.mode)
        if env is not None:
            agent._problem = Problem(env, agent.cost_limits)
            as_policy(agent, agent._problem)
        return agent


def _name_of(source: Any) -> str:
    stored = oracle_names.stored_form(source)
    return stored if isinstance(stored, str) else getattr(stored, "__name__", type(stored).__name__)


def _tupled(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }
