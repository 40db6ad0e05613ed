"""FSRL's Lagrangian PPO (Liu and others, 2023) as an agent for the STL-Gym leaderboard.

The policy, its updates, the multipliers and the collector are FSRL's. The settings are those of
its `fsrl.config.ppol_cfg.TrainCfg`, except for the constants below.
"""

# mypy: disable-error-code="import-not-found"

from __future__ import annotations

import copy
from importlib import metadata
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from fsrl.config.ppol_cfg import TrainCfg
from fsrl.data import FastCollector
from fsrl.policy import PPOLagrangian
from fsrl.utils import DummyLogger
from fsrl.utils.exp_util import seed_all
from tianshou.data import Batch, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.utils.net import continuous, discrete
from tianshou.utils.net.common import Net
from torch.distributions import Categorical, Independent, Normal

from stl_gym.benchmarks.leaderboard.perceptron import Perceptron, feature_space, features

GAMMA = 1.0
"""The problem is undiscounted."""
COST_SCALE = 100.0
"""FSRL's gains suit its cost limit of 10. In percent, a threshold of 0.9 is that very limit."""
STEPS_PER_UPDATE = 4096
"""FSRL takes 20 episodes of some hundred steps. Ours are short, so it takes more of them."""
BATCH_SIZE = 512
"""The default of FSRL's `PPOLagAgent.learn`."""


class _Policy(PPOLagrangian):
    @staticmethod
    def get_metrics(batch: Batch) -> list[np.ndarray]:
        """FSRL takes a critic for each constraint, but reads only one cost unless told more."""
        return [batch.rew, *batch.info.costs.T.astype(batch.rew.dtype)]


class _Silent(DummyLogger):
    def print(self, *arguments: Any, **options: Any) -> None:
        """FSRL reports each update that it cuts short."""


class _Lockstep:
    """A native vector environment as Tianshou's, for tasks whose episodes all end together."""

    def __init__(self, env: Any, copies: int, seed: int) -> None:
        self._envs = gym.make_vec("STLGrid-v0", copies, task=env.task, meter=env.meter)
        self._envs.reset(seed=seed)
        self._space, self.action_space = env.observation_space, env.action_space

    def __len__(self) -> int:
        return self._envs.num_envs

    def reset(self, ids: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self._envs.reset()
        return features(self._space, observations), _costs(info)

    def step(self, actions: np.ndarray, ids: Any = None) -> tuple[Any, ...]:
        observations, *outcome, info = self._envs.step(actions)
        return features(self._space, observations), *outcome, _costs(info)


class _Single(gym.Wrapper[Any, Any, Any, Any]):
    """One copy, for tasks whose episodes may end early."""

    def __init__(self, env: Any) -> None:
        super().__init__(copy.deepcopy(env))
        self.observation_space = feature_space(env.observation_space)

    def reset(self, **options: Any) -> Any:
        observation, info = self.env.reset(**options)
        return features(self.env.observation_space, observation[None])[0], _costs(info)

    def step(self, action: Any) -> Any:
        observation, *outcome, info = self.env.step(action)
        return features(self.env.observation_space, observation[None])[0], *outcome, _costs(info)


def _costs(info: dict[str, Any]) -> dict[str, Any]:
    return {"cost": info["cost"], "costs": info["costs"]}


class LagrangianPPO:
    """Is scored by its mean action, as FSRL evaluates."""

    def __init__(self, env: Any, seed: int) -> None:
        self._env, self._config = env, TrainCfg()
        config, episodes = self._config, max(STEPS_PER_UPDATE // env.horizon, 4)
        seed_all(seed)
        self._discrete = isinstance(env.action_space, gym.spaces.Discrete)
        self._learner = self._build(feature_space(env.observation_space).shape)
        if env.task.environment is None:
            envs: Any = _Lockstep(env, episodes, seed)
        else:
            envs = DummyVectorEnv([lambda: _Single(env)] * episodes)
            envs.seed(seed * episodes)
        self._buffer = VectorReplayBuffer(episodes * env.horizon, episodes)
        self._collector = FastCollector(self._learner, envs, self._buffer)
        self.settings = {
            "fsrl": metadata.version("fast-safe-rl"),
            "gamma": GAMMA,
            "cost_scale": COST_SCALE,
            "episode_per_collect": episodes,
            "batch_size": BATCH_SIZE,
            "lagrangian_pid": list(config.lagrangian_pid),
        }

    def _build(self, shape: tuple[int, ...]) -> _Policy:
        """As FSRL's `PPOLagAgent`, which itself takes one constraint and no discrete actions."""
        config, actions = self._config, self._env.action_space
        body = Net(shape, hidden_sizes=config.hidden_sizes)
        if self._discrete:
            actor = discrete.Actor(body, int(actions.n))
        else:
            actor = continuous.ActorProb(body, actions.shape)
            torch.nn.init.constant_(actor.sigma_param, -0.5)
        critics = [
            continuous.Critic(Net(shape, hidden_sizes=config.hidden_sizes))
            for _ in range(1 + len(self._env.cost_limits))
        ]
        networks = torch.nn.ModuleList([actor, *critics])
        for layer in _linear_layers(networks):
            torch.nn.init.orthogonal_(layer.weight)
            torch.nn.init.zeros_(layer.bias)
        return _Policy(
            actor,
            critics,
            torch.optim.Adam(networks.parameters(), lr=config.lr),
            Categorical if self._discrete else _gaussian,
            logger=_Silent(),
            target_kl=config.target_kl,
            vf_coef=config.vf_coef,
            max_grad_norm=config.max_grad_norm,
            gae_lambda=config.gae_lambda,
            eps_clip=config.eps_clip,
            lagrangian_pid=config.lagrangian_pid,
            cost_limit=[COST_SCALE * limit for limit in self._env.cost_limits],
            gamma=GAMMA,
            action_space=actions,
        )

    def learn(self, steps: int) -> None:
        """The loop of FSRL's on-policy trainer, with no test episodes to spend the budget on."""
        collector, learner, buffer = self._collector, self._learner, self._buffer
        last = collector.collect_step + steps - buffer.maxsize
        while collector.collect_step <= last:
            collector.collect(collector.env_num)
            costs = buffer.info.costs[buffer.sample_indices(0)].sum(axis=0) / collector.env_num
            learner.pre_update_fn({"cost": COST_SCALE * costs})
            learner.update(0, buffer, batch_size=BATCH_SIZE, repeat=self._config.repeat_per_collect)
            collector.reset_buffer()

    @property
    def policy(self) -> Perceptron:
        """The actor as plain arrays, which the board scores in batches and stores unpickled."""
        *hidden, output = [
            (layer.weight.detach().numpy(), layer.bias.detach().numpy())
            for layer in _linear_layers(self._learner.actor)
        ]
        layers, actions = [(*layer, "relu") for layer in hidden], self._env.action_space
        layers.append((*output, "none" if self._discrete else "tanh"))
        if not self._discrete:
            half = (actions.high - actions.low).ravel() / 2
            layers.append((np.diag(half), actions.low.ravel() + half, "none"))
        return Perceptron(self._env.layout, actions, layers)

    def predict(self, observation: Any) -> tuple[Any, Any]:
        return self.policy.predict(observation)


def _gaussian(mean: torch.Tensor, deviation: torch.Tensor) -> Independent[Normal]:
    return Independent(Normal(mean, deviation), 1)


def _linear_layers(network: torch.nn.Module) -> list[torch.nn.Linear]:
    return [layer for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
