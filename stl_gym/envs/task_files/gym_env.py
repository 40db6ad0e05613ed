"""A task file's mission on a registered Gymnasium environment."""

from __future__ import annotations

import copy
import os
import pickle
from typing import Any, Self

import gymnasium as gym
import numpy as np

from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.task import Task
from stl_gym.envs.core.true_copy import Copier, true_pickle
from stl_gym.envs.task_files.mujoco_signals import signal_sources, world_axes
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.envs.wrappers.stl_wrapper import STLWrapper
from stl_gym.errors import InputError, MissingExtraError


def _make_inner(task: Task, rendered: bool) -> gym.Env[Any, Any]:
    assert task.environment is not None
    options = {"disable_env_checker": True, **task.options}
    if rendered:
        options["render_mode"] = "rgb_array"
    try:
        inner = gym.make(task.environment, **options)
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        extra = task.missing_extra()
        cause = f'it needs an extra. Run: pip install "stl-gym[{extra}]"' if extra else error
        raise MissingExtraError(f"Cannot make {task.environment!r}: {cause}") from None
    except (gym.error.Error, TypeError, KeyError) as error:
        raise InputError(f"Cannot make {task.environment!r}: {error}") from None
    if (task.rescale_actions or task.cost) and not isinstance(inner.action_space, gym.spaces.Box):
        key = "rescale_actions" if task.rescale_actions else "An effort cost"
        raise InputError(f"{key} needs Box actions, got {inner.action_space}.")
    if task.rescale_actions:
        inner = gym.wrappers.RescaleAction(inner, np.float32(-1), np.float32(1))
    return EffortCost(inner) if task.cost else inner


class EffortCost(gym.Wrapper[Any, Any, Any, Any]):
    """A step costs the squared length of its action, in place of the environment's reward."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, 0.0 - float(np.vdot(action, action)), terminated, truncated, info


class _Pickled(bytes):
    """Turns into the object that it holds when it is unpickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (bytes(self),)


class GymTaskEnv(TaskEnv):
    """An `STLWrapper` held inside an environment, so that `unwrapped` keeps the mission."""

    _samples: tuple[dict[str, float], ...] = ()

    def __init__(
        self, task: Task, observation: str | None = None, render_mode: str | None = None
    ) -> None:
        inner = _make_inner(task, rendered=render_mode is not None)
        self.wrapped = STLWrapper(
            inner,
            [constraint["formula"] for constraint in task.constraints],
            [constraint["threshold"] for constraint in task.constraints],
            signal_sources(task.signals, inner),
            task.horizon,
            definitions=task.all_definitions(),
            early_end=task.early_end,
            observation=observation,
            dt=task.dt,
            budgets=task.budget_limits,
        )
        super().__init__(task, render_mode, self.wrapped.mission)
        self.wrapped.meter = None  # This environment counts the steps.
        self.layout, self.stationary = self.wrapped.layout, self.wrapped.stationary
        self.observation_space, self.action_space = self.layout.space, inner.action_space

    # MuJoCo and Box2D copy themselves from their constructor's arguments, and so would lose both
    # the running episode and whatever was changed by hand.
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        inner = self.wrapped.unwrapped
        if isinstance(inner, gym.utils.EzPickle) and id(inner) not in memo:
            memo[id(inner)] = Copier(inner).copy()
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.wrapped.unwrapped, gym.utils.EzPickle):
            return vars(self) | {"wrapped": _Pickled(true_pickle(self.wrapped))}
        return vars(self)

    def __getattr__(self, name: str) -> Any:
        # Maskable learners test for this method, so it exists only if the inner one does.
        if name == "action_masks":
            return self.wrapped.get_wrapper_attr(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def finite_model(self) -> FiniteModel:
        return self.wrapped.finite_model()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.wrapped.np_random = self.np_random
        result = self.wrapped.reset(options=options)
        self._follow(result[1])
        return result

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.meter and self.wrapped.tracker.running:
            self.meter.spend(1)
        observation, reward, over, _, info = self.wrapped.step(action)
        self._follow(info)
        return observation, float(reward), over, False, info

    def _follow(self, info: dict[str, Any]) -> None:
        tracker = self.wrapped.tracker
        self.state = tracker.state
        if info["inner_ended"]:  # Show the verdicts that the early end has settled.
            self.state = self.state._replace(failed=tracker.failed, held=tracker.held)
        if self.render_mode:
            self._samples = (*self._samples[: self.state.time], dict(tracker.signals))
        if self.render_mode == "human":
            self.render()

    def close(self) -> None:
        super().close()
        self.wrapped.close()

    def episode_signals(self) -> list[dict[str, float]]:
        return list(self._samples)

    def scene_text(self) -> str:
        draw = getattr(self.wrapped.unwrapped, "_render_text", str)  # Toy-text tasks have one.
        values = (f"{name} = {value:.4g}" for name, value in self.wrapped.tracker.signals.items())
        return f"{draw().strip(chr(10))}\n{', '.join(values)}".lstrip("\n")

    def scene_picture(self) -> Any:
        from PIL import Image

        inner: Any = self.wrapped.unwrapped
        # Without a working OpenGL, MuJoCo's own renderer may abort the process.
        if hasattr(inner, "mujoco_renderer") and os.environ.get("MUJOCO_GL") in (None, "disable"):
            from stl_gym.envs.drawing import map_view, mujoco_scene

            axes = world_axes(self.task.signals)
            if shown := map_view.areas(self.task.signal_regions(), self.mission.monitor, axes):
                return mujoco_scene.from_above(inner.model, inner.data, shown)
            return mujoco_scene.picture(inner.model, inner.data)
        return Image.fromarray(np.asarray(self.wrapped.render()))
