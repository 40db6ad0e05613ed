"""Any learner with `learn` and `predict` as an oracle."""

from __future__ import annotations

import contextlib
import copy
import inspect
import io
import pickle
import random
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.oracle import BaseOracle
from stl_gym.envs.core.mission_env import ResetNeeded
from stl_gym.envs.observation.spaces import select
from stl_gym.errors import BudgetError, InputError
from stl_gym.policies import ModelPolicy, Policy
from stl_gym.policies.model_policy import is_sb3
from stl_gym.sampling.simulator import Simulator

_CURRICULUM_SHARE, _UNPRICED_SHARE = 0.25, 0.05
_CURRICULUM_STAGES, _MOST_REPEATS = 8, 16
_ENOUGH_SUCCESS = 0.1  # As a share of the thresholds, while the model still explores.
_RESERVED_SHARE = 0.3  # Of the training, for the rounds after a curriculum that runs long.
_REWIND_REGRET = 0.1  # As a share of the scale of returns.


def learner_actions(space: gym.Space[Any]) -> tuple[gym.Space[Any], int]:
    """The action space as learners want it, counted from 0, and what to add to its actions."""
    if isinstance(space, gym.spaces.Discrete):
        return gym.spaces.Discrete(space.n), int(space.start)
    return copy.deepcopy(space), 0


