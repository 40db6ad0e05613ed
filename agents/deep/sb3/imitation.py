"""A head start: fitting a model's actor to the actions that a planner chose."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch.nn import functional

from stl_gym.envs.observation.spaces import select

_BATCH, _LEARNING_RATE, _WARM_UP = 256, 1e-2, 20
_ACTOR_PACE = 0.004  # Its learning rate, as a share of the critic's.
_VALUE_GAP = 0.1  # Q-values over this are logits, so other actions lose about a step's cost.
_SPREAD_WEIGHT = 0.02  # Small, so that the mean action comes first.
_EXACT_WITHIN = 0.1  # Beyond this the loss is linear, so that a fork is not averaged into a crash.
_SMOOTHING = 0.02  # Keeps other discrete actions possible.
_SPREAD = 0.12  # Of the actions afterwards, as a share of half their range.


def can_imitate(model: Any) -> bool:
    policy = model.policy
    if hasattr(policy, "lstm_actor") or model.use_sde or model.get_vec_normalize_env():
        return False
    parts = ("actor", "q_net", "quantile_net")
    return _has_distribution(policy) or any(hasattr(policy, part) for part in parts)


def _has_distribution(policy: Any) -> bool:
    """As PPO's and its relatives' have, the maskable one included."""
    return hasattr(policy, "get_distribution")


def imitate(
    model: Any, seen: Any, actions: np.ndarray, updates: int, rng: np.random.Generator
) -> None:
    """`actions` are counted from 0 if they are discrete."""
    policy, space = model.policy, model.action_space
    optimiser = torch.optim.Adam(policy.parameters(), _LEARNING_RATE, fused=True)
    policy.set_training_mode(False)
    for update in range(updates):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * _warmth(update, updates)
        batch = rng.integers(len(actions), size=_BATCH)
        observations = policy.obs_to_tensor(select(seen, batch))[0]
        loss = _continuous_loss if isinstance(space, spaces.Box) else _discrete_loss
        loss(policy, observations, actions[batch]).backward()
        optimiser.step()
        optimiser.zero_grad()
    if hasattr(policy, "log_std"):
        policy.log_std.data[:] = torch.tensor(
            np.log(_SPREAD * (space.high - space.low) / 2).ravel()
        )
    _update_targets(policy)


def _update_targets(policy: Any) -> None:
    for name in ("actor", "q_net", "quantile_net"):
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())


def _warmth(update: int, updates: int) -> float:
    return min(1 - update / updates, (update + 1) / _WARM_UP)


def _discrete_loss(policy: Any, observations: Any, actions: np.ndarray) -> torch.Tensor:
    wanted = torch.as_tensor(actions, dtype=torch.int64, device=policy.device)
    if _has_distribution(policy):
        chances: Any = policy.get_distribution(observations).distribution
        return functional.cross_entropy(chances.logits, wanted, label_smoothing=_SMOOTHING)
    values = (
        policy.q_net(observations)
        if hasattr(policy, "q_net")
        else policy.quantile_net(observations).mean(1)
    )
    # With shaped rewards the best action is worth about 0, and the others less.
    anchor = values.gather(1, wanted[:, None]).square().mean()
    return anchor + functional.cross_entropy(
        values / _VALUE_GAP, wanted, label_smoothing=_SMOOTHING
    )


def _continuous_loss(policy: Any, observations: Any, actions: np.ndarray) -> torch.Tensor:
    """In units of half the range of each action."""

    def tensor(values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=policy.device).flatten(1)

    space, spread_loss = policy.action_space, 0.0
    if _has_distribution(policy):
        errors = policy.get_distribution(observations).mode() - tensor(actions)
        errors = errors / tensor((space.high - space.low)[None] / 2)
    elif hasattr(policy.actor, "get_action_dist_params"):
        mean, log_std, _ = policy.actor.get_action_dist_params(observations)
        errors = torch.tanh(mean) - tensor(policy.scale_action(actions))
        spread_loss = _SPREAD_WEIGHT * (log_std - np.log(_SPREAD)).square().mean()
    else:
        errors = policy.actor(observations) - tensor(policy.scale_action(actions))
    return (
        functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=_EXACT_WITHIN)
        + spread_loss
    )


def slow_down_actor(model: Any) -> None:
    """An imitating actor is better than its young critic, which must not lead it far astray."""
    actor, critic = model.policy.actor.optimizer, model.policy.critic.optimizer

    def before_step(*_: Any) -> None:
        actor.param_groups[0]["lr"] = _ACTOR_PACE * critic.param_groups[0]["lr"]

    actor.register_step_pre_hook(before_step)
