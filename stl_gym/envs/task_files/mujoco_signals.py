"""A task file's signals that are read from the MuJoCo simulator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stl_gym.envs.core.shapes import require_keys
from stl_gym.errors import InputError, choices

# For each kind of part: the model's count of them, and the array of their places.
_PARTS = {
    "body": ("nbody", "xpos"),
    "site": ("nsite", "site_xpos"),
    "geom": ("ngeom", "geom_xpos"),
    "joint": ("njnt", "qpos"),
}
_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class BodyReading:
    """One coordinate of a part's place in the world, all three, or a joint's position."""

    array: str
    index: int | tuple[int, int]

    def __call__(self, observation: Any, info: Any, env: Any) -> Any:
        return getattr(env.unwrapped.data, self.array)[self.index].copy()

    def to_stored(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> BodyReading:
        if stored["array"] not in [array for _, array in _PARTS.values()]:
            raise InputError(f"A signal cannot read {stored['array']!r} of the simulator.")
        return cls(**stored)


def signal_sources(signals: Mapping[str, Any] | None, env: Any) -> dict[str, Any] | None:
    """`[signals]` as `STLWrapper` takes them."""
    if signals is None:
        return None
    return {
        name: _reading(f"signals.{name}", source, env) if isinstance(source, Mapping) else source
        for name, source in signals.items()
    }


def world_axes(signals: Mapping[str, Any] | None) -> dict[str, str]:
    """For pictures: the axis along which each signal lies, if it is or is called a coordinate."""
    axes = {
        name: source.get("axis") if isinstance(source, Mapping) else name
        for name, source in (signals or {}).items()
    }
    return {name: axis for name, axis in axes.items() if axis in _AXES}


def _reading(what: str, table: Mapping[str, Any], env: Any) -> BodyReading:
    require_keys(what, table, [*_PARTS, "axis"])
    kinds = [kind for kind in _PARTS if kind in table]
    if len(kinds) != 1:
        raise InputError(f"{what} must name one body, site, geom or joint.")
    (kind,), model = kinds, getattr(env.unwrapped, "model", None)
    count, array = _PARTS[kind]
    if not hasattr(model, count):
        raise InputError(f"{what} reads a {kind}, which only a MuJoCo environment has.")
    names = [getattr(model, kind)(i).name for i in range(getattr(model, count))]
    if not table[kind] or table[kind] not in names:
        known = choices(str(table[kind]), [name for name in names if name])
        raise InputError(f"{what}: the model has no {kind} {table[kind]!r}. {known}")
    number = names.index(table[kind])
    if kind == "joint":
        joint = env.unwrapped.data.joint(number)
        if "axis" in table or len(joint.qpos) != 1:
            raise InputError(f"{what}: a joint must be a hinge or a slide, and takes no axis.")
        return BodyReading(array, int(model.jnt_qposadr[number]))  # type: ignore[union-attr]
    if "axis" not in table:
        return BodyReading(array, number)
    if table["axis"] not in _AXES:
        raise InputError(f'{what}.axis must be "x", "y" or "z", got {table["axis"]!r}.')
    return BodyReading(array, (number, _AXES.index(table["axis"])))
