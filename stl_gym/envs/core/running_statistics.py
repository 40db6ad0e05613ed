"""Wrappers that normalise by running statistics: reading, freezing and restoring those.

While they move, no two episodes are played in the same environment, and a new wrapper shows a
policy other numbers than those that it was tested on.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core import wrapper_chain
from stl_gym.envs.core.each_copy import each_copy
from stl_gym.errors import InputError

Statistics = Sequence[dict[str, Any]]
"""For each normalising wrapper, from the outside in: its `kind`, `mean`, `var` and `count`."""

OBSERVATIONS, RETURNS = "obs_rms", "return_rms"
_PATCHED = ("observation", "reset")
ATTRIBUTES = (OBSERVATIONS, RETURNS, "_update_running_mean", *_PATCHED)


class Normalised(np.ndarray):
    """What a wrapper gives once we have frozen it, so that a controller does not do it again."""


def kind_of(layer: Any) -> str | None:
    """`OBSERVATIONS` or `RETURNS`, for a wrapper that keeps statistics as Gymnasium's do."""
    if not hasattr(type(layer), "update_running_mean"):
        return None
    return next((kind for kind in (OBSERVATIONS, RETURNS) if kind in vars(layer)), None)


def read(env: Any) -> list[dict[str, Any]]:
    """Of a vector environment's copies, the one that has seen the most counts."""
    if not isinstance(env, gym.vector.VectorEnv):
        return _read(env, 0)
    copies = each_copy(env, _read)
    return _read(env, 0) + max(copies, key=lambda own: own[0]["count"] if own else 0, default=[])


def of_observations(statistics: Statistics) -> list[dict[str, Any]]:
    return [entry for entry in statistics if entry["kind"] == OBSERVATIONS]


def is_moving(env: Any) -> bool:
    return any(entry["moving"] for entry in read(env))


def freeze(env: Any, statistics: Statistics = ()) -> None:
    """Stop the statistics in all copies, at the given values or else where they are."""
    wanted = _matched(read(env), statistics)
    if wanted:
        outer = len(_normalisers(env))
        _freeze(env, 0, wanted[:outer])
        if wanted[outer:]:
            each_copy(env, functools.partial(_freeze, statistics=wanted[outer:]))


@contextlib.contextmanager
def frozen_meanwhile(env: Any, statistics: Statistics = ()) -> Iterator[None]:
    """`freeze`, and afterwards put the wrappers back as they were."""
    before = read(env)
    outer = _read(env, 0)
    copies = each_copy(env, _read) if len(before) > len(outer) else []
    freeze(env, statistics)
    try:
        yield
    finally:
        _put_back(env, 0, [outer])
        if copies:
            each_copy(env, functools.partial(_put_back, copies=copies))


def _normalisers(env: Any) -> list[tuple[Any, str]]:
    layers = wrapper_chain.every_layer(env)
    return [(layer, kind) for layer in layers if (kind := kind_of(layer))]


def _read(env: Any, number: int) -> list[dict[str, Any]]:
    return [
        {
            "kind": kind,
            "mean": np.array(getattr(layer, kind).mean),
            "var": np.array(getattr(layer, kind).var),
            "count": float(getattr(layer, kind).count),
            "moving": bool(layer.update_running_mean),
        }
        for layer, kind in _normalisers(env)
    ]


def _matched(own: Statistics, given: Statistics) -> list[dict[str, Any]]:
    """An entry for each of the wrappers. A policy can do without those of the rewards."""
    waiting = {
        kind: [one for one in given if one["kind"] == kind] for kind in (OBSERVATIONS, RETURNS)
    }
    shapes = [np.shape(one["mean"]) for one in own if one["kind"] == OBSERVATIONS]
    if waiting[OBSERVATIONS] and shapes != [np.shape(one["mean"]) for one in waiting[OBSERVATIONS]]:
        raise InputError(
            f"The policy learned behind {len(waiting[OBSERVATIONS])} NormalizeObservation "
            f"wrapper(s), and this environment has {len(shapes)}, or they have other shapes. "
            "Wrap it as the one that the policy learned in."
        )
    return [waiting[one["kind"]].pop(0) if waiting[one["kind"]] else one for one in own]


def _freeze(env: Any, number: int, statistics: Statistics) -> None:
    for (layer, kind), entry in zip(_normalisers(env), statistics, strict=True):
        _set(layer, kind, entry, moving=False)


def _put_back(env: Any, number: int, copies: Sequence[Statistics]) -> None:
    for (layer, kind), entry in zip(_normalisers(env), copies[number], strict=True):
        _set(layer, kind, entry, entry["moving"])


def _set(layer: Any, kind: str, entry: dict[str, Any], moving: bool) -> None:
    moments = getattr(layer, kind)
    moments.mean, moments.var = np.array(entry["mean"]), np.array(entry["var"])
    moments.count, layer.update_running_mean = entry["count"], moving
    if moving:
        for name in _PATCHED:
            vars(layer).pop(name, None)
    elif type(layer) is gym.wrappers.vector.NormalizeObservation:
        # It refuses to reset some copies alone, which would only have biased moving statistics.
        vars(layer)["reset"] = functools.partial(gym.vector.VectorObservationWrapper.reset, layer)
    elif kind == OBSERVATIONS and isinstance(layer, gym.ObservationWrapper):
        vars(layer)["observation"] = functools.partial(_marked, layer)


def _marked(layer: Any, observation: Any) -> Any:
    result = type(layer).observation(layer, observation)
    return (
        np.asarray(result).view(Normalised)
        if isinstance(result, np.ndarray | np.generic)
        else result
    )
