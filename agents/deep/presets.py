"""Default settings of Stable-Baselines3 algorithms for short, undiscounted episodes."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.utils import LinearSchedule

# High at first, or a policy would keep the curriculum's wasteful moves for good.
_ENTROPY = LinearSchedule(0.2, 0.02, end_fraction=1.0)


class Preset(NamedTuple):
    copies: int
    options: dict[str, Any]


def preset(
    algorithm: type, steps: int, continuous: bool, most_copies: int, wanted_copies: int | None
) -> Preset:
    """Settings for `steps` of training. Smaller budgets get more updates for each step.

    The family is told from the arguments, so sb3-contrib's algorithms get their relatives'.
    """
    takes = _arguments(algorithm)

    def copies(steps_for_each: int, most: int) -> int:
        return min(wanted_copies or int(np.clip(steps // steps_for_each, 1, most)), most_copies)

    if "buffer_size" in takes:
        count = copies(20_000, 8) if continuous else copies(8000, 128)
        options: dict[str, Any] = {
            "learning_rate": LinearSchedule(1e-3, 1e-4, end_fraction=1.0),
            "buffer_size": int(np.clip(steps, 1000, 500_000)),
            "learning_starts": min(steps // 100, 5000),
            "batch_size": 256,
            "train_freq": 1,
            "gradient_steps": 1,
            "policy_kwargs": {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}},
        }
        if not continuous:
            options |= {
                "target_update_interval": 30 * count,
                "exploration_fraction": 0.25,
                "exploration_final_eps": 0.05,
                "policy_kwargs": {"net_arch": [128, 64], "optimizer_kwargs": {"fused": True}},
            }
    elif "batch_size" in takes:
        count = copies(5000, 64)
        length = int(np.clip(steps // (60 * count), 2, 32))
        options = {
            "learning_rate": LinearSchedule(3e-3, 5e-4, end_fraction=1.0),
            "n_steps": length,
            "batch_size": count * length // (2 if count * length % 2 == 0 and count > 3 else 1),
            "n_epochs": 4,
            "policy_kwargs": {"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
            "gae_lambda": 0.8,
            "ent_coef": _ENTROPY,
        }
    else:
        count = copies(10_000, 32)
        options = {
            "learning_rate": LinearSchedule(2e-3, 3e-4, end_fraction=1.0),
            "n_steps": 8,
            "gae_lambda": 0.8,
            "ent_coef": _ENTROPY,
            "normalize_advantage": True,
        }
    options["gamma"] = 1.0  # The objective is a plain sum, and time is in the observation.
    if continuous and "buffer_size" not in takes:
        options["ent_coef"] = 0.0
    return Preset(count, {key: value for key, value in options.items() if key in takes})


def _arguments(algorithm: type) -> set[str]:
    """The constructor's arguments, with those that it passes on to its parents."""
    names: set[str] = set()
    for kind in algorithm.__mro__:
        parameters = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
        names |= {parameter.name for parameter in parameters}
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
            break
    return names
