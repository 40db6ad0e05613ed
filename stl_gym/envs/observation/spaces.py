"""Gymnasium spaces as rows of numbers, and as JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.texts import Texts
from stl_gym.errors import InputError

Path = tuple[Any, ...]


class Leaf(NamedTuple):
    """One array of an observation: where it is found, and which columns it fills."""

    path: Path
    space: spaces.Space[Any]
    columns: slice
    start: Any

    @property
    def name(self) -> str:
        return "_".join(map(str, self.path)) or "observation"

    def read(self, value: Any, dtype: Any) -> np.ndarray:
        """A new array of this part of an element or a batch. Discrete entries count from 0."""
        found = pick(value, self.path)
        array = np.array(self.space.numbers(found) if type(self.space) is Texts else found, dtype)
        if self.start.any():
            array -= self.start.reshape(self.space.shape)
        return array


def _walk(space: spaces.Space[Any], path: Path = ()) -> Iterator[tuple[Path, spaces.Space[Any]]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from _walk(part, (*path, key))
    elif isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    ):
        yield path, space
    else:
        raise InputError(f"Spaces of the kind {type(space).__name__} are not supported.")


def pick(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value


class Columns:
    """A space's elements as flat rows. Discrete entries count from 0; a Box's have `sizes` 0."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        self.leaves: list[Leaf] = []
        self.names: list[str] = []
        sizes: list[int] = []
        for path, part in _walk(space):
            width = int(np.prod(part.shape or (), dtype=int))
            counts = getattr(part, "nvec", 2 if isinstance(part, spaces.MultiBinary) else 0)
            counts = part.n if isinstance(part, spaces.Discrete) else counts
            columns = slice(len(sizes), len(sizes) + width)
            leaf = Leaf(path, part, columns, np.ravel(getattr(part, "start", 0)))
            self.leaves.append(leaf)
            sizes += np.broadcast_to(np.ravel(counts), width).tolist()
            self.names += [f"{leaf.name}[{i}]" for i in range(width)] if part.shape else [leaf.name]
        self.sizes = np.array(sizes, np.int64)
        self.finite = bool(self.sizes.all())
        self.dtype = np.int64 if self.finite else np.float64
        self._first = int(space.start) if type(space) is spaces.Discrete else None

    def row(self, element: Any) -> list[Any]:
        """The row of one element, as a list."""
        if self._first is not None:
            return [int(element) - self._first]
        row: list[Any] = self.rows(element)[0].tolist()
        return row

    def rows(self, batch: Any) -> np.ndarray:
        """The rows of one element, or of a batch."""
        parts = [
            leaf.read(batch, self.dtype).reshape(-1, leaf.columns.stop - leaf.columns.start)
            for leaf in self.leaves
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def is_batch(self, value: Any) -> bool:
        """Whether `value` is a batch rather than one element."""
        leaf = self.leaves[0]
        try:
            shape = np.shape(pick(value, leaf.path))
        except (KeyError, IndexError, TypeError, ValueError):
            shape = None
        if shape is None or leaf.space.shape not in (shape, shape[1:]):
            found = f"the shape {shape}" if shape is not None else repr(value)
            raise InputError(f"Expected an observation of {self.space}, or a batch; got {found}.")
        return shape != leaf.space.shape


def select(batch: Any, index: Any) -> Any:
    """Index each array of a nested batch. `None` makes a batch of one element."""
    if isinstance(batch, dict):
        return {key: select(part, index) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(select(part, index) for part in batch)
    return np.asarray(batch)[index]


def stack(elements: Sequence[Any]) -> Any:
    """A nested batch of elements."""
    first = elements[0]
    if isinstance(first, dict):
        return {key: stack([element[key] for element in elements]) for key in first}
    if isinstance(first, tuple):
        return tuple(stack(parts) for parts in zip(*elements, strict=True))
    return np.array(elements)


def concatenate(batches: Sequence[Any]) -> Any:
    """Nested batches, one after the other."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: concatenate([batch[key] for batch in batches]) for key in first}
    if isinstance(first, tuple):
        return tuple(concatenate(parts) for parts in zip(*batches, strict=True))
    return np.concatenate(batches)


def overwrite(batch: Any, index: np.ndarray, values: Any) -> Any:
    """A copy of a nested batch with `values` at `index`."""
    if isinstance(batch, dict):
        return {key: overwrite(part, index, values[key]) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(overwrite(part, index, new) for part, new in zip(batch, values, strict=True))
    result = batch.copy()
    result[index] = values
    return result


def space_to_json(space: spaces.Space[Any]) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {
            "kind": "Dict",
            "parts": [[key, space_to_json(part)] for key, part in space.items()],
        }
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [space_to_json(part) for part in space]}
    if isinstance(space, Texts):
        return {"kind": "Texts", "texts": space.texts}
    if isinstance(space, spaces.Box) and space.low.size > 1 and _uniform(space):  # As images are.
        bounds = {"low": space.low.flat[0].item(), "high": space.high.flat[0].item()}
        return {"kind": "Box", "dtype": str(space.dtype), "shape": list(space.shape), **bounds}
    for kind, fields in _FIELDS.items():
        if isinstance(space, getattr(spaces, kind)):
            values = {field: np.asarray(getattr(space, field)).tolist() for field in fields}
            return {"kind": kind, "dtype": str(space.dtype), **values}
    raise InputError(f"Spaces of the kind {type(space).__name__} cannot be saved.")


def _uniform(box: spaces.Box) -> bool:
    return all((bound == bound.flat[0]).all() for bound in (box.low, box.high))


def space_from_json(data: dict[str, Any]) -> spaces.Space[Any]:
    kind = data["kind"]
    if kind == "Dict":
        return spaces.Dict([(key, space_from_json(part)) for key, part in data["parts"]])
    if kind == "Tuple":
        return spaces.Tuple([space_from_json(part) for part in data["parts"]])
    if kind == "MultiBinary":
        return spaces.MultiBinary(data["n"])
    if kind == "Texts":
        return Texts(data["texts"])
    values: dict[str, Any] = {
        field: np.array(data[field], data["dtype"])[()] for field in _FIELDS[kind]
    }
    if "shape" in data:
        values = {field: np.full(data["shape"], value) for field, value in values.items()}
    if kind == "Box":  # Gymnasium would give the shape (1,) to one of shape ().
        values["shape"] = np.shape(values["low"])
    space: spaces.Space[Any] = getattr(spaces, kind)(**values, dtype=data["dtype"])
    return space


_FIELDS = {
    "Box": ("low", "high"),
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
}
