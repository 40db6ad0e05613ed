"""Lets a network that was trained without a mission read the time and the flags."""

from __future__ import annotations

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from stl_gym.agents.deep.views import CLOCK


class ClockExtractor(BaseFeaturesExtractor):
    """The features of the `inner` extractor, and then the clock."""

    def __init__(
        self, space: spaces.Dict, inner: type, inner_options: dict[str, Any], keyed: bool
    ) -> None:
        parts = [(key, part) for key, part in space.items() if key != CLOCK]
        extractor = inner(spaces.Dict(parts) if keyed else parts[0][1], **inner_options)
        super().__init__(space, extractor.features_dim + (space[CLOCK].shape or (0,))[0])
        self.inner, self._keyed = extractor, keyed

    def forward(self, observations: dict[str, torch.Tensor]) -> torch.Tensor:
        parts = {key: part for key, part in observations.items() if key != CLOCK}
        features = self.inner(parts if self._keyed else parts["observation"])
        return torch.cat([features, observations[CLOCK]], dim=1)
