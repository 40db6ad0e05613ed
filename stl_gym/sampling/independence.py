"""Whether the copies of an environment play independent episodes, as a claim needs.

Each episode gets a seed of its own, and every generator that a copy holds gets a stream of its
own. Luck can also come from elsewhere, such as a table drawn in the constructor. Copies would then
play the same episodes, so if anything of theirs outlives a reset, one copy plays them all.
"""

from __future__ import annotations

import functools
from typing import Any

from gymnasium.vector import AsyncVectorEnv

from stl_gym.envs.core import fingerprint, generators
from stl_gym.envs.core.each_copy import each_copy
from stl_gym.envs.core.fingerprint import Fingerprint


def separate_streams(env: Any, salt: int) -> None:
    """Seed the generators of a single environment, or of each copy in a vector of them."""
    in_workers = isinstance(env.unwrapped, AsyncVectorEnv)
    reseed = generators.reseed_process if in_workers else generators.reseed_copy
    each_copy(env, functools.partial(reseed, salt=salt))


def shared_state(earlier: list[Fingerprint], later: list[Fingerprint]) -> str | None:
    """An attribute that outlives a reset in copies that are otherwise alike, if there is one."""
    carried = {
        key for pair in zip(earlier, later, strict=True) for key in fingerprint.carried_state(*pair)
    }
    # Copies with settings of their own are not twins, and no one of them could stand for all.
    unlike = {key for one in later[1:] for key in fingerprint.carried_state(later[0], one)}
    return min(carried) if carried and unlike <= carried else None
