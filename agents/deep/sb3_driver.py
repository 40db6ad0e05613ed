"""Training a Stable-Baselines3 model in rounds."""

from __future__ import annotations

import contextlib
import copy
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import TrainFrequencyUnit
from stable_baselines3.common.vec_env import VecEnv

from stl_gym.agents.deep.learner_oracle import (
    Driver,
    TrainingEnv,
    learner_actions,
    policy_name,
    seed_global_generators,
)
from stl_gym.agents.deep.presets import preset
from stl_gym.agents.deep.stream import Stream
from stl_gym.envs.observation.spaces import overwrite, select
from stl_gym.errors import InputError
from stl_gym.sampling.simulator import Simulator


class TrainingVecEnv(VecEnv):
    """A `Stream` as SB3's vector environment. Rewards are priced in the learner's process."""

    def __init__(self, stream: Stream) -> None:
        self.stream, self.render_mode = stream, None
        actions, self._shift = learner_actions(stream.simulator.action_space)
        super().__init__(stream.width, stream.simulator.observation_space, actions)

    def reset(self) -> Any:
        return self.stream.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions + self._shift

    def step_wait(self) -> Any:
        arrival, rewards, unviolated = self.stream.step(self._actions)
        observations, done = arrival.observations, arrival.done
        infos: list[dict[str, Any]] = [{} for _ in done]
        if done.any():
            for i in np.flatnonzero(done):
                infos[i] = {
                    "terminal_observation": select(observations, i),
                    "is_success": unviolated[i],
                }
            observations = overwrite(observations, done, self.stream.restart(done))
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        """The copies belong to the simulator."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        raise InputError(f"The learner calls {method_name!r}, but it may only reset and step.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class _RoundOver(Exception):
    """Ends `learn` between two rollouts, where SB3's own way to stop would drop one."""


class _Supervisor(BaseCallback):
    def __init__(self, driver: SB3Driver, last_start: int) -> None:
        super().__init__()
        self._driver, self._last_start = driver, last_start

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps > self._last_start:
            raise _RoundOver

    def _on_step(self) -> bool:
        if self._driver.parts is not None:  # SB3 stores this step next, at this position.
            self._driver.parts[self._driver.model.replay_buffer.pos] = self._driver.stream.parts
        return True


class SB3Driver(Driver):
    """Keeps one schedule through all rounds, and reprices replayed rewards."""

    def __init__(self, model: Any, env: Any) -> None:
        super().__init__(model, env)
        if hasattr(model.policy, "lstm_actor"):
            raise InputError(
                "Recurrent policies are not supported: the flags already hold the mission's memory."
            )
        buffer = getattr(model, "replay_buffer", None)
        self.parts = (
            None
            if buffer is None
            else np.zeros((*buffer.rewards.shape, len(self.stream.weights)), np.float32)
        )
        # DQN's Huber loss caps errors above 1, and so would play down rare, large penalties.
        self.stream.return_scale = 1.0 if hasattr(model, "q_net") else 10.0
        self.entropy_schedule: Callable[[float], float] | None = None
        self._quieten()

    def _quieten(self) -> None:
        """SB3's default logger would make a temporary folder in each round."""
        model = self.model
        if not (model.verbose or model.tensorboard_log or model._custom_logger):
            model.set_logger(Logger(None, []))

    def _rollout_steps(self) -> int:
        model = self.model
        if self.parts is None:
            return int(model.n_envs * getattr(model, "n_steps", 1))
        by_steps = model.train_freq.unit == TrainFrequencyUnit.STEP
        return int(
            model.n_envs
            * model.train_freq.frequency
            * (1 if by_steps else self.stream.simulator.longest)
        )

    def train(self, steps: int, planned: int) -> None:
        model = self.model
        if self.parts is not None:
            model.replay_buffer.rewards[:] = self.parts @ self.stream.weights
        if self.entropy_schedule:
            model.ent_coef = self.entropy_schedule(planned / (planned + model.num_timesteps))
        seed = int(self.stream.simulator.rng.integers(2**31))
        seed_global_generators(seed)
        model.action_space.seed(seed)
        model._last_obs = None  # The copies have run other episodes since, so start new ones.
        supervisor = _Supervisor(self, model.num_timesteps + steps - self._rollout_steps())
        # SB3 is told of all the steps that are left, so its schedules run once over all rounds.
        with contextlib.suppress(_RoundOver), _threads_for(model.policy):
            model.learn(planned, callback=supervisor, reset_num_timesteps=False)

    def aside(self, steps: int, planned: int) -> Any:
        untrained = copy.deepcopy(self.model.get_parameters())
        try:
            return super().aside(steps, planned)
        finally:
            self.model.set_parameters(untrained)

    def rewind(self, snapshot: Any) -> None:
        self.model.policy.load_state_dict(snapshot.state_dict())

    def snapshot(self) -> Any:
        policy = self.model.policy
        optimisers = [part.optimizer for part in policy.modules() if hasattr(part, "optimizer")]
        # The last action distribution holds tensors of the graph, which cannot be copied.
        samplers = [getattr(part, "action_dist", None) for part in policy.modules()]
        cached = [getattr(sampler, "distribution", None) for sampler in samplers]
        return copy.deepcopy(policy, {id(part): None for part in (*optimisers, *cached)})

    def state(self) -> Any:
        archive = io.BytesIO()
        self.model.save(archive)
        return {
            "model": archive.getvalue(),
            "replay": getattr(self.model, "replay_buffer", None),
            "parts": self.parts,
        }

    def restore(self, state: Any) -> None:
        self.model = type(self.model).load(
            io.BytesIO(state["model"]), self.model.get_env(), self.model.device
        )
        self.model._custom_logger = False
        self._quieten()
        if self.parts is not None:
            self.model.replay_buffer, self.parts = state["replay"], state["parts"]


@contextlib.contextmanager
def _threads_for(network: torch.nn.Module) -> Iterator[None]:
    """Small networks run faster on one thread, above all when several runs share a machine."""
    before = torch.get_num_threads()
    if sum(parameter.numel() for parameter in network.parameters()) < 500_000:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def from_class(
    algorithm: Any, simulator: Simulator, steps: int, seed: int, options: dict[str, Any]
) -> SB3Driver:
    """Build the algorithm on many copies. `n_envs` and `policy` may be among the options."""
    continuous = isinstance(simulator.action_space, gym.spaces.Box)
    copies, defaults = preset(algorithm, steps, continuous, simulator.width, options.get("n_envs"))
    chosen = {"seed": seed, **defaults, **options}
    chosen.pop("n_envs", None)
    env = TrainingVecEnv(Stream(simulator, copies))
    policy = chosen.pop("policy", policy_name(simulator.observation_space))
    # SB3 takes no schedule for this option, so the driver sets it before each round.
    entropy_schedule = chosen.pop("ent_coef") if callable(chosen.get("ent_coef")) else None
    try:
        driver = SB3Driver(algorithm(policy, env, **chosen), env)
    except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot build {algorithm.__name__} for this environment: {error}"
        ) from error
    driver.entropy_schedule = entropy_schedule
    return driver


def from_model(model: Any, env: TrainingEnv) -> SB3Driver:
    """Drive a model that a user's factory built on `env`."""
    if model.n_envs != 1:
        raise InputError(
            "A factory gets one environment. For many copies, pass the class, with "
            "oracle_options={'n_envs': ...}."
        )
    if getattr(model, "gamma", 1) != 1:
        warnings.warn(
            f"The model discounts with gamma={model.gamma}, but the problem is undiscounted. "
            "Pass gamma=1.",
            stacklevel=2,
        )
    return SB3Driver(model, env)
