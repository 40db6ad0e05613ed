"""Task files: a grid, a plane, a robot or a Gymnasium environment, with a mission, in TOML."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym import limits, tasks
from stl_gym.envs.core.regions import Region, read_region
from stl_gym.envs.core.shapes import Box, Disc, positive, read_shape
from stl_gym.envs.core.task_options import unsafe_option
from stl_gym.errors import InputError, choices
from stl_gym.logic.mission import Mission, Thresholds
from stl_gym.logic.parser import is_name
from stl_gym.logic.spec_files import spec_definitions
from stl_gym.support.text_files import detect_encoding

FORMAT_VERSION = 3
# A task is written in the lowest version that can say it, so records keyed by it keep their keys.
_VERSION_2_KEYS = ("plane", "regions", "dt")
_VERSION_3_KEYS = ("robot", "cost", "budgets")
# For the same reason, a task that has been regraded is written with the grade it was released with.
_RELEASED_GRADES = {"STLGrid-Maze-v0": "hard", "STLGrid-Minefield-v0": "unsolved"}
# The key that describes each kind of world, and the keys that go with some worlds only.
_WORLDS = {
    "map": ("move_probability", "regions"),
    "plane": ("regions",),
    "robot": ("regions",),
    "environment": ("options", "signals", "rescale_actions", "regions", "cost"),
}
_ROBOT_SIGNALS = ("x", "y", "vx", "vy", "heading")
_KINDS: dict[str, tuple[Any, str]] = {
    "version": (int, "a whole number"),
    "description": (str, "text"),
    "grade": (str, "text"),
    "map": (str, "text"),
    "move_probability": (int | float, "a number"),
    "plane": (dict, "a table"),
    "robot": (dict, "a table"),
    "cost": (str, "text"),
    "regions": (dict, "a table"),
    "environment": (str, "text"),
    "options": (dict, "a table"),
    "signals": (dict, "a table"),
    "rescale_actions": (bool, "true or false"),
    "horizon": (int | float, "a whole number"),
    "dt": (int | float, "a number"),
    "early_end": (str, "text"),
    "definitions": (dict, "a table"),
    "spec": (str, "the name of a file"),
    "params": (dict, "a table"),
    "constraints": (list, "a list of [[constraints]] tables"),
    "budgets": (list, "a list of [[budgets]] tables"),
}


@dataclass(frozen=True)
class Task:
    """The content of a task file. `name` is the file's, for messages."""

    name: str
    constraints: list[dict[str, Any]]
    description: str = ""
    grade: str = field(default="", compare=False)
    map: str | None = None
    move_probability: float = 0.93
    environment: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    signals: dict[str, Any] | None = None
    rescale_actions: bool = False
    horizon: int | None = None
    early_end: str = "hold"
    definitions: dict[str, str] = field(default_factory=dict)
    plane: dict[str, Any] | None = None
    regions: dict[str, Any] = field(default_factory=dict)
    dt: float | None = None
    robot: dict[str, Any] | None = None
    cost: str | None = None
    """Either "effort", or None for minus the environment's own reward."""
    budgets: Sequence[dict[str, Any]] = dataclasses.field(default_factory=list)

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Task, trust: bool = False) -> Task:
        """The task of a registered id or of a file. With `trust`, any options are passed on."""
        if isinstance(source, Task):
            return source
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"task must be the path of a task file, got {source!r}.")
        name = os.fspath(source)
        path = tasks.FOLDER / f"{name}.toml" if name in tasks.task_ids() else Path(name)
        with naming(name):
            task = cls.from_dict(name, _with_spec_read(_read_toml(path), path.parent))
            if not trust and (reason := task.unsafe_option()):
                raise InputError(
                    f"{reason}. If you trust the file, pass task=Task.load(path, trust=True), "
                    "with Task from stl_gym.envs.core.task."
                )
        return task

    @classmethod
    def from_dict(cls, name: str, data: Mapping[str, Any]) -> Task:
        _check(data)
        if "spec" in data:  # Stored tasks come this way, and must not open files.
            raise InputError("spec goes only with a task file. Give the definitions themselves.")
        return cls(name, **{key: value for key, value in data.items() if key != "version"})

    def to_dict(self) -> dict[str, Any]:
        unused = {"name", *_foreign_keys(self.world)}
        unused |= {key for key in (*_VERSION_2_KEYS, *_VERSION_3_KEYS) if not getattr(self, key)}
        fields = dataclasses.asdict(self).items()
        kept = {key: value for key, value in fields if value is not None and key not in unused}
        kept["grade"] = _RELEASED_GRADES.get(self.name, self.grade)
        return {"version": _lowest_version(kept), **kept}

    def unsafe_option(self) -> str | None:
        """Why making the environment might run or import what the task's author chose."""
        return self.environment and unsafe_option(self.environment, self.options)

    @property
    def world(self) -> str:
        """Where the task takes place: "map", "plane", "robot" or "environment"."""
        return next((key for key in _WORLDS if getattr(self, key) is not None), "environment")

    @property
    def budget_limits(self) -> dict[str, float]:
        return {budget["signal"]: budget["limit"] for budget in self.budgets}

    def missing_extra(self) -> str | None:
        """The extra of this package that the environment needs, if it is not installed."""
        spec = gym.registry.get(self.environment or "")
        uses_mujoco = spec and str(spec.entry_point).startswith("gymnasium.envs.mujoco")
        return "mujoco" if uses_mujoco and not all(map(find_spec, ("mujoco", "imageio"))) else None

    def shapes(self) -> dict[str, Box | Disc]:
        """The regions of a plane."""
        regions = self.regions if self.plane is not None else {}
        return {name: read_shape(f"regions.{name}", table) for name, table in regions.items()}

    def signal_regions(self) -> dict[str, Region]:
        """The regions of a robot or an environment."""
        regions = self.regions if self.world in ("robot", "environment") else {}
        return {name: read_region(f"regions.{name}", table) for name, table in regions.items()}

    def all_definitions(self) -> dict[str, str]:
        """The definitions, with each region but those of a map as comparisons on the signals."""
        regions = {name: shape.condition() for name, shape in self.shapes().items()}
        taken = _ROBOT_SIGNALS if self.world == "plane" else self.signals or ()
        regions |= {name: region.condition() for name, region in self.signal_regions().items()}
        for name in regions:
            if not is_name(name) or name in taken:
                raise InputError(
                    f"{name!r} cannot name a region: use one word that is no keyword or signal."
                )
            if name in self.definitions:
                raise InputError(f"{name!r} is both a region and a definition.")
        return regions | self.definitions

    def overridden(self, threshold: Thresholds | None, horizon: int | None) -> Task:
        """The task with other thresholds (one for all constraints, or one for each) or horizon."""
        constraints = self.constraints
        if threshold is not None:
            given: Any = threshold if np.ndim(threshold) else [threshold] * len(constraints)
            if len(given) != len(constraints):
                raise InputError(
                    f"{self.name} has {len(constraints)} constraint(s), but {len(given)} "
                    "thresholds were given."
                )
            constraints = [
                {**constraint, "threshold": limits.probability("threshold", value)}
                for constraint, value in zip(constraints, given, strict=True)
            ]
        horizon = self.horizon if horizon is None else limits.whole_number("horizon", horizon, 1)
        return dataclasses.replace(self, constraints=constraints, horizon=horizon)

    def mission(self, env_dt: float | None = None, time_limit: int | None = None) -> Mission:
        """The arguments are the world's own seconds for a step, and its longest episode."""
        formulas = [constraint["formula"] for constraint in self.constraints]
        thresholds = [constraint["threshold"] for constraint in self.constraints]
        arguments = formulas, thresholds, self.horizon, self.all_definitions(), self.early_end
        return Mission(
            *arguments, dt=self.dt, env_dt=env_dt, time_limit=time_limit, budgets=self.budget_limits
        )


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a task's name at the head of the errors that its content causes."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def _with_spec_read(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The content with a specification file's formulas as definitions, so that it stands alone."""
    _check(data)
    if "spec" not in data:
        return data
    named, own = (
        spec_definitions(folder / data["spec"], data.get("params")),
        data.get("definitions", {}),
    )
    for name in sorted(named.keys() & own.keys()):
        raise InputError(f"{name!r} is defined both in {data['spec']} and in [definitions].")
    rest = {key: value for key, value in data.items() if key not in ("spec", "params")}
    return rest | {"definitions": named | own}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.TASK_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the task file: {error.strerror}.") from None
    limits.enforce("TASK_FILE_BYTES", len(raw), "the file's size in bytes")
    text = raw.decode(detect_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    try:
        data = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}.") from None
    # A legacy code page cannot be told from another, which matters only outside of prose.
    if "\ufffd" in repr({key: value for key, value in data.items() if key != "description"}):
        raise InputError("A key or a value is not valid UTF-8. Save the file as UTF-8.")
    return data


def _lowest_version(data: Mapping[str, Any]) -> int:
    if (
        data.keys() & _VERSION_3_KEYS
        or data.keys() >= {"environment", "regions"}
        or data.get("plane", {}).keys() & {"beacons", "noise_sensors"}
        or any(isinstance(source, dict) for source in data.get("signals", {}).values())
    ):
        return 3
    return 2 if data.keys() & _VERSION_2_KEYS else 1


def _foreign_keys(world: str) -> set[str]:
    """The keys that only other worlds take."""
    return {key for keys in _WORLDS.values() for key in keys} - set(_WORLDS[world])


def _check(data: Mapping[str, Any]) -> None:
    version = data.get("version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"This task has format version {version}. Upgrade STL-Gym to read it.")
    for key, value in data.items():
        if key not in _KINDS:
            raise InputError(f"Unknown key {key!r}. {choices(key, _KINDS)}")
        if not isinstance(value, _KINDS[key][0]):
            raise InputError(f"{key} must be {_KINDS[key][1]}, got {value!r}.")
    worlds = [key for key in _WORLDS if key in data]
    if len(worlds) != 1:
        raise InputError(
            "A task needs either a map, a [plane], a [robot] or an environment, and only one."
        )
    for key in sorted(_foreign_keys(worlds[0]) & data.keys()):
        article = "an" if "environment" in data else "a"
        raise InputError(f"{key} does not go with {article} {worlds[0]}.")
    for table in ("plane", "robot", "regions"):
        for key in sorted(data.get(table, {}).keys() & {"horizon", "dt", "early_end"}):
            raise InputError(f"[{table}] has the key {key!r}. Move {key} above the first table.")
    if "params" in data and "spec" not in data:
        raise InputError("params needs a spec. Without one, name numbers in [definitions].")
    for key, value in data.get("params", {}).items():
        limits.finite_number(f"params.{key}", value)
    if data.get("cost", "effort") != "effort":
        raise InputError(f'cost must be "effort", or be left out; got {data["cost"]!r}.')
    positive("dt", data.get("dt", 1))
    if ":" in data.get("environment", ""):
        raise InputError("environment must be a registered id: a task file cannot import a module.")
    limits.probability("move_probability", data.get("move_probability", 1))
    if not data.get("constraints"):
        raise InputError("A task needs at least one [[constraints]] table.")
    for number, constraint in enumerate(data["constraints"], 1):
        _check_table(f"Constraint {number}", constraint, ("formula", "threshold"))
        limits.probability(f"The threshold of constraint {number}", constraint["threshold"])
    signals = []
    for number, budget in enumerate(data.get("budgets", ()), 1):
        _check_table(f"Budget {number}", budget, ("signal", "limit"))
        limits.finite_number(f"The limit of budget {number}", budget["limit"])
        if not isinstance(budget["signal"], str) or budget["signal"] in signals:
            raise InputError(
                f"Budget {number} must name a signal that has no budget yet, "
                f"got {budget['signal']!r}."
            )
        signals.append(budget["signal"])


def _check_table(what: str, table: Any, expected: tuple[str, ...]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{what} must be a table, got {table!r}.")
    for key in sorted(table.keys() - set(expected)):
        hint = f"Move {key} above the first table." if key in _KINDS else choices(key, expected)
        raise InputError(f"{what} has the unknown key {key!r}. {hint}")
    for key in sorted(set(expected) - table.keys()):
        raise InputError(f"{what} has no {key}.")
