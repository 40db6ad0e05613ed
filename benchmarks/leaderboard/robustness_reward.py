"""The usual way of learning under STL: plain PPO, with the trace's robustness in the reward."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

from stl_gym.benchmarks.leaderboard.perceptron import Perceptron, feature_space, features
from stl_gym.envs.factory import make_vector_env
from stl_gym.envs.task_files.task_env import TaskEnv

WEIGHT = 10.0
"""A unit of robustness in units of cost. It must outweigh the cost of moving a unit further."""
_LARGEST = 100.0  # Some formulas have an infinite robustness.
# SB3's defaults, but undiscounted as the problem is, and in batches that suit many short episodes.
_ROLLOUT, _OPTIONS = 4096, {"batch_size": 1024, "gamma": 1.0}
# With long episodes, so many copies would each finish only a few.
_COPIES, _COPIES_IF_LONG, _LONG = 256, 16, 32


class RobustnessReward(VecEnv):
    """Copies of a task whose last reward also holds the least robustness of its formulas.

    The signals of an episode that ends early are held to the horizon.
    """

    def __init__(self, env: TaskEnv, copies: int, seed: int) -> None:
        self._env, self._first_seed = env, seed
        self._envs = make_vector_env(
            copies, AutoresetMode.DISABLED, signals=True, task=env.task, meter=env.meter
        )
        self._names = env.mission.monitor.signals
        self._traces = np.zeros((copies, len(self._names), env.horizon + 1))
        self._times = np.zeros(copies, int)
        super().__init__(copies, feature_space(env.observation_space), env.action_space)

    def reset(self) -> np.ndarray:
        return self._begin(np.ones(self.num_envs, bool), self._first_seed)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, over, _, info = self._envs.step(self._actions)
        self._times += 1
        self._record(np.arange(self.num_envs), info)
        for copy in np.flatnonzero(over).tolist():
            rewards[copy] += WEIGHT * self._robustness(copy)
        inputs = features(self._env.observation_space, observations)
        return self._begin(over) if over.any() else inputs, rewards, over, [{} for _ in over]

    def _begin(self, mask: np.ndarray, seed: int | None = None) -> np.ndarray:
        options = None if mask.all() else {"reset_mask": mask.copy()}
        observations, info = self._envs.reset(seed=seed, options=options)
        self._times[mask] = 0
        self._record(np.flatnonzero(mask), info)
        return features(self._env.observation_space, observations)

    def _record(self, copies: np.ndarray, info: dict[str, Any]) -> None:
        for row, name in enumerate(self._names):
            values = info.get("signals", {}).get(name)
            self._traces[copies, row, self._times[copies]] = (
                np.nan if values is None else values[copies]
            )

    def _robustness(self, copy: int) -> float:
        trace, end = self._traces[copy], self._times[copy]
        trace[:, end:] = trace[:, end, None]
        late = np.isnan(trace[:, 0])  # A signal that reset lacks takes its value at time 1.
        trace[late, 0] = trace[late, 1]
        signals = dict(zip(self._names, trace, strict=True))
        least = min(formula.robustness(signals) for formula in self._env.formulas)
        return max(-_LARGEST, min(least, _LARGEST))

    def close(self) -> None:
        self._envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._env, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError("The copies are not objects of their own.")

    def env_method(self, method_name: str, *arguments: Any, **options: Any) -> list[Any]:
        raise NotImplementedError("The copies are not objects of their own.")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs


class RobustnessPPO:
    """A complete agent. It sees the time and the flags as ours do, but no threshold."""

    def __init__(self, env: TaskEnv, seed: int) -> None:
        self._env = env
        copies = _COPIES_IF_LONG if env.horizon > _LONG else _COPIES
        options: dict[str, Any] = {"n_steps": _ROLLOUT // copies, **_OPTIONS}
        self.settings = {"weight": WEIGHT, "copies": copies, **options}
        envs = VecNormalize(RobustnessReward(env, copies, seed), norm_obs=False, gamma=1.0)
        self._model = PPO("MlpPolicy", envs, seed=seed, device="cpu", **options)

    def learn(self, steps: int) -> None:
        # PPO would finish its last rollout beyond the budget.
        self._model.learn(steps - steps % _ROLLOUT)

    @property
    def policy(self) -> Perceptron:
        network = self._model.policy
        hidden = [one for one in network.mlp_extractor.policy_net if isinstance(one, nn.Linear)]
        parts: list[Any] = [*((one, "tanh") for one in hidden), (network.action_net, "none")]
        layers = [(*(p.detach().numpy() for p in one.parameters()), name) for one, name in parts]
        return Perceptron(self._env.layout, self._env.action_space, layers)

    def predict(self, observation: Any) -> tuple[Any, Any]:
        return self.policy.predict(observation)
