"""Why an agent's episodes fail: which part of the mission is being missed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.evaluation.reports import ForeignActor, as_policy, sample
from stl_gym.logic.mission import Mission
from stl_gym.logic.signal_names import split_shift
from stl_gym.sampling.batch import Arrival
from stl_gym.sampling.problem import EnvSource, Problem
from stl_gym.sampling.simulator import Simulator
from stl_gym.traces.causes import nearest_miss
from stl_gym.traces.judged import Judged
from stl_gym.traces.verdict import Verdict
from stl_gym.traces.wording import Wording

DEFAULT_EPISODES = 200
_ENDED_EARLY = "the episode ends early, with the formula still open"


class Failure(NamedTuple):
    """One formula that failed in one episode."""

    constraint: int
    reason: str
    steps: int
    """The episode's length. If it is short of the horizon, the verdict is on held values."""
    verdict: Verdict | None
    """None if the formula failed only because the episode ended early."""

    @property
    def decided(self) -> int:
        """The step from which the failure was certain."""
        cause = None if self.verdict is None else self.verdict.cause
        return self.steps if cause is None else min(cause.decided, self.steps)


@dataclass(frozen=True)
class Explanation:
    episodes: int
    formulas: tuple[str, ...]
    failures: tuple[Failure, ...]

    def reasons(self, constraint: int = 0) -> dict[str, int]:
        """In how many episodes each reason decided, the most frequent first."""
        reasons = (one.reason for one in self.failures if one.constraint == constraint)
        return dict(Counter(reasons).most_common())

    def __str__(self) -> str:
        lines = []
        for constraint, formula in enumerate(self.formulas):
            reasons = self.reasons(constraint)
            lines.append(f"{formula}: fails in {sum(reasons.values())} of {self.episodes} episodes")
            for reason, count in reasons.items():
                steps = [
                    one.decided
                    for one in self.failures
                    if (one.constraint, one.reason) == (constraint, reason)
                ]
                lines.append(f"  {count:>5}  {reason} (median step {np.median(steps):g})")
        return "\n".join(lines)


def explain(
    env: EnvSource, agent: Any, episodes: int = DEFAULT_EPISODES, *, seed: int | None = 0
) -> Explanation:
    """Play episodes, and say for each that fails which sub-formula decided it, and when.

    `agent` is anything that `evaluate` takes.
    """
    episodes = limits.whole_number("episodes", episodes, 1)
    problem, rng = Problem(env, None), np.random.default_rng(seed)
    if problem.mission is None or not problem.has_formulas:
        raise InputError("The environment has no formula to explain. Wrap it in STLWrapper.")
    recorder = _Recorder(problem.mission)
    if (policy := as_policy(agent, problem)) is None:
        simulator = Simulator(problem, rng, alone=True)
        simulator.episodes(ForeignActor(agent, problem), episodes, recorder)
    else:
        sample(Simulator.in_original(problem, rng), policy, episodes, recorder)
    return Explanation(recorder.episodes, recorder.texts(), tuple(recorder.failures))


class _Recorder:
    """Follows a wave of episodes, and judges each that fails when it ends."""

    def __init__(self, mission: Mission) -> None:
        self._mission, self._monitor = mission, mission.monitor
        self._wording = Wording(self._monitor.names, self._monitor.dt)
        self.episodes, self.failures = 0, list[Failure]()

    def texts(self) -> tuple[str, ...]:
        return tuple(map(self._wording.short, self._monitor.formulas))

    def __call__(self, time: int, seen: Arrival, actions: np.ndarray, arrival: Arrival) -> None:
        if time == 0:
            self._running = np.arange(len(actions))
            self._costs = np.zeros((len(actions), self._mission.count))
            shape = len(actions), self._mission.horizon + 1
            self._signals = {name: np.empty(shape) for name in self._monitor.signals}
            for name, values in self._signals.items():
                values[:, 0] = seen.signals[name]
        for name, values in self._signals.items():
            values[self._running, time + 1] = arrival.signals[name]
        self._costs[self._running] += arrival.costs[:, 1 : 1 + self._mission.count]
        for copy in self._running[arrival.done]:
            self.episodes += 1
            if self._costs[copy].any():
                self._judge(copy, time + 1)
        self._running = self._running[~arrival.done]

    def _judge(self, copy: int, steps: int) -> None:
        played = {name: values[copy, : steps + 1] for name, values in self._signals.items()}
        judged = Judged(self._held(played, steps), self._mission.horizon + 1)
        known = self._mission.everything
        if self._mission.early_end == "fail":
            state = self._monitor.start
            for t in range(steps + 1):
                state = self._monitor.step(state, {name: one[t] for name, one in played.items()})
            known = state.failed
        for i in np.flatnonzero(self._costs[copy]).tolist():
            verdict = Verdict(self._monitor.formulas[i], judged, self._wording)
            if verdict.cause is None or not known >> i & 1:
                self.failures.append(Failure(i, _ENDED_EARLY, steps, None))
                continue
            reason = self._wording.blame(verdict.cause)
            miss = nearest_miss(judged, verdict.cause)
            if miss and not verdict.cause.formula.parts[-1].timeless:
                reason += f"; at best, {self._wording.blame(miss)}"
            if verdict.cause.decided > steps:
                reason += ", with the values held after an early end"
            self.failures.append(Failure(i, reason, steps, verdict))

    def _held(self, played: dict[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
        """Every scalar of the formulas up to the horizon, with the last values held."""
        times, signals = np.arange(self._mission.horizon + 1), {}
        for name in (name for formula in self._monitor.formulas for name in formula.scalars):
            base, shift = split_shift(name)
            source, shift = (base, shift) if base in played else (name, 0)
            signals[name] = played[source][(times + shift).clip(0, steps)]
        return signals
