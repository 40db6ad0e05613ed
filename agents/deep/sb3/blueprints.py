"""Networks as plain data. Standard classes go by name, and others are left for pickle."""

from __future__ import annotations

import contextlib
import functools
import importlib
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from stl_gym.agents.deep.network_policy import NetworkPolicy
from stl_gym.agents.deep.views import View
from stl_gym.errors import InputError
from stl_gym.policies import vec_normalize

_CLASS = "standard class"
_KINDS = (BaseModel, BaseFeaturesExtractor, torch.optim.Optimizer)
_HOMES = (
    "torch.nn.modules.activation",
    "torch.optim",
    "stable_baselines3.common.sb2_compat.rmsprop_tf_like",
    "stable_baselines3.common.torch_layers",
    *(f"stable_baselines3.{name}.policies" for name in ("common", "dqn", "sac", "td3")),
    *(
        f"sb3_contrib.{name}.policies"
        for name in ("ars", "common.maskable", "common.recurrent", "crossq", "qrdqn", "tqc")
    ),
    "stl_gym.agents.deep.sb3.clock_extractor",
)


@functools.cache
def _standard_classes() -> dict[str, type]:
    """The only classes that a file can name."""
    found = {}
    for home in _HOMES:
        with contextlib.suppress(ImportError):  # sb3-contrib is optional.
            for name, kind in vars(importlib.import_module(home)).items():
                if (
                    isinstance(kind, type)
                    and kind.__module__.startswith(home)
                    and kind.__name__ == name
                    and (issubclass(kind, _KINDS) or home.endswith("activation"))
                ):
                    found[f"{home}:{name}"] = kind
    return found


def to_plain(value: Any) -> Any:
    """With tensors as arrays, and standard classes as their names."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().numpy().copy()
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(to_plain, value))
    names = [name for name, kind in _standard_classes().items() if kind is value]
    return {_CLASS: names[0]} if names else value


def from_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, list | tuple):
        return type(value)(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    if _CLASS not in value:
        return {key: from_plain(item) for key, item in value.items()}
    if value[_CLASS] not in _standard_classes():
        raise InputError(
            f"The network needs {value[_CLASS]!r}, which is not installed or is no standard part "
            "of Stable-Baselines3 or sb3-contrib."
        )
    return _standard_classes()[value[_CLASS]]


def describe(model: Any) -> dict[str, Any]:
    """What `build` needs to make a network like that of an SB3 model."""
    options = {**model.policy_kwargs, **({"use_sde": True} if model.use_sde else {})}
    return {
        "class": to_plain(type(model.policy)),
        "spaces": [model.observation_space, model.action_space],
        "options": to_plain(options),
    }


def build(blueprint: dict[str, Any], weights: dict[str, np.ndarray] | None = None) -> Any:
    kind, options = from_plain(blueprint["class"]), from_plain(blueprint["options"])
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        raise InputError(f"{kind!r} is no policy of Stable-Baselines3.")
    optimises = not any(base.__name__ == "ARSPolicy" for base in kind.__mro__)
    schedule = [lambda progress: 0.0] * optimises
    with torch.random.fork_rng(devices=[]):  # Acting must not change what is drawn elsewhere.
        network = kind(*blueprint["spaces"], *schedule, **options)
    if weights is not None:
        network.load_state_dict(from_plain(weights))
    return network


def snapshot(model: Any, view: View, action_space: Any, normalised: bool = True) -> NetworkPolicy:
    """A model's present network, as a policy that no later training changes.

    Unless `normalised` is False, it keeps the statistics of the model's `VecNormalize`.
    """
    memory_size = 2 * int(np.prod(getattr(model.policy, "lstm_hidden_state_shape", 0)))
    weights = to_plain(model.policy.state_dict())
    frozen = vec_normalize.frozen(model) if normalised else {}
    own = model.action_space
    rescaled = isinstance(own, spaces.Box) and not (
        np.array_equal(own.low, action_space.low) and np.array_equal(own.high, action_space.high)
    )
    if rescaled and not ((own.low == -1).all() and (own.high == 1).all()):
        raise InputError(f"The model acts in {own}, but the environment in {action_space}.")
    return NetworkPolicy(
        view, action_space, describe(model), weights, memory_size, frozen, rescaled
    )
