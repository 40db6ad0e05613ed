"""The finite model of the environment inside an `STLWrapper`, with the mission's signals."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import known_steps, wrapper_chain
from stl_gym.envs.core.finite_model import FiniteModel, toy_text_model
from stl_gym.envs.core.mission_env import HasMission
from stl_gym.envs.core.table_audit import audit
from stl_gym.envs.worlds.array_env import FiniteEnv
from stl_gym.envs.wrappers.signals import ABSENT, NoValueError, SignalReader, Source
from stl_gym.errors import NoModelError
from stl_gym.logic.mission import Mission

Sources = Mapping[str, Source] | None
# What changes within an episode, in the environments and the wrappers whose code we know.
_MOVING = frozenset(
    ["s", "lastaction", "_state", "_time", "_elapsed_steps", "episode_returns", "episode_lengths"]
)
_NOT_OF_THE_STATE = (
    "Exact methods need signals that depend on the observation alone, not on info, the action, "
    "the reward or the environment. Only a budget can also read the action and the reward."
)


def follows_table(env: gym.Env[Any, Any]) -> bool:
    """Whether the code alone shows that `step` follows the table, with no need of an audit."""
    inner: Any = env.unwrapped
    table = getattr(inner, "P", None)
    plain = type(table) is dict and all(type(row) is dict for row in table.values())
    if not (plain or _is_finite_env(inner)) or getattr(inner, "fickle_passenger", False):
        return False
    return not (known_steps.first_unknown_step(env) or env.has_wrapper_attr("action_masks"))


def trusted_model(env: gym.Env[Any, Any], mission: Mission, sources: Sources) -> FiniteModel:
    """The model that `env` really follows. Raises `NoModelError` if none is known."""
    model, moving = _table(env), _MOVING
    if (wrapper_chain.longest_episode(env) or mission.horizon) < mission.horizon:
        raise NoModelError("The inner environment's time limit is now shorter than the horizon.")
    if not follows_table(env):
        if known_steps.is_patched(env.unwrapped):
            raise NoModelError(
                f"A method of this {type(env.unwrapped).__name__} has been replaced, so its "
                "table of transitions cannot be trusted."
            )
        allowed, changing = audit(env, model, mission.horizon)
        model, moving = model.within(allowed), moving | changing
    with _hidden(env, moving):
        model = dataclasses.replace(model, signals=_signals(env, mission, sources, model))
        if mission.budgets:
            model = dataclasses.replace(model, spending=_spending(env, mission, sources, model))
    return model


def state_signals(env: gym.Env[Any, Any], mission: Mission, sources: Sources) -> dict[str, Any]:
    """Each signal's value in each state of the table. Raises `NoModelError` if there is none."""
    model = _table(env)
    with _hidden(env, _MOVING):
        return _signals(env, mission, sources, model)


def _is_finite_env(inner: Any) -> bool:
    return isinstance(inner, FiniteEnv) and not isinstance(inner, HasMission)


def _table(env: gym.Env[Any, Any]) -> FiniteModel:
    *wrappers, inner = wrapper_chain.layers(env)
    if _is_finite_env(inner):
        model = inner.finite_model()
    elif hasattr(inner, "P") and hasattr(inner, "initial_state_distrib"):
        model = toy_text_model(inner)
    else:
        raise NoModelError(
            f"The dynamics of {type(inner).__name__} are not known. Exact methods need a grid, "
            "a FiniteEnv, or a toy-text environment with P and initial_state_distrib."
        )
    for reason in filter(None, map(known_steps.unknown_step, wrappers)):
        raise NoModelError(f"{reason}.")
    return model


def _signals(
    env: gym.Env[Any, Any], mission: Mission, sources: Sources, model: FiniteModel
) -> dict[str, np.ndarray]:
    reader = SignalReader(mission.monitor, sources, env.observation_space, present=True)
    steps = [(state, ABSENT, ABSENT) for state in range(model.state_count)]
    values = [reader.resolver.scalars(one)[0] for one in _read_all(env, reader, steps)]
    return {name: np.array([value[name] for value in values]) for name in values[0]}


def _spending(
    env: gym.Env[Any, Any], mission: Mission, sources: Sources, model: FiniteModel
) -> np.ndarray:
    reader, possible = (
        SignalReader(mission.budgets, sources, env.observation_space),
        model.chances > 0,
    )
    actions = np.nonzero(possible)[2]
    if model.taken is not None:
        actions = model.taken[np.nonzero(possible)[1:3]]
    outcomes = np.column_stack([model.next_states[possible], actions, model.rewards[possible]])
    distinct, kinds = np.unique(outcomes, axis=0, return_inverse=True)
    first = int(getattr(env.action_space, "start", 0))
    steps = [(int(state), first + int(action), reward) for state, action, reward in distinct]
    amounts = np.array([mission.budgets.amounts(one) for one in _read_all(env, reader, steps)])
    spending = np.zeros((*possible.shape, len(mission.budgets)))
    spending[possible] = amounts[kinds.ravel()]
    return spending


def _read_all(
    env: gym.Env[Any, Any], reader: SignalReader, steps: list[tuple[int, Any, Any]]
) -> list[dict[str, Any]]:
    """The values after each (state, action, reward). A function must give them in any order."""
    if reader.needing_env:
        raise NoModelError(_NOT_OF_THE_STATE)
    first = int(getattr(env.unwrapped.observation_space, "start", 0))

    def read(state: int, action: Any, reward: Any) -> dict[str, Any]:
        try:
            return reader.read(first + state, _NoInfo(), action, reward, ABSENT)
        except (AttributeError, NoValueError) as error:
            raise NoModelError(_NOT_OF_THE_STATE) from error

    values = [read(*step) for step in steps]
    if any(map(callable, reader.sources.values())):
        again = [read(*step) for step in reversed(steps)]
        if repr(values) != repr(again[::-1]):
            raise NoModelError(_NOT_OF_THE_STATE)
    return values


@contextlib.contextmanager
def _hidden(env: gym.Env[Any, Any], names: Collection[str]) -> Iterator[None]:
    """Take attributes away for a while, so that a function that reads them is found out."""
    layers = [vars(layer) for layer in wrapper_chain.layers(env)]
    taken = [{name: layer.pop(name) for name in names if name in layer} for layer in layers]
    try:
        yield
    finally:
        for layer, attributes in zip(layers, taken, strict=True):
            layer.update(attributes)


class _NoInfo(Mapping[str, Any]):
    """Stands in for `info` where only a state is at hand, and refuses to be read."""

    def __getitem__(self, key: str) -> Any:
        raise NoModelError(_NOT_OF_THE_STATE)

    def __contains__(self, key: Any) -> bool:
        return key not in ("action", "reward") and super().__contains__(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self[""])

    def __len__(self) -> int:
        return len(self[""])
