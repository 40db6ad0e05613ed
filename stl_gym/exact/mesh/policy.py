"""A response on a mesh, as a policy for the true, continuous robot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.exact.mesh.kernels import FULL_ACTION
from stl_gym.exact.mesh.lattice import corners
from stl_gym.exact.mesh.product import Actions, MeshProduct
from stl_gym.policies import Policy

# Feedback changes the aim by about a lattice point for each point that the state is off. Corners
# that differ by more than this follow another plan, such as the other way round a hazard.
_SAME_PLAN_WITHIN = 3.0


class MeshPolicy(Policy):
    """Interpolates the actions of the lattice points around the state."""

    def __init__(
        self,
        layout: Layout,
        action_space: spaces.Space[Any],
        product: MeshProduct,
        actions: Actions,
    ) -> None:
        super().__init__(layout, action_space)
        self._x, self._y, self._nodes, self._actions = product.x, product.y, product.nodes, actions

    def act(self, observations: Any, rng: np.random.Generator) -> np.ndarray:
        rows, clocks = self.layout.decode(observations)
        nodes, actions = self._nodes.find(clocks), np.zeros((len(rows), 2), np.float32)
        busy, x, y = nodes >= 0, self._x, self._y
        if busy.any():
            signals = dict(zip(self.layout.column_names, rows[busy].T, strict=False))
            at_x, at_y, nodes = x.locate(signals), y.locate(signals), nodes[busy]
            along_x = _read(self._actions.along_x, nodes, at_x + at_y, x.shape + y.shape, x.reach)
            at_x[-1] = at_x[-1] + x.padding + along_x * x.reach
            along_y = _read(
                self._actions.along_y, nodes, at_y + at_x, y.shape + x.aim_shape, y.reach
            )
            actions[busy] = np.column_stack([along_x, along_y])
        return actions


def _read(
    table: np.ndarray,
    nodes: np.ndarray,
    place: Sequence[np.ndarray],
    shape: Sequence[int],
    reach: float,
) -> np.ndarray:
    indices, weights = map(np.array, zip(*corners(place, shape), strict=True))
    actions = table.take(nodes * math.prod(shape) + indices) / FULL_ACTION
    nearest = np.take_along_axis(actions, weights.argmax(axis=0)[None], axis=0)
    weights *= np.abs(actions - nearest) * reach <= _SAME_PLAN_WITHIN
    return (weights * actions).sum(axis=0) / weights.sum(axis=0)
