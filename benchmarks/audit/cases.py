"""One random case of the audit: a world, its wrappers, its mission, and how it is passed."""

from __future__ import annotations

import dataclasses
import inspect
import random
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import stl_gym

from . import worlds
from .wrappers import REPEATING, WRAPPERS

HORIZON, BUDGET = 3, 2.5
FORMULAS = {"reach": "F[0,3] x > 1.2", "avoid": "G[0,3] x < 2.2"}
_WAYS = {
    "object": 30,
    "factory": 20,
    "id": 6,
    "SyncVectorEnv": 16,
    "wrapped vector": 10,
    "STLVectorWrapper": 14,
    "AsyncVectorEnv": 1.5,
    "jobs": 0.7,
}
_COPIES = 4
_HAS_BUDGETS = "budgets" in inspect.signature(stl_gym.STLWrapper.__init__).parameters


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps what a mission around it is shown, for the count that does without the monitor."""

    def reset(self, **options: Any) -> Any:
        self.cells, self.pushes = [0.0], 0.0
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.cells.append(result[4].get("x", result[0]))
        self.pushes += result[4].get("push", 0.0)
        return result


def _wrapped(envs: Any) -> Any:
    return gym.wrappers.vector.ClipReward(envs, -9, 9)


@dataclass(frozen=True)
class Case:
    seed: int
    world: str
    actions: str
    discrete: bool
    luck: str
    constraint: str
    """A formula's name, "reach + budget", "cost" or "cost in a range"."""
    way: str
    mode: str
    claimant: str
    """"evaluate", or the oracle of `learn`."""
    reloaded: str
    """What is different in the environment into which a learned agent is loaded."""
    threshold: float
    grip: float
    inner: tuple[str, ...] = ()
    outer: tuple[str, ...] = ()

    @classmethod
    def drawn(cls, seed: int) -> Case:
        rng = random.Random(seed)
        world = rng.choices(["track", "lake", "windy lake"], [90, 5, 5])[0]
        actions = (
            rng.choice(["Discrete"] * 3 + list(worlds.ACTIONS)) if world == "track" else "Discrete"
        )
        constraints = [
            "reach",
            "reach",
            "avoid",
            "avoid",
            "reach + budget" if _HAS_BUDGETS else "reach",
        ]
        if "masked" not in actions:
            constraints += [rng.choice(["cost", "cost in a range"])]
        constraint = rng.choice(constraints if world == "track" else constraints[:4])
        way = rng.choices(list(_WAYS), list(_WAYS.values()))[0]
        way = "wrapped vector" if way == "STLVectorWrapper" and "cost" in constraint else way
        claimant = rng.choices(
            ["evaluate", "guess", "q"],
            [75 * (way != "jobs"), 18, 10 * ("Multi" not in actions and "Discrete" in actions)],
        )[0]
        case = cls(
            seed,
            world,
            actions,
            rng.random() < 0.4,
            rng.choice(worlds.LUCK) if world == "track" else worlds.LUCK[0],
            constraint,
            way,
            rng.choice(list(AutoresetMode)).value,
            claimant,
            "nothing"
            if claimant == "evaluate"
            else rng.choices(["nothing", "threshold", "grip"], [6, 1, 1])[0],
            rng.choice([0.2, 0.4, 0.6]),
            rng.choice([0.5, 0.65, 0.8]),
        )
        names = [name for name in WRAPPERS if "masked" not in actions or name not in REPEATING]
        for side in ("inner", "outer"):
            # A lake's signal is its observation, and a vector's mission has no single wrappers.
            if (side, world == "track") != ("inner", False) and (side, way) != (
                "outer",
                "STLVectorWrapper",
            ):
                for name in rng.sample(names, rng.randrange(4)):
                    stack: Any = {side: (*getattr(case, side), name)}
                    wider = dataclasses.replace(case, **stack)
                    case = wider if wider.fits_together() else case
        return case

    def fits_together(self) -> bool:
        """Whether Gymnasium itself can step this stack. Our own refusals are for the audit."""
        try:
            with warnings.catch_warnings(action="ignore"):
                env = self.single()
            env.reset(seed=0)
            env.action_space.seed(0)
            for _ in range(1 if "masked" in self.actions else HORIZON):
                seen, _, terminated, truncated, _ = env.step(env.action_space.sample())
                if terminated or truncated:
                    break
            gym.vector.utils.create_empty_array(env.observation_space)
            return bool(env.observation_space.contains(seen))
        except stl_gym.InputError:
            return True
        except Exception:
            return False

    def bare(self) -> Any:
        """The world in its inner wrappers."""
        env: Any
        if self.world == "track":
            kind = worlds.MaskedTrack if "masked" in self.actions else worlds.Track
            kind = worlds.CostlyTrack if "cost" in self.constraint else kind
            env = kind(self.actions, self.discrete, self.grip, self.luck, self.seed)
        else:
            env = worlds.lake(windy=self.world == "windy lake")
        for name in self.inner:
            env = WRAPPERS[name](env)
        return env

    def mission(self, wrapper: Any, env: Any) -> Any:
        name, _, budget = self.constraint.partition(" + ")
        signals = {"x": "x" if self.world == "track" else 0} | ({"push": "push"} if budget else {})
        more = {"budgets": {"push": BUDGET}} if budget else {}
        return wrapper(env, FORMULAS[name], self.threshold, signals, early_end="fail", **more)

    def single(self, recorded: bool = False) -> Any:
        env = Recorder(self.bare()) if recorded else self.bare()
        if "cost" not in self.constraint:
            env = self.mission(stl_gym.STLWrapper, env)
        for name in self.outer:
            env = WRAPPERS[name](env)
        return env

    def passed(self) -> Any:
        """What the library is given."""
        mode = AutoresetMode(self.mode)
        if self.way == "object":
            return self.single()
        if self.way in ("factory", "jobs"):
            return self.single
        if self.way == "id":
            gym.registry.pop("Audit-v0", None)
            build: Any = self.single
            gym.register("Audit-v0", build, disable_env_checker=True, order_enforce=False)
            return "Audit-v0"
        if self.way == "AsyncVectorEnv":
            return AsyncVectorEnv([self.single] * 2, autoreset_mode=mode)
        if self.way == "STLVectorWrapper":
            envs = SyncVectorEnv([self.bare] * _COPIES, autoreset_mode=mode)
            return self.mission(stl_gym.STLVectorWrapper, envs)
        envs = SyncVectorEnv([self.single] * _COPIES, autoreset_mode=mode)
        return envs if self.way == "SyncVectorEnv" else _wrapped(envs)

    def around(self, env: Any) -> Any:
        """A single environment with the vector's wrapper that the case has, if it has one."""
        return _wrapped(SyncVectorEnv([lambda: env])) if self.way == "wrapped vector" else env

    def deployed(self) -> Case:
        """The case in which the claim is put to use."""
        changes: Any = {"threshold": {"threshold": 0.9}, "grip": {"grip": 0.2}}
        return dataclasses.replace(self, **changes.get(self.reloaded, {}))

    def groups(self) -> list[str]:
        fields = "world", "actions", "luck", "constraint", "way", "claimant", "reloaded"
        found = [f"{field}: {getattr(self, field)}" for field in fields]
        return found + [
            f"{side}: {name}" for side in ("inner", "outer") for name in getattr(self, side)
        ]
