"""From an SB3 class, or from the model of a user's factory, to a driver."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.noise import NormalActionNoise

from stl_gym.agents.deep.network_policy import NetworkPolicy
from stl_gym.agents.deep.sb3 import blueprints
from stl_gym.agents.deep.sb3.driver import SB3Driver
from stl_gym.agents.deep.sb3.presets import Needs, arguments, first_noise, preset
from stl_gym.agents.deep.sb3.training_vec_env import TrainingVecEnv
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.training_env import TrainingEnv, policy_name
from stl_gym.agents.deep.views import View
from stl_gym.errors import InputError
from stl_gym.sampling.simulator import Simulator


def from_class(
    algorithm: Any,
    simulator: Simulator,
    view: View,
    needs: Needs,
    options: dict[str, Any],
    start: dict[str, Any] | None,
    rescaled: bool,
) -> SB3Driver:
    """Build the algorithm on many copies, with the network of a warm `start` if there is one.

    `n_envs` and `policy` may be among the options.
    """
    wanted = options.get("n_envs")
    copies, defaults, repeats = preset(algorithm, needs, simulator.width, wanted, simulator.jobs)
    if isinstance(noise := defaults.get("action_noise"), float):
        zeros = np.zeros(simulator.action_space.shape or ())
        defaults["action_noise"] = NormalActionNoise(zeros, zeros + noise)
    chosen = {**defaults, **(_inherited(algorithm, start) if start else {}), **options}
    chosen.pop("n_envs", None)
    env = TrainingVecEnv(Stream(simulator, copies, view), rescaled, repeats)
    policy = chosen.pop("policy", None) or _standard_policy(algorithm, view.space)
    # SB3 takes no schedule for this option, so the driver sets it before each round.
    entropy_schedule = chosen.pop("ent_coef") if callable(chosen.get("ent_coef")) else None
    try:
        driver = SB3Driver(algorithm(policy, env, **chosen), env)
    except (AssertionError, NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot build {algorithm.__name__} for this environment: {error}"
        ) from error
    driver.entropy_schedule = entropy_schedule
    ours = rescaled and not {"policy_kwargs", "use_sde"} & options.keys()
    if ours and hasattr(driver.model.policy, "log_std"):
        driver.first_noise = first_noise(needs)
    if start:
        driver.rewind(start["network"], whole=True)
        if driver.replays and not start.get("scaled"):  # As its critic has learned them.
            driver.stream.return_scale = None
    elif "gamma" not in options:
        driver.last_discount = chosen.get("gamma")
    return driver


def _inherited(algorithm: type, start: dict[str, Any]) -> dict[str, Any]:
    network: NetworkPolicy = start["network"]
    policy_options = blueprints.from_plain(network.blueprint["options"])
    inherited = {
        "policy": blueprints.from_plain(network.blueprint["class"]),
        "policy_kwargs": policy_options,
        **start["options"],
    }
    if policy_options.pop("use_sde", False) and "use_sde" in arguments(algorithm):
        inherited["use_sde"] = True
    return inherited


def _standard_policy(algorithm: Any, space: spaces.Space[Any]) -> str:
    name = policy_name(space)
    recurrent = name.replace("Policy", "LstmPolicy")
    return recurrent if recurrent in algorithm.policy_aliases else name


def from_model(model: Any, env: TrainingEnv) -> SB3Driver:
    """Drive a model that a user's factory built on `env`."""
    if model.n_envs != 1:
        raise InputError(
            "A factory gets one environment. For many copies, pass the class, with "
            "oracle_options={'n_envs': ...}."
        )
    if getattr(model, "gamma", 1) != 1:
        warnings.warn(
            f"The model discounts with gamma={model.gamma}, but the problem is undiscounted. "
            "Pass gamma=1.",
            stacklevel=2,
        )
    return SB3Driver(model, env)
