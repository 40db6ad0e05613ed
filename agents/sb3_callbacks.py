"""Stable-Baselines3's callbacks as callbacks of the rounds, for any oracle.

An agent has a policy only between two rounds. So the steps of a round are shown to the callback
at its end, one call for each, and whatever it evaluates or saves is the best policy so far.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from stl_gym.sampling.batch import Arrival

if TYPE_CHECKING:
    from stl_gym.agents.lagrangian import LagrangianAgent


def is_sb3_callback(callback: Any) -> bool:
    return hasattr(callback, "init_callback") and hasattr(callback, "on_step")


class _Model:
    """What a callback has as its `model`. The rest comes from the agent, or the oracle's model."""

    n_envs, replay_buffer = 1, None

    def __init__(self, agent: LagrangianAgent) -> None:
        from stable_baselines3.common.logger import Logger
        from stable_baselines3.common.vec_env import DummyVecEnv

        env = agent.env
        if not isinstance(env, gym.Env):
            env = gym.Env()
            env.observation_space, env.action_space = (
                agent.policy.layout.space,
                agent.policy.action_space,
            )
        self._agent, self.env = agent, DummyVecEnv([lambda: env])
        self.num_timesteps, self.logger = agent.steps, Logger(None, [])

    def get_env(self) -> Any:
        return self.env

    def get_vec_normalize_env(self) -> None:
        return None

    def save(self, path: Any) -> None:
        """With ".zip" added if there is no suffix, as in SB3."""
        self._agent.save(path if os.path.splitext(path)[1] else f"{path}.zip")

    def __getattr__(self, name: str) -> Any:
        holder = (
            self._agent
            if hasattr(self._agent, name)
            else getattr(self._agent.oracle, "model", None)
        )
        return getattr(holder, name)


class SB3Callbacks:
    """Some callbacks, through one call of `learn`."""

    def __init__(self, agent: LagrangianAgent, callbacks: list[Any], steps: int) -> None:
        from stable_baselines3.common.callbacks import CallbackList

        self._agent, self._model, self._all = agent, _Model(agent), CallbackList(callbacks)
        self._arrivals: list[tuple[Any, Any]] = []
        self._stopped = False
        self._all.init_callback(self._model)  # type: ignore[arg-type]
        self._all.on_training_start(
            {"self": self._model, "total_timesteps": agent.steps + steps}, {}
        )

    def note(self, arrival: Arrival) -> None:
        if not self._stopped:
            self._arrivals.append((arrival.costs, arrival.done))

    def catch_up(self) -> bool:
        """Show the steps since the last call. False once a callback has asked to stop."""
        arrivals, self._arrivals = self._arrivals, []
        if self._stopped:
            return False
        self._all.on_rollout_start()
        for costs, done in arrivals:
            for copy, cost in enumerate(costs[:, 1:].sum(axis=1).tolist()):
                one = slice(copy, copy + 1)
                self._model.num_timesteps += 1
                self._all.update_locals(
                    {"rewards": -costs[one, 0], "dones": done[one], "infos": [{"cost": cost}]}
                )
                if not self._all.on_step():
                    self._stopped = True
                    return False
        self._model.num_timesteps = self._agent.steps  # Checks of the copies take some too.
        self._all.on_rollout_end()
        return True

    def end(self) -> None:
        self.catch_up()
        self._all.on_training_end()
