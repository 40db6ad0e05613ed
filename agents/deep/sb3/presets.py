"""Default settings of Stable-Baselines3 algorithms, from the budget and the kind of problem."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.utils import LinearSchedule
from torch.nn import ReLU

from stl_gym.agents.deep.aids.aid import LONG_HORIZON, LONG_SIGHT

_MOST_UPDATES = 50_000  # Keeps a run of an off-policy learner under ten minutes on a CPU.
_EPISODES_EACH = 24  # At least, in each copy of a long mission: about one in a round.
_WIDE_OBSERVATION, _LEAST_BATCH, _LEAST_DECISIONS = 24, 128, 16
_WHOLE_NOISE, _MOST_NOISE = 1.1, 0.8
_WHOLE_RATE, _MOST_RATE, _USUAL_RATE = 7e-3, 2e-3, 1.5e-3
_WIDE_RATE = 0.4  # A wide network drifts further in an update, and its motions grow wasteful.
_UPDATES = 250  # Enough rollouts in a run. Beyond, longer ones make the updates more precise.
_PUPIL = [128, 128]  # An actor with room for a whole plan.


class Preset(NamedTuple):
    copies: int
    options: dict[str, Any]
    repeats: int = 1


class Needs(NamedTuple):
    """What the settings depend on."""

    steps: int
    horizon: int
    continuous: bool
    """Whether the actions are."""
    features: int
    planned: bool
    """Whether a planner knows the dynamics, so that the learner need not look far ahead."""
    imitates: bool
    """Whether it starts from the plan's actions, so that it should learn gently."""
    axes: int = 1
    """Of an action."""
    repeats: int = 1
    """The steps for which an action may be held."""


