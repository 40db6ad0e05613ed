"""Lower bounds on the cost of tasks whose optimum is not known.

Each lets the robot know an episode's luck in advance, ignore what it must avoid, and give up the
dearest episodes that the threshold allows. That can only make the task cheaper. The mean over
episodes is sampled, and three standard errors are taken off.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from stl_gym.envs.core.task import Task
from stl_gym.envs.worlds import zones
from stl_gym.envs.worlds.aircraft import Drone

_STANDARD_ERRORS = 3
_ASCENT_STEPS = 60


def lower_bound(task: Task) -> float | None:
    """None unless the task is one of the registered ones below, unchanged."""
    if task.name not in _LEAST_COSTS or task != Task.load(task.name):
        return None
    costs = np.sort(_LEAST_COSTS[task.name](np.random.default_rng(0)))
    # For any price, the mean of min(cost, price) less price * the allowed failures is a bound.
    threshold = task.constraints[0]["threshold"]
    price = costs[int(threshold * len(costs))]
    capped = np.minimum(costs, price)
    error = capped.std() / np.sqrt(len(costs))
    return float(capped.mean() - price * (1 - threshold) - _STANDARD_ERRORS * error)


def _drone_costs(rng: np.random.Generator, episodes: int = 500) -> np.ndarray:
    """The least effort to be in `a` at some time, and in `b` at both ends of some stay.

    Places are linear in the actions, so for given times this is a convex problem, and every value
    of its dual is a bound.
    """
    drone, regions = Drone(), Task.load("STLDrone-Deliver-v0").regions
    centres, radii = (np.array([regions[n][key] for n in "abb"]) for key in ("centre", "radius"))
    # [time, step]: how far a step's change of velocity has carried the drone by then.
    carry = drone.time_step * np.maximum(np.arange(41)[:, None] - np.arange(40), 0)
    gusts = drone.noise * rng.standard_normal((40, episodes, 3))
    drift = drone.first_states(rng, episodes)[:, :3] + np.tensordot(carry, gusts, 1)
    least = np.full(episodes, np.inf)
    for in_a, in_b in itertools.product(range(20, 0, -1), range(37, 24, -1)):
        times = [in_a, in_b, in_b + 3]
        reach = drone.time_step * drone.acceleration * carry[times]
        gram, offsets = reach @ reach.T, centres[:, None] - drift[times]
        # One place alone gives a quick bound, which rules out most pairs of times.
        gaps = np.maximum(np.linalg.norm(offsets, axis=2) - radii[:, None], 0)
        hopeful = (gaps**2 / gram.diagonal()[:, None]).max(axis=0) < least
        found = _dual_value(gram, offsets[:, hopeful], radii)
        least[hopeful] = np.minimum(least[hopeful], found)
    return least


def _dual_value(gram: np.ndarray, offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Maximises 2 m.offsets - 2 radii.|m| - m.gram.m, one multiplier m[i] at a time."""
    multipliers = np.zeros_like(offsets)
    for _, i in itertools.product(range(_ASCENT_STEPS), range(len(radii))):
        multipliers[i] = 0
        left = offsets[i] - np.tensordot(gram[i], multipliers, 1)
        length = np.sqrt(np.einsum("ij,ij->i", left, left))[:, None]
        multipliers[i] = left * (1 - radii[i] / np.maximum(length, radii[i])) / gram[i, i]
    gain = (multipliers * (2 * offsets - np.tensordot(gram, multipliers, 1))).sum(axis=(0, 2))
    value: np.ndarray = gain - 2 * radii @ np.linalg.norm(multipliers, axis=2)
    return value


def _zones_costs(*orders: Sequence[str]) -> Callable[[np.random.Generator], np.ndarray]:
    """The effort of covering the gaps between the discs, in the best of these orders."""

    def costs(rng: np.random.Generator, episodes: int = 20_000, horizon: int = 1000) -> np.ndarray:
        robot = zones.Zones()
        states = robot.first_states(rng, episodes)
        centres, shortest = np.stack(robot.centres(states), axis=2), np.full(episodes, np.inf)
        for order in orders:
            firsts = [zones.COLOURS.index(colour) for colour in order]
            for discs in itertools.product(*((i, i + len(zones.COLOURS)) for i in firsts)):
                stops = np.concatenate([states[:, None, :2], centres[:, discs]], axis=1)
                length = np.linalg.norm(np.diff(stops, axis=1), axis=2).sum(axis=1)
                shortest = np.minimum(shortest, length - (2 * len(discs) - 1) * zones.RADIUS)
        # A path is at most the thrusts' sum times this, and an even thrust is the cheapest.
        return (shortest / (robot.top_speed * robot.time_step)) ** 2 / horizon

    return costs


_B, _G, _M, _Y = zones.COLOURS
_LEAST_COSTS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "STLDrone-Deliver-v0": _drone_costs,
    "STLZones-Avoid-v0": _zones_costs((_B, _G)),
    "STLZones-Branch-v0": _zones_costs((_M, _G, _Y), (_G, _M, _Y), (_G, _Y, _M)),
    "STLZones-Order-v0": _zones_costs((_G, _Y, _B), (_G, _B, _Y)),
}
