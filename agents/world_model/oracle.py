"""Best responses by a model-based policy gradient.

Each cycle gathers real episodes, fits the model to all so far, and improves the actor in it. Short
cycles keep the actor where the model has been checked. No claim rests on the model: the loop
judges each response on real episodes.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym import limits
from stl_gym.agents import pricing
from stl_gym.agents.oracle import BaseOracle
from stl_gym.agents.threads import one_thread
from stl_gym.agents.world_model import evidence
from stl_gym.agents.world_model.actor import Actor, Update
from stl_gym.agents.world_model.dynamics import Dynamics
from stl_gym.agents.world_model.episodes import Episodes, gather
from stl_gym.agents.world_model.route_search import better_route
from stl_gym.agents.world_model.world import World
from stl_gym.errors import BudgetError, InputError
from stl_gym.policies import Policy
from stl_gym.sampling.simulator import Simulator

_LEARNING_SHARE = 0.65  # Of the oracle's steps. The rest goes to weighing the responses.
_ROUNDS_SHARE = 0.6
_LEAST_EPISODES, _AMPLE_EPISODES, _AMPLE_STEPS = 8, 24, 4000  # In a cycle.
_MOST_AT_ONCE = 1000
_TEST_NOISE = 0.4
_RECENT_CYCLES = 2
_LEAST_NOISE = 0.03  # Of the largest in its cycle.
_AIM = 0.8  # Of a formula's allowed failures.
_WORTHWHILE = 1.05  # Times its cost. Below 1, giving up would be better than trying.
_PRICE_STEP, _PRICE_RANGE = 0.03, (1e-6, 100.0)  # The range is in costs of a random episode.
_SEARCHES = (0.0, 0.15, 0.3)  # The shares of the schedule at which other routes are sought.
# Shorter episodes are cheaper to imagine, and get more updates, within these factors.
_USUAL_HORIZON, _EFFORTS, _MOST_IMAGINED_STEPS = 40, (0.6, 2.5), 4500
_BRIEF_HORIZON = 32  # Below it they grow once more, up to twice: each teaches little.
_GOING_ON_FROM = 0.6  # The share of the schedule at which a later call of `learn` starts.


@dataclass(frozen=True)
class WorldModelSettings:
    cycles: int = 16
    """For each call of `learn`, if the budget allows."""
    model_updates: int = 300
    actor_updates: int = 70
    """In a cycle."""
    learning_rate: float = 4e-3
    """The actor's and the model's, at first."""
    first_blur: float = 1.0
    last_blur: float = 0.08
    """The softness of the predicates' edges, in typical steps."""
    imagined_episodes: int = 32
    """For an update, at first. Rare failures matter later, so this grows."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(getattr(WorldModelSettings, name), int):
                limits.whole_number(name, value, 1)
            elif limits.finite_number(name, value) < 0 or (value == 0 and "blur" in name):
                raise InputError(f"{name} must be positive, got {value!r}.")


class WorldModelOracle(BaseOracle):
    """Its options are the fields of `WorldModelSettings`."""

    method = "world model"

    def __init__(self, **settings: Any) -> None:
        self.settings = WorldModelSettings(**settings)
        self._cycles: list[Episodes] = []
        self._parts: tuple[Actor, Dynamics] | None = None
        self._saved: list[Any] | None = None
        self._multipliers: np.ndarray | None = None
        self._cost_scale = 1.0
        self._giving_up: np.ndarray | None = None
        self._leads = self._has_met = False
        self._steps = self._rounds_left = 0
        self.progress = 0.0
        """The share of the schedule that is done."""

    def check(self, simulator: Simulator) -> None:
        if reason := objection(simulator):
            raise InputError(f"The world model cannot learn here: {reason}. Use oracle='ppo'.")

    def calibrate(self, cost_scale: float) -> None:
        self._cost_scale = cost_scale

    def schedule(self, steps: int, rounds: int) -> np.ndarray:
        self._steps, self._rounds_left = steps, max(round(_ROUNDS_SHARE * rounds), min(rounds, 3))
        self.progress = min(self.progress, _GOING_ON_FROM)
        return np.ones(rounds)

    def revise(self, multipliers: np.ndarray) -> np.ndarray:
        """The model tells the price of the thresholds far sooner than real rounds would."""
        self._leads = True
        if self._multipliers is not None:
            return self._multipliers
        if not self._cycles:
            return multipliers
        # At a high price the actor would lunge, beyond the model and into a dear habit.
        gentle = np.median(np.abs(np.nansum(self._cycles[0].costs[..., 0], axis=0)))
        return np.minimum(multipliers, gentle or multipliers)

    def review(self, response: Any, values: np.ndarray, within_limits: bool) -> None:
        if self._multipliers is None:
            self._giving_up = values
        self._has_met |= within_limits

    def has_settled(self) -> bool:
        return self.progress >= 1 and self._has_met

    def best_response(self, simulator: Simulator, multipliers: np.ndarray, steps: int) -> Policy:
        self.check(simulator)
        self._steps = self._steps or steps
        with one_thread():
            self._start(simulator)
            if multipliers.any():
                actor = self._learn(simulator, multipliers)
            else:  # An actor that has learned to rest would be a poor start for the mission.
                actor, world = Actor(simulator), self._world(simulator)
                actor.look_at(world.seen, world.wide)
                actor.improve(world, multipliers, self._updates(0.5, 1))
        self._rounds_left -= 1
        return actor.policy()

    def _start(self, simulator: Simulator) -> tuple[Actor, Dynamics]:
        """Explore at random and fit the first model, or take both from a saved run."""
        if self._parts is None:
            actor = Actor(simulator)
            if not self._saved:
                self._explore(simulator, actor, 2 * self._sizes(simulator)[1])
            count = simulator.mission.count if simulator.mission else 0
            priced = [0, *range(1 + count, 1 + len(simulator.cost_limits))]
            dynamics = Dynamics(self._cycles[0], simulator.layout.width, priced, simulator.rng)
            self._parts = actor, dynamics
            if self._saved:
                actor.restore(self._saved[0])
                dynamics.restore(self._saved[1])
            else:
                self._fit(simulator, 4)
        return self._parts

    def prediction_error(self, simulator: Simulator) -> float:
        """That of a first model on fresh episodes, as a share of how far the predicates moved."""
        assert simulator.mission is not None
        with one_thread():
            actor, dynamics = self._start(simulator)
            # Long missions must pass a stricter test, which needs a surer estimate.
            usual = self._sizes(simulator)[1]
            count = max(usual // 4, _LEAST_EPISODES, min(simulator.longest // 6, 2 * usual))
            noises = np.full(count, _TEST_NOISE)
            fresh = gather(simulator, actor.policy(), noises)
        self._cycles[0] = Episodes.joined([self._cycles[0], fresh])
        return evidence.prediction_error(simulator.mission, dynamics, fresh) if fresh.number else 1

    @property
    def random_length(self) -> float:
        """The mean length of the first episodes, which were random."""
        return float(self._cycles[0].taken.sum() / self._cycles[0].number)

    def _sizes(self, simulator: Simulator) -> tuple[int, int]:
        """The number of cycles, and the episodes in each."""
        episodes = _LEARNING_SHARE * self._steps / simulator.longest
        least = max(_LEAST_EPISODES, simulator.wave_steps // simulator.longest)
        most = max(_AMPLE_EPISODES, _AMPLE_STEPS // simulator.longest, least)
        cycles = int(np.clip(episodes // least - 2, 1, self.settings.cycles))
        return cycles, int(np.clip(episodes // (cycles + 2), 1, most))

    def _learn(self, simulator: Simulator, multipliers: np.ndarray) -> Actor:
        actor, dynamics = self._start(simulator)
        cycles, episodes = self._sizes(simulator)
        reprice = functools.partial(self._reprice, simulator) if self._leads else None
        for _ in range(max(round((1 - self.progress) * cycles / max(self._rounds_left, 1)), 1)):
            begin, self.progress = self.progress, min(self.progress + 1.001 / cycles, 1)
            if self._multipliers is not None:
                self._explore(simulator, actor, episodes)
                self._fit(simulator, 1)
            world = self._world(simulator)
            actor.look_at(world.seen, world.wide)
            updates = list(self._updates(begin, self.progress))
            if any(begin <= share < self.progress for share in _SEARCHES):
                actor, multipliers = self._challenged(actor, simulator, world, multipliers, updates)
                self._parts = actor, dynamics
            multipliers = self._multipliers = actor.improve(world, multipliers, updates, reprice)
        return actor

    def _world(self, simulator: Simulator) -> World:
        recent = Episodes.joined(self._cycles[-_RECENT_CYCLES:])
        dynamics = self._start(simulator)[1]
        return World(simulator.mission, dynamics, recent, self._cycles[0], self.progress)

    def _challenged(
        self,
        actor: Actor,
        simulator: Simulator,
        world: World,
        multipliers: np.ndarray,
        updates: list[Update],
    ) -> tuple[Actor, np.ndarray]:
        """The actor, or a new one on a clearly better route, if a search finds one."""
        rate = self.settings.learning_rate
        route = better_route(
            world,
            actor.policy(),
            multipliers,
            simulator.cost_limits,
            updates[-1][1],
            rate,
            simulator.rng,
        )
        if route is None:
            return actor, multipliers
        if self._leads:
            multipliers = route.multipliers
        rival = Actor(simulator)
        rival.look_at(route.seen, world.wide)
        rival.imitate(route.actions, rate)
        for one in (actor, rival):
            one.improve(world, multipliers, updates)
        return rival if rival.loss < actor.loss else actor, multipliers

    def _explore(self, simulator: Simulator, actor: Actor, count: int) -> None:
        """Noise of many sizes. The largest shrinks to the size of the actions themselves."""
        largest = 1.0
        if self._cycles:
            last = self._cycles[-1]
            inner, clocks = last.states[:-1][last.taken], np.nonzero(last.taken)[0][:, None]
            own = actor.policy().scaled_actions(inner[:, : simulator.layout.width], clocks)
            largest = float(
                np.clip(np.sqrt(np.mean(own**2)) * 3 ** (1 - 2 * self.progress), 0.02, 1)
            )
        waves: list[Episodes] = []
        steps, length = count * simulator.longest, float(simulator.longest)
        # Episodes that end early leave steps for more of them.
        while (wanted := int(steps / length)) > count // 4:
            noises = largest * _LEAST_NOISE ** simulator.rng.random(min(wanted, _MOST_AT_ONCE))
            if not (wave := gather(simulator, actor.policy(), noises)).number:
                break
            waves.append(wave)
            steps, length = steps - int(wave.taken.sum()), wave.taken.sum() / wave.number
        if waves:
            self._cycles.append(Episodes.joined(waves))
        elif not self._cycles:
            raise BudgetError("The step budget lets no episode end.")

    def _fit(self, simulator: Simulator, effort: int) -> None:
        recent = sum(one.number for one in self._cycles[-_RECENT_CYCLES:])
        rate = self.settings.learning_rate * 0.2**self.progress
        updates = effort * self.settings.model_updates
        self._start(simulator)[1].fit(
            Episodes.joined(self._cycles), recent, updates, rate, simulator.rng
        )

    def _updates(self, begin: float, end: float) -> Iterator[Update]:
        """The first cycles make few, since the model is then checked only near the start."""
        own, horizon = self.settings, len(self._cycles[0].actions)
        count = own.actor_updates * min(0.15 + 2.5 * begin, 1)
        count *= np.clip(_USUAL_HORIZON / horizon, *_EFFORTS)
        count *= np.clip(_BRIEF_HORIZON / horizon, 1, 2)
        most = max(_MOST_IMAGINED_STEPS // horizon, own.imagined_episodes)
        for share in np.linspace(begin, end, int(count) + 1).tolist():
            blur = own.first_blur * (own.last_blur / own.first_blur) ** min(share / 0.7, 1)
            rate = own.learning_rate * 0.02 ** (share**2)
            yield rate, blur, min(int(own.imagined_episodes * 8**share), most)

    def _reprice(self, simulator: Simulator, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A step of dual ascent on imagined costs."""
        allowed, found = simulator.cost_limits, values[1:]
        excess = 5 * (found - allowed) / (np.abs(found) + np.abs(allowed) + 1e-12)
        if count := simulator.mission.count if simulator.mission else 0:
            excess[:count] = np.log((found[:count] + 0.005) / (_AIM * allowed[:count] + 0.005))
        before, prices = prices, prices * np.exp(_PRICE_STEP * excess.clip(-1, 0.3))
        if count and self._giving_up is not None:
            least = pricing.worthwhile(prices, np.array([self._giving_up, values]), _WORTHWHILE)
            prices = np.minimum(least, before * np.exp(0.3 * _PRICE_STEP))
        return np.asarray(prices.clip(*np.multiply(_PRICE_RANGE, self._cost_scale)))

    def state(self) -> dict[str, Any]:
        return {
            "cycles": [list(one) for one in self._cycles],
            "parts": [part.state() for part in self._parts] if self._parts else self._saved,
            "prices": [self._multipliers, self._cost_scale, self._giving_up],
            "progress": [self._steps, self._rounds_left, self.progress, self._has_met],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._cycles, self._saved = [Episodes(*one) for one in state["cycles"]], state["parts"]
        self._multipliers, self._cost_scale, self._giving_up = state["prices"]
        self._steps, self._rounds_left, self.progress, self._has_met = state["progress"]


def objection(simulator: Simulator) -> str | None:
    """Why a gradient through a model cannot work with these spaces, if it cannot."""
    actions, inner = simulator.action_space, simulator.layout.inner
    if not (isinstance(actions, spaces.Box) and actions.is_bounded() and actions.dtype.kind == "f"):
        return f"it needs real actions within bounds, and these are {actions}"
    if inner.sizes.all() or any(len(leaf.space.shape or ()) > 2 for leaf in inner.leaves):
        return "it needs observations that are real numbers, and no images"
    if simulator.horizon is None:
        return "it needs to know how long an episode can be"
    return None
