"""The task from which an environment can truly be built again, if there is one."""

from __future__ import annotations

import contextlib
import copy
import warnings
from typing import Any

from gymnasium.vector import SyncVectorEnv

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.likeness import changed_attribute, is_drawing_aid
from stl_gym.envs.core.task import Task
from stl_gym.envs.core.true_copy import uncopyable_attributes
from stl_gym.envs.factory import make_env
from stl_gym.sampling.problem import Problem
from stl_gym.support import global_generators


def faithful_task(problem: Problem) -> Task | None:
    """None also if the environment was changed after it was made, which a task cannot say."""
    if isinstance(problem.env, SyncVectorEnv):
        found = [
            faithful_task(Problem(one, problem.cost_limits.tolist())) for one in problem.env.envs
        ]
        return found[0] if all(task == found[0] for task in found) else None
    core: Any = problem.core
    if core is None or core.task is None:
        return None
    task: Task = core.task
    if task.environment is None:
        return task
    with global_generators.undisturbed(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return None if _was_changed(getattr(core, "wrapped", core).unwrapped, task) else task
        except Exception:  # Whatever keeps it from being built now would do so at loading too.
            return None


def _was_changed(env: Any, task: Task) -> bool:
    """Compares after a reset, which takes no step, and clears what steps have left behind."""
    made: Any = make_env(task)
    made_again: Any = make_env(task)
    with contextlib.closing(made):  # The other is given copies of handles, so it stays open.
        fresh = made.wrapped.unwrapped
        ignored = uncopyable_attributes(env) | uncopyable_attributes(fresh)
        twin = _stand_in(env, made_again.wrapped.unwrapped, ignored)
        twin.reset(seed=0)
        fresh.reset(seed=0)
        ignored |= uncopyable_attributes(fresh)
        return changed_attribute(twin, fresh, ignored, strict=True) is not None


def _stand_in(env: Any, twin: Any, ignored: set[str]) -> Any:
    """Give a fresh `twin` the attributes of `env`, so that it can be reset in its place."""
    memo = {id(env): twin} | ({id(env.P): env.P} if wrapper_chain.is_toy_text(env) else {})
    for name, value in vars(env).items():
        if name not in ignored and name != "render_mode" and not is_drawing_aid(value):
            with contextlib.suppress(TypeError):  # It holds a drawing aid.
                vars(twin)[name] = copy.deepcopy(value, memo)
    return twin
