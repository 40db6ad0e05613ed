"""What users hand to `evaluate`, as a policy or as something that acts."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np

from stl_gym.envs.observation.spaces import Columns, select
from stl_gym.errors import InputError
from stl_gym.policies import ModelPolicy, Policy, vec_normalize
from stl_gym.policies.model_policy import is_sb3, predictor
from stl_gym.policies.policy import EpisodeActor
from stl_gym.sampling.problem import Problem

_BARE_HINT = " Wrap it in the same mission, or drive it bare with agent.controller()."


def own_policy(agent: Any) -> Policy | None:
    """The `Policy` that an agent of ours holds, or is."""
    candidates = getattr(agent, "policy", None), agent
    return next((one for one in candidates if isinstance(one, Policy)), None)


def as_policy(agent: Any, problem: Problem) -> Policy | None:
    """The agent as a `Policy`, or None if it might be random or have a memory."""
    if policy := own_policy(agent):
        spaces = policy.layout.space, policy.action_space
        if spaces != (problem.observation_space, problem.action_space):
            raise InputError(
                f"The policy is for the spaces {spaces[0]} and {spaces[1]}, "
                f"but the environment has {problem.observation_space} and {problem.action_space}."
                + _BARE_HINT
                * (policy.layout.inner.space == problem.observation_space)
            )
        return policy
    if is_sb3(agent):
        _require_fit(agent, problem)
        if note := vec_normalize.lost_statistics(agent):
            warnings.warn(note, stacklevel=3)
        if not hasattr(getattr(agent, "policy", agent), "lstm_actor"):
            return ModelPolicy(problem.layout, problem.action_space, agent)
    return None


def _require_fit(model: Any, problem: Problem) -> None:
    """SB3 may hold its images' spaces transposed, so the model is tried on an observation."""
    try:
        model.predict(copy.deepcopy(problem.observation_space).sample(), deterministic=True)
        fits = model.action_space == problem.action_space
    except (AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"The model is for the spaces {model.observation_space} and {model.action_space}, "
            f"but the environment has {problem.observation_space} and {problem.action_space}."
        )


class ForeignActor(EpisodeActor):
    """Runs an unknown agent, in one episode at a time, in case it has a memory."""

    def __init__(self, agent: Any, problem: Problem) -> None:
        self._predict, self._columns = predictor(agent), Columns(problem.observation_space)
        self._space, self._nested = problem.action_space, problem.nested
        self._state: Any = None
        self._chosen: dict[bytes, bytes] = {}
        self.repeatable = problem.layout.inner.finite
        """Whether it has kept no state, and always given a finite observation the same action."""

    def __call__(
        self, observations: Any, time: int, keep: Any = None, masks: Any = None
    ) -> np.ndarray:
        state, own_masks = self._state if time else None, None if masks is None else masks[0]
        action, self._state = self._predict(select(observations, 0), state, time == 0, own_masks)
        action = self._nested.flattened(action) if self._nested else action
        try:
            actions = np.reshape(action, (1, *(self._space.shape or ())))
        except ValueError:
            raise InputError(
                f"The policy chose {action!r}, which is no action of {self._space}."
            ) from None
        if self.repeatable:
            seen = self._columns.rows(observations).tobytes()
            first = self._chosen.setdefault(seen, actions.tobytes())
            self.repeatable = self._state is None and first == actions.tobytes()
        return actions
