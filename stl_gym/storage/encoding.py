"""Values as JSON and named files, and back. Only a pickle can run code when it is opened."""

from __future__ import annotations

import importlib
import io
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import space_from_json, space_to_json
from stl_gym.errors import InputError
from stl_gym.policies import MixedPolicy, ModelPolicy, TablePolicy, UniformPolicy
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support import global_generators
from stl_gym.support.row_index import RowIndex

TAG = "$"
STORED_CLASSES = {
    "network": "stl_gym.agents.deep.network_policy:NetworkPolicy",
    "perceptron": "stl_gym.benchmarks.leaderboard.perceptron:Perceptron",
    "body": "stl_gym.envs.task_files.mujoco_signals:BodyReading",
    "actor": "stl_gym.agents.world_model.actor_policy:ActorPolicy",
}
"""The classes with `to_stored()` and `from_stored(fields)`. A file can name no others."""

_STORED_TAGS = {path: tag for tag, path in STORED_CLASSES.items()}
_FILE_TAGS = ("npy", "pickle")
_POLICIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "uniform": (UniformPolicy, ()),
    "table": (TablePolicy, ("index", "actions", "chances")),
    "model": (ModelPolicy, ("model", "shift")),
}


class Encoded:
    """A value as it is stored. It can be stored again without ever being decoded."""

    def __init__(self, tree: Any, files: Mapping[str, bytes]) -> None:
        self.tree, self.files = tree, files

    def __getitem__(self, key: str) -> Encoded:
        return Encoded(self.tree[key], self.files)

    @property
    def pickled(self) -> bool:
        return any(entry[TAG] == "pickle" for entry in file_entries(self.tree))

    def decode(self, allow_pickle: bool = False) -> Any:
        return _decode(self.tree, self.files, allow_pickle)


def file_entries(tree: Any) -> Iterator[dict[str, str]]:
    """The places where an encoded value refers to a file."""
    if isinstance(tree, dict) and tree.get(TAG) in _FILE_TAGS:
        yield tree
    elif isinstance(tree, dict | list):
        for item in tree.values() if isinstance(tree, dict) else tree:
            if isinstance(item, dict | list):
                yield from file_entries(item)


class Encoder:
    """Hands each file to `store`, with its name."""

    def __init__(self, store: Callable[[str, bytes], None]) -> None:
        self._store, self._count = store, 0

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is list:
            return [self.encode(item) for item in value]
        if kind is tuple:
            return self._tagged("tuple", items=list(value))
        if kind is slice:
            return self._tagged("slice", items=[value.start, value.stop, value.step])
        if kind is dict:
            if all(type(key) is str and key != TAG for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return self._tagged("mapping", items=[list(pair) for pair in value.items()])
        if kind is np.ndarray and not value.dtype.hasobject:
            data = io.BytesIO()
            np.save(data, value, allow_pickle=False)
            return self._file("npy", data.getvalue())
        if kind is Encoded:
            return self._copied(value.tree, value.files)
        return self._ours(value) or self._pickled(value)

    def _ours(self, value: Any) -> dict[str, Any] | None:
        kind = type(value)
        if tag := _STORED_TAGS.get(f"{kind.__module__}:{kind.__qualname__}"):
            return self._tagged(tag, fields=value.to_stored())
        if isinstance(value, Layout):
            return {TAG: "layout", "json": value.to_json()}
        if isinstance(value, spaces.Space):
            return {TAG: "space", "json": space_to_json(value)}
        if kind is RowIndex:
            return self._tagged("rows", rows=value.rows)
        if kind is TableIndex:
            return self._tagged("index", **vars(value))
        if kind is MixedPolicy:
            return self._tagged("mixed", responses=value.responses, weights=value.weights)
        for tag, (policy_kind, fields) in _POLICIES.items():
            if kind is policy_kind:
                return {
                    **self._tagged(tag, **{name: getattr(value, name) for name in fields}),
                    "layout": value.layout.to_json(),
                    "action_space": space_to_json(value.action_space),
                }
        return None

    def _pickled(self, value: Any) -> dict[str, str]:
        """Bytes come here too: an oracle may unpickle them, so they need the same trust."""
        try:
            return self._file("pickle", cloudpickle.dumps(value))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"Cannot save {value!r}: {error}") from error

    def _copied(self, tree: Any, files: Mapping[str, bytes]) -> Any:
        if isinstance(tree, list):
            return [self._copied(item, files) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if tree.get(TAG) in _FILE_TAGS:
            return self._file(tree[TAG], files[tree["file"]])
        return {key: self._copied(item, files) for key, item in tree.items()}

    def _tagged(self, tag: str, /, **fields: Any) -> dict[str, Any]:
        return {TAG: tag, **self.encode(fields)}

    def _file(self, tag: str, data: bytes) -> dict[str, str]:
        name, self._count = f"{self._count}.{tag}", self._count + 1
        self._store(name, data)
        return {TAG: tag, "file": name}


def _decode(tree: Any, files: Mapping[str, bytes], allow_pickle: bool) -> Any:
    if isinstance(tree, list):
        return [_decode(item, files, allow_pickle) for item in tree]
    if not isinstance(tree, dict):
        return tree
    fields = {key: _decode(item, files, allow_pickle) for key, item in tree.items()}
    match fields.pop(TAG, None):
        case None:
            return fields
        case "tuple":
            return tuple(fields["items"])
        case "slice":
            return slice(*fields["items"])
        case "mapping":
            return dict(fields["items"])
        case "npy":
            return np.load(io.BytesIO(files[fields["file"]]), allow_pickle=False)
        case "pickle" if allow_pickle:
            with global_generators.undisturbed():
                return pickle.loads(files[fields["file"]])
        case "layout":
            return Layout.from_json(fields["json"])
        case "space":
            return space_from_json(fields["json"])
        case "rows":
            return RowIndex(**fields)
        case "index":
            return TableIndex(**fields)
        case "mixed":
            return MixedPolicy(**fields)
        case tag if tag in STORED_CLASSES:
            module, _, name = STORED_CLASSES[tag].partition(":")
            kind = getattr(importlib.import_module(module), name)
            with global_generators.undisturbed():
                return kind.from_stored(fields["fields"])
        case tag:
            layout = Layout.from_json(fields.pop("layout"))
            actions = space_from_json(fields.pop("action_space"))
            return _POLICIES[tag][0](layout, actions, **fields)