class TrainingEnv(gym.Env[Any, Any]):
    """What a factory's model learns on: one copy of the environment, with the priced reward."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.observation_space = stream.simulator.observation_space
        self.action_space, self._shift = learner_actions(stream.simulator.action_space)
        self.interrupted = False
        self._last: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.interrupted, self._last = False, select(self.stream.reset(), 0)
        return self._last, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._last is None:
            raise ResetNeeded
        if self.interrupted:  # The copy has run other episodes since: end this one, unchanged.
            return self._last, 0.0, False, True, {"cost": 0.0}
        actions = np.reshape(action, (1, *(self.action_space.shape or ()))) + self._shift
        arrival, rewards, unviolated = self.stream.step(actions)
        observation, over = select(arrival.observations, 0), bool(arrival.done[0])
        info = {"cost": float(arrival.costs[0, 1:].sum()), "costs": arrival.costs[0, 1:]}
        if over:
            info["is_success"] = bool(unviolated[0])
        self._last = None if over else observation
        return observation, float(rewards[0]), over, False, info

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise InputError(
            "The training environment cannot be copied: a copy would keep old multipliers and "
            "escape the step count. Give oracle= an SB3 class to train on many copies."
        )


class Driver:
    """Runs a model that is only known to have `learn` and `predict`."""

    def __init__(self, model: Any, env: Any) -> None:
        if not (hasattr(model, "learn") and hasattr(model, "predict")):
            raise InputError(f"The oracle built {model!r}, which lacks learn or predict.")
        self.model, self.env = model, env
        self.stream: Stream = env.stream

    def train(self, steps: int, planned: int) -> None:
        """Take about `steps` of the `planned` that are left in the run."""
        self.env.interrupted = True
        takes = inspect.signature(self.model.learn).parameters
        self.model.learn(
            steps, **({"reset_num_timesteps": False} if "reset_num_timesteps" in takes else {})
        )

    def aside(self, steps: int, planned: int) -> Any:
        """Train for a response that later rounds should not start from, and return it."""
        self.train(steps, planned)
        return self.snapshot()

    def rewind(self, snapshot: Any) -> None:
        """Go on from an earlier response, if the model allows it."""

    def snapshot(self) -> Any:
        """A copy of the model, whose environment has the spaces but cannot be stepped."""
        idle: gym.Env[Any, Any] = gym.Env()
        idle.observation_space = self.env.observation_space
        idle.action_space = self.env.action_space
        return self._thawed(self.state(), idle)

    def state(self) -> Any:
        buffer = io.BytesIO()
        pickler = cloudpickle.Pickler(buffer)
        pickler.persistent_id = lambda part: "env" if part is self.env else None
        try:
            pickler.dump(self.model)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Responses are copies of the model, which cannot be pickled: {error}"
            ) from error
        return buffer.getvalue()

    def restore(self, state: Any) -> None:
        self.model = self._thawed(state, self.env)
        self.env._last = None

    @staticmethod
    def _thawed(frozen: bytes, env: Any) -> Any:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: Any) -> Any:
                return env

        return Unpickler(io.BytesIO(frozen)).load()


class LearnerOracle(BaseOracle):
    """One model, trained on through all rounds, with a copy kept as each round's response.

    Before it answers the first nonzero multipliers, the model learns to satisfy the formulas:
    it is paid for progress and for new states, while the action costs fade in. Otherwise it would
    find that resting is cheap long before it ever saw the mission succeed.

    Args:
        source: a class, or a function from an environment to a model.
        curriculum: False trains on the plain Lagrangian from the start.
        options: passed to `source`. For SB3 classes they override our defaults.
    """

    def __init__(self, source: Callable[..., Any], curriculum: bool = True, **options: Any) -> None:
        self.source, self._options = source, options
        self.cost_scale = 1.0
        """A typical episode's cost, by which rewards are scaled."""
        self._needs_curriculum, self._planned, self._allowance = curriculum, 0, 0
        self._driver: Driver | None = None
        self._saved: Any = None
        self._latest: np.ndarray | None = None
        self._last_safe: list[Any] | None = None

    @property
    def model(self) -> Any:
        """The live model, once training has begun."""
        return self._driver and self._driver.model

    def check(self, simulator: Simulator) -> None:
        self._needs_curriculum &= simulator.mission is not None

    def calibrate(self, cost_scale: float) -> None:
        self.cost_scale = cost_scale

    def schedule(self, steps: int, rounds: int) -> np.ndarray:
        self._planned = steps
        shares = np.full(rounds, 1 / rounds)
        if self._needs_curriculum and rounds > 2:
            shares[:] = (1 - _UNPRICED_SHARE - _CURRICULUM_SHARE) / (rounds - 1)
            shares[0], shares[1] = _UNPRICED_SHARE, shares[1] + _CURRICULUM_SHARE
        return shares

    def review(self, response: Any, values: np.ndarray, within_limits: bool) -> None:
        self._latest = values
        if within_limits:
            self._last_safe = [response.model, values]

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        self.check(simulator)
        driver = self._driver = self._driver or self._build(simulator, max(self._planned, steps))
        if self._last_safe is not None:
            # A model that has learned to give up no longer sees the mission succeed, so a higher
            # multiplier alone would not bring it back.
            model, values = self._last_safe
            regret = (self._latest - values) @ np.r_[1.0, multipliers]
            if regret > _REWIND_REGRET * (self.cost_scale + multipliers.sum()):
                driver.rewind(model)
        if self._needs_curriculum and not multipliers.any():
            driver.stream.set_prices(multipliers, self.cost_scale)
            model = self._run(driver.aside, simulator, steps)
        else:
            if self._needs_curriculum:
                steps //= _CURRICULUM_STAGES + 1
                self._teach(driver, simulator, multipliers, steps)
            driver.stream.set_prices(multipliers, self.cost_scale)
            driver.stream.guided = self._needs_curriculum = False
            model = self._run(driver.train, simulator, steps)
        shift = learner_actions(simulator.action_space)[1]
        return ModelPolicy(
            simulator.layout, simulator.action_space, model or driver.snapshot(), shift
        )

    def _teach(
        self, driver: Driver, simulator: Simulator, multipliers: np.ndarray, steps: int
    ) -> None:
        """The curriculum, with `steps` for each stage. The first repeats until it succeeds."""
        stream, reserve = driver.stream, _RESERVED_SHARE * self._planned
        enough = _ENOUGH_SUCCESS * (1 - simulator.cost_limits).prod()
        stream.set_prices(multipliers, self.cost_scale, curriculum=1.0)
        for _ in range(_MOST_REPEATS):
            before = stream.endings.copy()
            self._run(driver.train, simulator, steps)
            episodes, successes = stream.endings - before
            if (
                successes > enough * episodes
                or self._planned - _CURRICULUM_STAGES * steps < reserve
            ):
                break
        for stage in range(_CURRICULUM_STAGES - 1, 0, -1):
            stream.set_prices(multipliers, self.cost_scale, stage / _CURRICULUM_STAGES)
            self._run(driver.train, simulator, steps)

    def _run(self, train: Callable[[int, int], Any], simulator: Simulator, steps: int) -> Any:
        """Learners take whole rollouts, so what they leave or overdraw is carried over."""
        self._allowance += steps
        before, result = simulator.steps, None
        with contextlib.suppress(BudgetError):
            if self._allowance > 0:
                result = train(self._allowance, max(self._planned, self._allowance))
        self._allowance -= simulator.steps - before
        self._planned -= simulator.steps - before
        return result

    def _build(self, simulator: Simulator, steps: int) -> Driver:
        # A saved model replaces this one, and a draw would set its run apart from an unbroken one.
        seed = int(simulator.rng.integers(2**31)) if self._saved is None else 0
        if isinstance(self.source, type) and is_sb3(self.source):
            from stl_gym.agents.deep import sb3_driver

            driver: Driver = sb3_driver.from_class(
                self.source, simulator, steps, seed, self._options
            )
        else:
            env = TrainingEnv(Stream(simulator, 1))
            env.action_space.seed(seed)
            seed_global_generators(seed)
            takes = list(inspect.signature(self.source).parameters)
            seeded = {"seed": seed} if "seed" in takes else {}
            arguments = (
                (policy_name(env.observation_space), env) if takes[:1] == ["policy"] else (env,)
            )
            try:
                model = self.source(*arguments, **seeded | self._options)
            except TypeError as error:
                raise InputError(
                    f"The oracle could not build a model from an environment: {error}"
                ) from error
            if is_sb3(model):
                from stl_gym.agents.deep import sb3_driver

                driver = sb3_driver.from_model(model, env)
            else:
                driver = Driver(model, env)
        if self._saved is not None:
            driver.restore(self._saved)
            self._saved = None
        return driver

    def state(self) -> dict[str, Any]:
        return {
            "model": self._driver.state() if self._driver else self._saved,
            "progress": [self._needs_curriculum, self._planned, self._allowance, self.cost_scale],
            "reviews": [self._latest, self._last_safe],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._saved = state["model"]
        self._needs_curriculum, self._planned, self._allowance, self.cost_scale = state["progress"]
        self._latest, self._last_safe = state["reviews"]


def policy_name(space: gym.Space[Any]) -> str:
    return "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"


def seed_global_generators(seed: int) -> None:
    """For learners that draw from the global generators, as SB3's do."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
