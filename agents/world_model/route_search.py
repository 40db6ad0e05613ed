"""Trajectory optimisation from many random first guesses at once.

A gradient keeps to the route that it finds first: the wrong side of an obstacle, or an arm that
swings the long way round. Plain sequences of actions are cheap enough to try by the dozen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from stl_gym.agents.clock_features import hats
from stl_gym.agents.world_model.actor_policy import ActorPolicy
from stl_gym.agents.world_model.imagination import Feedback, Imagined, Sequences
from stl_gym.agents.world_model.world import World

_GUESSES, _UPDATES, _KNOTS, _GUESS_KNOTS = 48, 90, 13, 4
_SMALLEST_GUESS, _LARGEST_GUESS = 0.05, 0.8  # As shares of half the range of the actions.
_PACE = 75  # Times the actor's learning rate: a step, as a share of a guess's size.
_PATIENCE, _RISE = 15, 1.05  # While the best guess fails, its multiplier rises.
_CLEAR_GAIN = 0.07


class Route(NamedTuple):
    seen: np.ndarray
    actions: np.ndarray
    multipliers: np.ndarray
    """Raised until the route was worth its cost."""


def better_route(
    world: World,
    policy: ActorPolicy,
    multipliers: np.ndarray,
    limits: np.ndarray,
    blur: float,
    rate: float,
    rng: np.random.Generator,
) -> Route | None:
    """From one typical start and with no noise. None unless it clearly beats the policy's own."""
    dynamics, horizon = world.dynamics, world.dynamics.horizon
    starts = np.tile(world.disturbances.central_start(), (_GUESSES, 1))
    noise = np.zeros((horizon, _GUESSES, dynamics.outputs), np.float32)
    times = np.arange(horizon)[:, None]
    fine, rough = (hats(times, [horizon], [min(n, horizon)]) for n in (_KNOTS, _GUESS_KNOTS))

    sizes = np.geomspace(_SMALLEST_GUESS, _LARGEST_GUESS, _GUESSES, dtype=np.float32)[:, None]
    guesses = np.tensordot(rough, rng.standard_normal((rough.shape[1], _GUESSES, policy.axes)), 1)
    own = Imagined(Feedback(policy, horizon, 1), dynamics, starts[:1], noise[:, :1]).states[:-1, 0]
    own = np.arctanh(policy.scaled_actions(own[:, : dynamics.width], times).clip(-0.99, 0.99))
    sizes[0] = max(own.std(), _SMALLEST_GUESS)
    guesses[:, 0] = own / sizes[0]
    knots = torch.tensor(np.tensordot(np.linalg.pinv(fine), guesses, 1), dtype=torch.float32)
    optimiser = torch.optim.Adam([knots], betas=(0.8, 0.95))

    for update in range(_UPDATES):
        steering = Sequences(np.tanh(sizes * np.tensordot(fine, knots.numpy(), 1)))
        totals, losses, *_ = world.play(steering, starts, noise, multipliers, blur)
        best = int(np.nan_to_num(losses, nan=np.inf).argmin())
        if _PATIENCE <= update < _UPDATES - _PATIENCE:
            multipliers = multipliers * np.where(
                totals[best, 1:] > np.maximum(limits, 0.5), _RISE, 1
            )
        pulls = np.nan_to_num(steering.pulls * (1 - steering.actions**2), posinf=0, neginf=0)
        knots.grad = torch.from_numpy(np.tensordot(fine.T, pulls, 1))
        optimiser.param_groups[0]["lr"] = _PACE * rate * (1 - update / _UPDATES)
        optimiser.step()
    if not losses[best] < losses[0] - _CLEAR_GAIN * abs(losses[0]):
        return None
    seen = Imagined(steering, dynamics, starts, noise).states[:-1, best, : dynamics.width]
    return Route(seen, steering.actions[:, best], multipliers)
