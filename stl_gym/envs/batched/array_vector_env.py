"""What the vector environments that step a task's copies as arrays have in common."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from stl_gym import limits
from stl_gym.envs.core.mission_env import HasMission, ResetNeeded
from stl_gym.envs.observation.spaces import select
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError


class ArrayVectorEnv(HasMission, gym.vector.VectorEnv[Any, Any, Any]):
    """Resets, autoresets and counts steps. Subclasses hold the copies' states and move them."""

    stationary = True

    def __init__(self, env: TaskEnv, num_envs: int, autoreset_mode: str | AutoresetMode) -> None:
        self.mission, self.layout = env.mission, env.layout
        self.task, self.meter = env.task, env.meter
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self._spaces: dict[tuple[str, int], gym.Space[Any]] = {}
        self.resize(num_envs)

    def resize(self, num_envs: int) -> None:
        """Change the number of copies. They need a reset afterwards."""
        self.num_envs = limits.whole_number("num_envs", num_envs, 1)
        self._over = np.ones(self.num_envs, bool)
        self._everyone = np.ones(self.num_envs, bool)
        self._everyone.flags.writeable = False  # All infos share it.
        self._begun = False

    def keep(self, mask: np.ndarray) -> None:
        """Drop the copies outside `mask`, and let the others go on."""
        self._over = self._over[mask]
        self.num_envs = len(self._over)

    # Batched spaces are slow to build, so they are made when asked for.
    @property
    def observation_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._batched("observation", self.single_observation_space)

    @property
    def action_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._batched("action", self.single_action_space)

    def _batched(self, kind: str, single: gym.Space[Any]) -> gym.Space[Any]:
        if (kind, self.num_envs) not in self._spaces:
            self._spaces[kind, self.num_envs] = batch_space(single, self.num_envs)
        return self._spaces[kind, self.num_envs]

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if isinstance(seed, list | tuple):  # One generator serves all copies.
            known = [part for part in seed if part is not None]
            seed = int(np.random.SeedSequence(known).generate_state(1)[0]) if known else None
        super().reset(seed=seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not (self._begun or mask.all()):
            raise InputError(
                f"reset_mask must hold {self.num_envs} Booleans, all true at the first reset."
            )
        self._restart(mask)
        self._begun = True
        costs = np.zeros((self.num_envs, len(self.cost_limits)))
        return self._observe(), self._info(np.zeros(self.num_envs), costs, np.zeros_like(mask))

    def _count_step(self) -> int:
        """Charge the meter for the copies that move, and return their number."""
        moving = self.num_envs - int(np.count_nonzero(self._over))
        if not self._begun or (
            moving < self.num_envs and self.autoreset_mode is AutoresetMode.DISABLED
        ):
            raise ResetNeeded
        if self.meter:
            self.meter.spend(moving)
        return moving

    def _result(
        self, rewards: np.ndarray, over: np.ndarray, failed: np.ndarray, info: dict[str, Any]
    ) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """What `step` returns. `failed` holds each copy's mask of failed formulas."""
        observations = self._observe()
        if np.count_nonzero(over):
            info["is_success"], info["_is_success"] = over & (failed == 0), over.copy()
            info["formulas_held"] = (self.mission.everything & ~failed) * over
            info["_formulas_held"] = info["_is_success"]
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._restart_at_once(observations, info, over)
        return observations, rewards, over, np.zeros(self.num_envs, bool), info

    def _restart_at_once(
        self, observations: Any, info: dict[str, Any], over: np.ndarray
    ) -> tuple[Any, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(over):
            final_observations[copy] = select(observations, copy)
        # As in Gymnasium's own, the entries of the copies that go on are zero in final_info.
        final_info = {key: value for key, value in info.items() if not key.startswith("_")}
        final_info.update(cost=info["cost"] * over, costs=info["costs"] * over[:, None])
        self._restart(over)
        over = over.copy()
        going_on = self._info(
            info["cost"] * ~over, info["costs"] * ~over[:, None], np.zeros_like(over)
        )
        final = {"final_obs": final_observations, "final_info": masked(final_info, over)}
        return self._observe(), going_on | masked(final, over)

    def _restart(self, mask: np.ndarray) -> None:
        """Begin new episodes in these copies, and clear their `_over`."""
        raise NotImplementedError

    def _observe(self) -> Any:
        raise NotImplementedError

    def _info(self, total: np.ndarray, costs: np.ndarray, ended: np.ndarray) -> dict[str, Any]:
        raise NotImplementedError


def masked(values: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add Gymnasium's `_key` entries, which say which copies a value is for."""
    return values | {f"_{key}": mask for key in values}
