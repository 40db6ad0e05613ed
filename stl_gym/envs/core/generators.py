"""The random generators that an environment holds, which `reset(seed=...)` may not reach."""

from __future__ import annotations

import contextlib
import gc
import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core.object_graph import GLOBAL_GENERATORS, ObjectGraph

_KINDS = np.random.Generator, np.random.RandomState, random.Random


def generator_kinds() -> tuple[type, ...]:
    torch = sys.modules.get("torch")
    return (*_KINDS, torch.Generator) if torch else _KINDS


def _global_ones() -> list[Any]:
    torch = sys.modules.get("torch")
    return [*GLOBAL_GENERATORS, *([torch.default_generator] if torch else [])]


def held_by(env: Any) -> list[Any]:
    """Those among its parts, and those that its functions have captured."""
    graph, kinds = ObjectGraph(env), generator_kinds()
    reached = *graph.parts.values(), *graph.outsiders(graph.functions)[0].values()
    # Gymnasium makes its own at their first use. They come last, so the others keep their places.
    lazy = {
        id(vars(one).get("_np_random")) for one in reached if isinstance(one, gym.Env | gym.Space)
    }
    return [
        one
        for one in sorted(reached, key=lambda one: id(one) in lazy)
        if isinstance(one, kinds) and not isinstance(one, random.SystemRandom)
        if not any(one is shared for shared in GLOBAL_GENERATORS)
    ]


def reseed(generators: Iterable[Any], entropy: Sequence[int]) -> None:
    """Give each a stream of its own, which depends on `entropy` and its position alone."""
    for position, generator in enumerate(generators):
        _seed(generator, np.random.SeedSequence([*entropy, position]))


def reseed_copy(env: Any, number: int, salt: int) -> None:
    reseed(held_by(env), (salt, number))


def reseed_process(env: Any, number: int, salt: int) -> None:
    """For a worker, which shares even its modules' generators with the others at its start."""
    for one in gc.get_objects():  # Their order varies, so each is seeded by its own next draw.
        if issubclass(type(one), _KINDS) and not isinstance(one, random.SystemRandom):
            _seed(one, np.random.SeedSequence([int(one.random() * 2**53), salt, number]))
    reseed(_global_ones(), (salt, number, 1))
    reseed_copy(env, number, salt)


@contextlib.contextmanager
def seeded_meanwhile(env: Any) -> Iterator[None]:
    """Inside, its generators and the global ones always start alike. Afterwards they go on."""
    found = [*_global_ones(), *held_by(env)]
    states = [state_of(one) for one in found]
    for one in found:
        _seed(one, np.random.SeedSequence(0))
    try:
        yield
    finally:
        for one, state in zip(found, states, strict=True):
            _set_state(one, state)


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _seed(generator: Any, seed: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        getattr(generator, "manual_seed", generator.seed)(int(seed.generate_state(1)[0]))
