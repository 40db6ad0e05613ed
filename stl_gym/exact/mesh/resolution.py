"""Which two meshes a mission gets, and what their difference says about the error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.envs.worlds.plane import Plane, Unicycle
from stl_gym.errors import NoModelError
from stl_gym.exact.mesh.axis import Axis, step_scale
from stl_gym.exact.mesh.product import MeshProduct
from stl_gym.logic.mission import Mission

# The fine and the coarse spacing, in deviations of a step's noise, and the most work for which
# the pair is taken. The budgets keep a solution to seconds wherever a coarser pair would do.
_PAIRS = (
    (1 / 3, 2 / 3, 10e6),
    (1 / 2, 1, 10e6),
    (2 / 3, 4 / 3, 35e6),
    (1, 4 / 3, math.inf),
    (4 / 3, 2, math.inf),
)
_SECOND_ORDER_UP_TO = 1.4  # In deviations. Beyond it, a mesh distorts the tails of the noise.
_SAFETY = 2.0  # On Richardson's estimate, since two meshes cannot confirm the order.
_ADVICE = "Shorten the windows of nested operators, or use fewer and longer steps."


class Resolution(NamedTuple):
    fine: float
    coarse: float
    error_factor: float
    """The fine mesh's error, for each unit by which the two optima differ."""
    coarseness: float
    """The square of the fine spacing, in deviations."""

    def least_error(self, violations: np.ndarray, multipliers: np.ndarray) -> float:
        """Two meshes can agree by luck, as their errors depend on where the regions' edges fall.

        The trapezoid rule misses a Gaussian tail beyond z by z * density(z) * coarseness / 12.
        That product is at most 0.242, and about 2 v log(1 / v) for a small tail v.
        """
        tails = violations.clip(1e-12, 0.5)
        slopes = np.minimum(0.242, -2 * tails * np.log(tails))
        return float(multipliers @ slopes * self.coarseness / 12)


def choose_resolution(plane: Plane, mission: Mission) -> Resolution:
    """Raises `NoModelError` or `LimitError` if no mesh will do."""
    if isinstance(plane, Unicycle):
        raise NoModelError(
            "A unicycle has no reference optimum: its heading couples the axes, and a mesh "
            "over all three is too large."
        )
    if plane.fence:
        raise NoModelError("A plane with a fence has no bounds, so no mesh covers it.")
    if mission.budgets:
        raise NoModelError(
            "A mission in the plane with a budget has no reference optimum: the mesh lets the "
            "robot rest once its formulas are decided. It can still be learned."
        )
    if mission.monitor.looks_back:
        raise NoModelError("A mesh cannot hold the earlier values that a formula reads.")
    deviation, reach = plane.noise * step_scale(plane), plane.gains[0] * step_scale(plane)
    # Very little noise is not resolved, and much noise must not blur the room or the actions.
    unit = max(deviation, math.sqrt(plane.size[0] * plane.size[1]) / 100)
    unit = min(unit, min(plane.size) / 20, reach / 2)
    coarsest = unit * _PAIRS[-1][0]
    limits.enforce("LAYER_ENTRIES", _layer(plane, coarsest), "one step of the mesh", _ADVICE)
    limits.enforce("MESH_WORK", _work(plane, coarsest, mission.horizon), "the mesh", _ADVICE)
    nodes = len(MeshProduct(plane, mission, coarsest).nodes)
    limits.enforce("MESH_WORK", _work(plane, coarsest, nodes), "the mesh", _ADVICE)
    fine, coarse = next(
        (unit * fine, unit * coarse)
        for fine, coarse, budget in _PAIRS
        if _work(plane, unit * fine, nodes) <= min(budget, limits.MESH_WORK)
        and _layer(plane, unit * fine) <= limits.LAYER_ENTRIES
    )
    order = 2 if coarse <= _SECOND_ORDER_UP_TO * deviation else 1
    factor = max(_SAFETY / ((coarse / fine) ** order - 1), 1)
    return Resolution(fine, coarse, factor, (fine / unit) ** 2)


def _layer(plane: Plane, spacing: float) -> int:
    """The entries of the largest table: that of both aims, or of one aim and its noise."""
    x, y = Axis(plane, 0, spacing), Axis(plane, 1, spacing)
    noise_width = 12 * plane.noise * step_scale(plane) / spacing
    return int(max(x.aims * y.aims, max(x.aim_shape[-1], y.aim_shape[-1]) * noise_width))


def _work(plane: Plane, spacing: float, nodes: int) -> int:
    """About proportional to the time of a sweep, which also grows with the choice of aims."""
    x, y = Axis(plane, 0, spacing), Axis(plane, 1, spacing)
    return int(nodes * x.aims * y.states * (1 + x.reach / 10))
