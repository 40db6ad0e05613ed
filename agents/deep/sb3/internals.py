"""All that reaches past SB3's public interface. Its test fails if SB3 changes any of it."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger
from torch.distributions import Distribution

_COUNTERS = ("num_timesteps", "_n_updates", "_n_calls", "_episode_num", "exploration_rate")


def forget_episodes(model: Any) -> None:
    """Make the next `learn` reset the environment, without restarting the schedules."""
    model._last_obs = None
    if states := getattr(model, "_last_lstm_states", None):
        for part in (*states.pi, *states.vf):
            part.zero_()


def quieten(model: Any) -> None:
    """SB3's default logger would make a temporary folder in each round."""
    if not (model.verbose or model.tensorboard_log or model._custom_logger):
        model.set_logger(Logger(None, []))


def counters(model: Any) -> dict[str, Any]:
    """What the schedules and the target networks go by."""
    return {name: getattr(model, name) for name in _COUNTERS if hasattr(model, name)}


def set_counters(model: Any, values: dict[str, Any]) -> None:
    for name in _COUNTERS:
        if name in values:
            setattr(model, name, values[name])


def running_statistics(model: Any) -> list[Any]:
    """Those of the `VecNormalize` that a user's factory gave the model, if it did."""
    if (normaliser := model.get_vec_normalize_env()) is None:
        return []
    seen = getattr(normaliser, "obs_rms", {})
    return [*(seen.values() if isinstance(seen, dict) else [seen]), normaliser.ret_rms]


def set_discount(model: Any, discount: float) -> None:
    """Buffers keep a copy of their own."""
    for holder in (
        model,
        getattr(model, "rollout_buffer", None),
        getattr(model, "replay_buffer", None),
    ):
        if hasattr(holder, "gamma"):
            holder.gamma = discount  # type: ignore[union-attr]


def overwrite_replay(
    buffer: Any, seen: Any, following: Any, actions: Any, rewards: Any, done: Any
) -> None:
    """Make these moves the buffer's whole content. Their number is a multiple of `n_envs`."""
    slots = len(done) // buffer.n_envs
    if buffer.optimize_memory_usage:  # That layout needs moves that follow each other.
        buffer.optimize_memory_usage = False
        buffer.next_observations = np.zeros_like(buffer.observations)

    def put(target: Any, values: Any) -> None:
        if isinstance(target, dict):
            for key, part in target.items():
                put(part, values[key])
        else:
            target[:slots] = np.reshape(values, (slots, *target.shape[1:]))

    put(buffer.observations, seen)
    put(buffer.next_observations, following)
    put(buffer.actions, actions)
    put(buffer.rewards, rewards)
    put(buffer.dones, done)
    put(buffer.timeouts, ~done)  # So that a buffer of n-step returns looks no further.
    buffer.pos, buffer.full = slots % buffer.buffer_size, slots == buffer.buffer_size


def check_distributions(wanted: bool) -> bool:
    """Turn torch's checks of arguments on or off, and say how they were."""
    before = bool(Distribution._validate_args)
    Distribution.set_default_validate_args(wanted)
    return before
