"""A loss that keeps the mean of a Gaussian policy inside the range of its actions.

Beyond the range, all of the noise is clipped to one action. The learner then sees no difference
between its tries, and stays at full effort for good.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

_EDGE, _WEIGHT = 0.9, 0.3  # The actions lie in [-1, 1].


@contextlib.contextmanager
def means_in_bounds(policy: Any) -> Iterator[None]:
    """SB3 takes no further loss, so this adds the gradient of one: the excess, squared."""

    def pull_back(_layer: Any, _inputs: Any, means: torch.Tensor) -> None:
        if means.requires_grad:
            excess = (means - means.clamp(-_EDGE, _EDGE)).detach()
            means.register_hook(lambda gradient: gradient + _WEIGHT * excess / len(excess))

    with policy.action_net.register_forward_hook(pull_back):
        yield
