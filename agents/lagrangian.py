"""The agent that users hold: learn, predict, save and load."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from stl_gym import limits
from stl_gym.agents import agent_file, default_oracle, oracle_names, provenance, wiring
from stl_gym.agents.audience import Audience, Callback, Callbacks
from stl_gym.agents.loop import Run
from stl_gym.agents.outcome import Outcome, Round, tupled
from stl_gym.agents.provenance import Provenance
from stl_gym.agents.settings import Settings
from stl_gym.envs.core import running_statistics
from stl_gym.errors import HeldValuesWarning, InputError, ThresholdWarning, choices
from stl_gym.evaluation.reports import held_note
from stl_gym.policies import Policy, UniformPolicy
from stl_gym.policies.controller import Controller, Wiring
from stl_gym.sampling import outer_wrappers
from stl_gym.sampling.constraints import CostRange
from stl_gym.sampling.problem import CostLimits, EnvSource, Problem
from stl_gym.sampling.simulator import Simulator
from stl_gym.storage import archive
from stl_gym.support.atomic_files import require_writable

__all__ = ["Callback", "Callbacks", "LagrangianAgent"]

Path = str | os.PathLike[str]

_SB3_KEYWORDS = ("learning_rate", "device", "verbose", "policy_kwargs", "tensorboard_log")


class LagrangianAgent:
    """Learns the cheapest policy that meets an environment's constraints.

    Args:
        env: an environment (single or vector), an id, a task file, or a function that builds one.
        oracle: "q", "model", "world-model", "ppo", "recurrent-ppo", "dqn", "a2c", "sac", "td3",
            "module:attr", an SB3-style class, a trained SB3 model to start from, a function from
            an environment to a model, or an `Oracle`. The default suits the environment.
        seed: fixes the whole run.
        cost_limit: the bound on the expected sum of `info["cost"]`, or one for each entry of
            `info["costs"]`. An environment with a mission has its own.
        cost_range: the (low, high) that an episode's plain cost or budget can add up to, or one
            such pair for each. A certificate needs it, unless a known model gives it.
        oracle_options: keyword arguments for the oracle's class or function.
        jobs: the processes that step the copies of a slow environment.
        aids: False leaves the oracle's algorithm alone, with none of our aids.
        settings: the fields of `Settings`. SB3's `learning_rate`, `device`, `verbose`,
            `policy_kwargs` and `tensorboard_log` are taken too, as options of the oracle.

    Attributes:
        history: one `Round` for each round so far.
        steps: all steps taken, in learning, estimation and certification.
    """

    _result: tuple[Policy, Outcome | None] | None
    """A policy and the claim about it, which only ever change together. None between two rounds."""

    def __init__(
        self,
        env: EnvSource,
        oracle: Any = None,
        seed: int | None = None,
        *,
        cost_limit: CostLimits = None,
        cost_range: CostRange = None,
        oracle_options: Mapping[str, Any] | None = None,
        jobs: int = 1,
        aids: bool = True,
        **settings: Any,
    ) -> None:
        options = dict(oracle_options or {})
        options |= {name: settings.pop(name) for name in _SB3_KEYWORDS if name in settings}
        if aids is not True:
            options["aids"] = aids
        known = [field.name for field in dataclasses.fields(Settings)]
        for name in settings.keys() - set(known):
            raise InputError(f"Unknown setting {name!r}. {choices(name, [*known, *_SB3_KEYWORDS])}")
        self.settings = Settings(**settings)
        self.seed = None if seed is None else limits.whole_number("seed", seed, 0)
        self._source, self._options = oracle, options
        self.jobs = limits.whole_number("jobs", jobs, 1)
        self.history: list[Round] = []
        self._file: archive.Reader | None = None
        self._problem: Problem | None = Problem(env, cost_limit, cost_range)
        if not len(self._problem.cost_limits):
            raise InputError(
                "The environment has no mission. Wrap it in STLWrapper, or give cost_limit= "
                "for its info['cost']."
            )
        self._about, self._restored = Provenance.of(self._problem), True
        self._run: Run | None = None
        self._active_run()
        self._adopt(UniformPolicy(self._problem.layout, self._problem.action_space), None)

    @property
    def env(self) -> Any:
        """The environment, or None for a loaded agent whose file cannot build it again."""
        return self._problem.env if self._problem else None

    @property
    def cost_limits(self) -> tuple[float, ...]:
        """The most that each constraint's expected cost may be. For a formula, 1 - threshold."""
        return tuple(self._about.cost_limits)

    @property
    def cost_range(self) -> CostRange:
        declared: CostRange = self._about.cost_range
        return declared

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

        A callback is one of SB3's, or is called with (agent, round). It may return False to end the
        rounds. With `checkpoint`, the agent is saved there after each round. On Ctrl-C, the agent
        takes the best policy so far before the interrupt goes on.
        """
        steps = limits.whole_number("The number of steps", total_timesteps, 1)
        end = self._active_run().simulator.steps + steps
        return self._work(
            end, True, Audience(self, callback, self._options, progress_bar), checkpoint
        )

    def resume(
        self,
        callback: Callbacks = None,
        *,
        checkpoint: Path | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Finish the call of `learn` that was interrupted, or saved in the middle, if any was."""
        if (plan := self._active_run().plan) is None:
            return self
        return self._work(
            plan.end, False, Audience(self, callback, self._options, progress_bar), checkpoint
        )

    def _work(self, end: int, anew: bool, audience: Audience, checkpoint: Path | None) -> Self:
        problem = self._problem
        assert problem is not None
        if checkpoint is not None:
            require_writable(checkpoint)
        anew |= self._check_environment(problem)
        with audience.seated(end):
            try:
                self._play(problem, end, anew, audience, checkpoint)
            except outer_wrappers.MeddlingError:
                if problem.layout.clock_sizes:
                    problem.note_meddling({outer_wrappers.STEPS: str(problem.opaque)})
                self._start_over()
                self._play(problem, end, True, audience, checkpoint)
        if (outcome := self.outcome) is not None:
            if outcome.cause:
                warnings.warn(outcome.message, ThresholdWarning, stacklevel=3)
            if note := held_note(outcome.probabilities, outcome.held_shares, self.cost_limits):
                warnings.warn(note, HeldValuesWarning, stacklevel=3)
        return self

    def _play(
        self, problem: Problem, end: int, anew: bool, audience: Audience, checkpoint: Path | None
    ) -> None:
        simulator = self._active_run().simulator
        simulator.limit, described = end, dict[str, Any]()

        def save() -> None:
            self._about.leave_out_state(problem)
            if checkpoint is not None:
                self._write(checkpoint, described)

        def after_round(latest: Round) -> bool:
            self._result = None
            if checkpoint is not None or audience:
                save()
            return audience.after_round(latest)

        with contextlib.closing(simulator), audience.watching(simulator):
            run = self._planned_run(problem) if anew else self._active_run()
            plan = run.plan
            assert plan is not None
            described |= {} if checkpoint is None else self._environment_parts()
            try:
                run.play_rounds(plan, after_round)
                self._adopt(*run.finish(plan))
                run.plan = None
            except KeyboardInterrupt:
                self._adopt(*run.so_far())
                save()
                raise
            except Exception:
                with contextlib.suppress(Exception):  # The environment may be what has failed.
                    self._about.leave_out_state(problem)
                raise
        save()

    def _planned_run(self, problem: Problem) -> Run:
        run = self._active_run()
        simulator = run.simulator
        end = int(simulator.limit)
        simulator.prepare(end - simulator.steps)
        self._about.note_wrappers(problem, running_statistics.read(problem.env))
        if self._source is None:
            name = default_oracle.by_samples(simulator, end - simulator.steps)
            run = self._run = self._new_run(simulator, name)
            self._source = name
        run.plan = run.make_plan(end - simulator.steps)
        return run

    def _check_environment(self, problem: Problem) -> bool:
        """Drop what was estimated in another environment. Says whether anything has changed."""
        if changes := self._about.changes(problem, accept=True):
            self._adopt(self.policy, provenance.withdrawn(self.outcome, changes))
        if settings := [key for key in changes if key != provenance.THRESHOLDS]:
            warnings.warn(
                "The environment is not the one that the agent learned in "
                f"({provenance.named(settings)}), so its earlier estimates and tables are dropped.",
                stacklevel=4,
            )
            run = self._active_run()
            if oracle_names.replays_monitor(run.oracle):
                self._start_over()
            else:
                run.forget_responses()
        return bool(changes)

    def _start_over(self) -> None:
        """A new run, which keeps only the count of the steps."""
        assert self._problem is not None
        old = self._active_run().simulator
        simulator = Simulator(self._problem, old.rng, jobs=self.jobs)
        simulator.steps = old.steps
        self.history.clear()
        self._run = self._new_run(simulator, self._source)

    @property
    def policy(self) -> Policy:
        """What `predict` follows. In the middle of a run, this is the best policy so far."""
        return self._current()[0]

    @property
    def outcome(self) -> Outcome | None:
        """The estimates for `policy`, and any certificate, once the agent has learned."""
        return self._current()[1]

    def _current(self) -> tuple[Policy, Outcome | None]:
        if self._result is None:
            self._adopt(*self._active_run().so_far())
        assert self._result is not None
        return self._result

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """As in SB3, for one observation or a batch. The policy stays random if `deterministic`."""
        if not self._restored and running_statistics.of_observations(self._about.needs.statistics):
            warnings.warn(
                "The agent learned behind NormalizeObservation, whose statistics a new wrapper "
                "lacks. Call agent.restore_statistics(env), or pass env to load.",
                stacklevel=2,
            )
        masks = {} if action_masks is None else {"action_masks": action_masks}
        return self.policy.predict(observation, state, episode_start, deterministic, **masks)

    def restore_statistics(self, env: Any) -> None:
        """Freeze the normalising wrappers of `env` at the agent's statistics."""
        running_statistics.freeze(env, self._about.needs.statistics)
        self._restored = True

    def controller(self, seed: int | None = None, *, signals: wiring.Signals = None) -> Controller:
        """The policy as it is now, for the inner environment with no wrapper.

        `signals` gives other sources for some signals, such as a robot's own sensors.
        """
        seed = None if seed is None else limits.whole_number("seed", seed, 0)
        return Controller(self.policy, self._wiring(signals), seed, self._restored)

    def export(self, path: Path) -> Any:
        """Write the policy and the mission's monitor as one ONNX file. Needs the `onnx` extra."""
        from stl_gym.agents.onnx_export import export_policy

        if self._problem is not None:
            wired = dataclasses.replace(self._wiring(None), late_signals=self._problem.late_signals)
        else:
            assert self._file is not None
            wired = self._wiring(wiring.stand_ins(self._file))
        return export_policy(self.policy, wired, path)

    def _wiring(self, signals: wiring.Signals) -> Wiring:
        if self._problem is not None:
            wired = wiring.wiring_of(self._problem, signals)
        else:
            assert self._file is not None
            wired = wiring.loaded_wiring(self._file, signals)
        if self._about.learned_former_flags:
            shown = wiring.former_flags(wired.mission)
            return dataclasses.replace(wired, layout=self.policy.layout, shown=shown)
        return wired

    def _adopt(self, policy: Policy, outcome: Outcome | None) -> None:
        # Its own stream, so that acting does not change what is learned next.
        policy.rng = np.random.default_rng(None if self.seed is None else [self.seed, 1])
        policy.needs = self._about.needs
        self._result = policy, outcome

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
            if saved_run and bool(self.policy.layout.clock_sizes) == bool(
                simulator.layout.clock_sizes
            ):
                run.restore(saved_run)
            elif saved_run:  # It read flags that a wrapper spoils, so only its steps still count.
                simulator.steps = saved_run["simulator"]["steps"]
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
            "outcome": self.outcome and self.outcome.to_dict(),
            "history": [vars(one) for one in self.history],
            "settings": vars(self.settings),
            "seed": self.seed,
            **self._about.to_stored(),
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

        If `env` or its thresholds are not those that the agent learned under, the outcome's claims
        are withdrawn. Its normalising wrappers get the saved statistics.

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
        agent.history = [Round(**tupled(one)) for one in saved["history"]]
        agent._about, agent._run, agent._file = Provenance.from_stored(saved), None, file
        policy, outcome = saved["policy"], saved["outcome"] and Outcome.from_dict(saved["outcome"])
        agent._problem, changes = agent_file.environment(file, agent._about, policy, outcome, env)
        agent._restored = agent._problem is not None
        agent._adopt(policy, provenance.withdrawn(outcome, changes))
        policy.rng.bit_generator.state = saved["policy_generator"]
        return agent


def _name_of(source: Any) -> str:
    stored = oracle_names.stored_form(source)
    return stored if isinstance(stored, str) else getattr(stored, "__name__", type(stored).__name__)
