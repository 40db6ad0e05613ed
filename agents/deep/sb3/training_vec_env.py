"""A stream as SB3's vector environment."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.training_env import learner_actions
from stl_gym.envs.observation.spaces import overwrite, select
from stl_gym.errors import InputError


class TrainingVecEnv(VecEnv):
    """With `rescaled`, the learner's real actions lie in [-1, 1], whatever their units."""

    def __init__(self, stream: Stream, rescaled: bool = False, repeats: int = 1) -> None:
        self.stream, self.render_mode = stream, None
        self.repeats = repeats
        actions, self._shift = learner_actions(stream.simulator.action_space)
        self._box = None
        if (
            rescaled
            and isinstance(actions, spaces.Box)
            and actions.dtype.kind == "f"
            and actions.is_bounded()
        ):
            self._box, actions = actions, spaces.Box(-1, 1, actions.shape, np.float32)
        super().__init__(stream.width, stream.view.space, actions)

    def reset(self) -> Any:
        return self.stream.reset()

    def step_async(self, actions: np.ndarray) -> None:
        if (box := self._box) is not None:
            actions = box.low + (actions + 1) / 2 * (box.high - box.low)
            actions = actions.astype(box.dtype).clip(box.low, box.high)
        self._actions = actions + self._shift

    def step_wait(self) -> Any:
        """A copy whose episode ends amid the repeats goes on in the next one, unrewarded."""
        over, totals = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, np.float32)
        infos: list[dict[str, Any]] = [{} for _ in over]
        for _ in range(self.repeats):
            rewards, moves, unviolated = self.stream.advance(self._actions)
            totals += rewards * ~over
            done, observations = moves.done | self.stream.overdue, None
            if not done.any():
                continue
            observations = self.stream.latest()
            for i in np.flatnonzero(done & ~over):
                infos[i]["terminal_observation"] = select(observations, i)
                if moves.done[i]:
                    infos[i]["is_success"] = unviolated[i]
                else:
                    infos[i]["TimeLimit.truncated"] = True
            over |= done
            observations = overwrite(observations, done, self.stream.restart(done))
        return self.stream.latest() if observations is None else observations, totals, over, infos

    def close(self) -> None:
        """The copies belong to the simulator."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "action_masks" or hasattr(self, attr_name)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return list(self.stream.simulator.masks)
        raise InputError(f"The learner calls {method_name!r}, but it may only reset and step.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