def preset(
    algorithm: type, needs: Needs, most_copies: int, wanted_copies: int | None, jobs: int
) -> Preset:
    """Smaller budgets get more updates for each step.

    The family is told from the arguments, so sb3-contrib's algorithms get their relatives'.
    """
    takes, steps = arguments(algorithm), needs.steps
    recurrent = "Recurrent" in "".join(kind.__name__ for kind in algorithm.__mro__)
    # Replayed moves are single steps, and a memory would run at another pace in a response.
    if "buffer_size" in takes or recurrent or not needs.continuous:
        needs = needs._replace(repeats=1)

    def copies(steps_for_each: int, most: int) -> int:
        usual = max(int(np.clip(steps // steps_for_each, 1, most)), jobs)
        # Each round starts anew, and must reach the late times unless they are replayed.
        if needs.horizon > LONG_HORIZON and "buffer_size" not in takes:
            usual = max(min(usual, steps // (_EPISODES_EACH * needs.horizon)), jobs)
        return min(wanted_copies or usual, most_copies)

    if not takes & {"buffer_size", "n_steps"}:  # ARS, which plays whole episodes in one copy.
        return Preset(1, {})
    if "buffer_size" in takes:
        if needs.imitates:
            count = copies(3000, 64 if needs.continuous else 256)
        elif needs.continuous:
            count = copies(20_000, max(8, steps // _MOST_UPDATES))
        else:
            count = copies(8000, 128)
        options = _off_policy(needs, count, takes)
    elif "batch_size" in takes:
        brief = needs.horizon < 200 or needs.repeats > 2
        count = copies(3000, 256 if needs.imitates else 64 if brief else 32)
        options = _clipped(needs, count)
    else:
        count = copies(10_000, 32)
        options = {
            "learning_rate": _falling(2e-3, 3e-4),
            "n_steps": 8,
            "gae_lambda": 0.8,
            "normalize_advantage": True,
        }
    if "buffer_size" not in takes:
        # Discrete policies turn certain early, and would then miss a change of the multipliers.
        options["ent_coef"] = (
            0.0 if needs.continuous else _falling(0.1 if needs.planned else 0.03, 0.01)
        )
    # The objective is a plain sum, and time is in the observation.
    options["gamma"] = 1.0 if needs.horizon <= LONG_HORIZON else 1 - 1 / LONG_SIGHT
    if recurrent:
        options["policy_kwargs"] = {**options.get("policy_kwargs", {}), "lstm_hidden_size": 64}
    taken = {key: value for key, value in options.items() if key in takes}
    return Preset(count, taken, needs.repeats)


def first_noise(needs: Needs) -> float:
    """The deviation on each axis, as a share of half its range. The whole noise is of one size."""
    return min(_WHOLE_NOISE / needs.axes**0.5, _MOST_NOISE)


def _falling(first: float, last: float) -> LinearSchedule:
    return LinearSchedule(first, last, end_fraction=1.0)


def _off_policy(needs: Needs, copies: int, takes: set[str]) -> dict[str, Any]:
    wide = needs.features > _WIDE_OBSERVATION or not needs.planned
    options: dict[str, Any] = {
        "learning_rate": _falling(3e-3, 2e-4) if needs.planned else _falling(1e-3, 2e-4),
        # The buffer is a changing sample of the oracle's own experience, so it can be small.
        "buffer_size": int(np.clip(2 * needs.steps, 1000, min(100_000, 2e8 // needs.features))),
        "learning_starts": 0,
        "batch_size": 256,
        "train_freq": 1,
        "gradient_steps": 1,
        "policy_kwargs": {
            "net_arch": [128, 128] if wide else [64, 64],
            "optimizer_kwargs": {"fused": True},
        },
    }
    if not needs.continuous and needs.imitates:
        options |= {"learning_rate": _falling(3e-4, 3e-5), "exploration_initial_eps": 0.1}
    if not needs.continuous:
        return options | {
            "target_update_interval": 30 * copies,
            "exploration_fraction": 0.25,
            "exploration_final_eps": 0.05,
        }
    if needs.imitates:
        options["policy_kwargs"]["net_arch"] = {"pi": _PUPIL, "qf": [64, 64]}
    if "ent_coef" in takes:
        return options | {"tau": 0.02, "ent_coef": "auto_0.005"}
    return options | {"tau": 0.02, "action_noise": 0.15}


def _clipped(needs: Needs, copies: int) -> dict[str, Any]:
    """An imitator needs few, precise updates, and a policy that starts from nothing needs many."""
    # Repeated actions leave few samples, which a small network uses better.
    wide = needs.features > _WIDE_OBSERVATION and not needs.planned and needs.repeats == 1
    rollout, most_parts = (4096, 4) if needs.imitates else (4096 if wide else 2048, 8)
    length = int(np.clip(needs.steps // (60 * copies), 2, max(rollout // copies, 8)))
    if needs.repeats > 1:  # There are fewer samples, so a small budget gets shorter rollouts.
        ample = needs.steps // (needs.repeats * _UPDATES * copies)
        length, most_parts = min(max(length // needs.repeats, ample, _LEAST_DECISIONS), length), 4
    size, rate, noise = copies * length, _USUAL_RATE, 0.5
    if needs.continuous and not needs.planned:
        # A change of the weights moves every axis, so with more of them it must be smaller.
        rate, noise = min(_WHOLE_RATE / needs.axes, _MOST_RATE), first_noise(needs)
        rate *= _WIDE_RATE if wide else 1
    parts = max(
        n for n in range(1, most_parts + 1) if size % n == 0 and size >= _LEAST_BATCH * (n - 1)
    )
    return {
        "learning_rate": _falling(5e-4, 5e-5) if needs.imitates else _falling(rate, 1e-4),
        "n_steps": length,
        "batch_size": size // parts,
        "n_epochs": 2 if needs.imitates else 8 if wide else 5,
        "gae_lambda": 0.8 if needs.planned else 0.92,
        "policy_kwargs": {
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            **({"net_arch": [128, 128]} if wide else {}),
            **({"log_std_init": float(np.log(noise))} if needs.continuous else {}),
            **(
                {"net_arch": {"pi": _PUPIL, "vf": [64, 64]}, "activation_fn": ReLU}
                if needs.imitates
                else {}
            ),
        },
    }


def arguments(algorithm: type) -> set[str]:
    """The constructor's arguments, with those that it passes on to its parents."""
    names: set[str] = set()
    for kind in algorithm.__mro__:
        parameters = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
        names |= {parameter.name for parameter in parameters}
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
            break
    return names
