"""A user's trained model as the point from which an oracle starts. The model is only read."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import VecTransposeImage

from stl_gym.agents.deep.network_policy import NetworkPolicy
from stl_gym.agents.deep.sb3 import blueprints
from stl_gym.agents.deep.sb3.clock_extractor import ClockExtractor
from stl_gym.agents.deep.training_env import learner_actions
from stl_gym.agents.deep.views import InnerView, View
from stl_gym.errors import InputError
from stl_gym.policies import vec_normalize
from stl_gym.sampling.simulator import Simulator


def starting_point(model: Any, simulator: Simulator) -> dict[str, Any]:
    """The model's network for the mission, and the settings that it has to be trained on with."""
    layout, actions = simulator.layout, simulator.action_space
    of_mission = _same(model.observation_space, _as_sb3_sees(layout.space))
    of_inner = _same(model.observation_space, _as_sb3_sees(layout.inner.space))
    if not (of_mission or of_inner) or model.action_space != learner_actions(actions)[0]:
        raise InputError(
            f"The model's spaces do not fit. It observes {model.observation_space} and acts in "
            f"{model.action_space}. The environment observes {layout.space}, or without its "
            f"mission {layout.inner.space}, and acts in {actions}."
        )
    if note := vec_normalize.lost_statistics(model):
        warnings.warn(note, stacklevel=2)
    normalised = vec_normalize.frozen(model)
    view = (
        View(layout)
        if of_mission and not normalised
        else InnerView(layout, normalised, not of_mission)
    )
    network = blueprints.snapshot(model, view, actions, normalised=False)  # The view does that.
    options = {"learning_rate": float(model.lr_schedule(1.0))}
    if hasattr(model, "replay_buffer"):  # Its critic holds values at this discount.
        options["gamma"] = model.gamma
        if getattr(model, "log_ent_coef", None) is not None:
            options["ent_coef"] = f"auto_{float(model.log_ent_coef.detach().exp())}"  # type: ignore[assignment]
        if hasattr(model, "exploration_final_eps"):
            options["exploration_initial_eps"] = 0.2
    return {"network": network if of_mission else _widened(network, model), "options": options}


def _as_sb3_sees(space: spaces.Space[Any]) -> spaces.Space[Any]:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _as_sb3_sees(part)) for key, part in space.items()])
    if is_image_space(space) and not is_image_space_channels_first(space):  # type: ignore[arg-type]
        return VecTransposeImage.transpose_space(space)  # type: ignore[arg-type]
    return space


def _same(first: spaces.Space[Any], second: spaces.Space[Any]) -> bool:
    """Bounds may differ, as normalising wrappers change them."""
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict):
        return set(first) == set(second) and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, spaces.Box) and isinstance(second, spaces.Box):
        return first.shape == second.shape
    return first == second


def _widened(network: NetworkPolicy, model: Any) -> NetworkPolicy:
    """The same network with the clock as a further input, whose weights start at zero."""
    policy = model.policy
    extractor = {
        "inner": policy.features_extractor_class,
        "inner_options": policy.features_extractor_kwargs,
        "keyed": isinstance(model.observation_space, spaces.Dict),
    }
    changes = {
        "net_arch": policy.net_arch,  # Its default goes by the extractor.
        "features_extractor_class": ClockExtractor,
        "features_extractor_kwargs": extractor,
    }
    blueprint = {
        **network.blueprint,
        "spaces": [_as_sb3_sees(network.view.space), model.action_space],
        "options": {**network.blueprint["options"], **blueprints.to_plain(changes)},
    }
    weights = blueprints.to_plain(blueprints.build(blueprint).state_dict())
    features = policy.make_features_extractor().features_dim
    for name, old in network.weights.items():
        name = re.sub(r"features_extractor\.", r"\g<0>inner.", name, count=1)
        if old.shape != weights[name].shape:  # A critic has its action after the features.
            filler = weights[name][
                ..., features : features + weights[name].shape[-1] - old.shape[-1]
            ]
            filler = filler * (old.ndim == 1)  # A batch norm keeps its neutral values.
            old = np.concatenate([old[..., :features], filler, old[..., features:]], axis=-1)
        weights[name] = old
    return NetworkPolicy(
        network.view,
        network.action_space,
        blueprint,
        weights,
        network.memory_size,
        None,
        network.rescaled,
    )
