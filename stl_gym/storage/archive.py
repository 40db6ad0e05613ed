"""The file format of saved agents and policies: a zip of JSON and NumPy arrays.

Anything else, such as a neural network, is pickled, and the manifest says so.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
import pickle
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

import stl_gym
from stl_gym.envs.observation.layout import Layout
from stl_gym.envs.observation.spaces import space_from_json, space_to_json
from stl_gym.errors import InputError, STLGymError
from stl_gym.policies import MixedPolicy, ModelPolicy, TablePolicy, UniformPolicy
from stl_gym.policies.table_policy import TableIndex
from stl_gym.support.atomic_files import atomic_writer
from stl_gym.support.row_index import RowIndex

FORMAT, FORMAT_VERSION = "stl-gym", 1
_MANIFEST, _TAG = "manifest.json", "$"
_POLICIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "uniform": (UniformPolicy, ()),
    "table": (TablePolicy, ("index", "actions", "chances")),
    "model": (ModelPolicy, ("model", "shift")),
}


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write atomically. `kind` says what the content is."""
    with (
        atomic_writer(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        encoder = _Encoder(archive)
        encoded = {key: encoder.encode(value) for key, value in content.items()}
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "kind": kind,
            "stl_gym": stl_gym.__version__,
        }
        archive.writestr(
            _MANIFEST, json.dumps({**header, "pickled": encoder.pickled, "content": encoded})
        )


def read(path: str | os.PathLike[str], kind: str, allow_pickle: bool = True) -> dict[str, Any]:
    with _explained(path), zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] == FORMAT and manifest["version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {manifest['version']}, which is newer than this "
                f"STL-Gym reads ({FORMAT_VERSION}). Upgrade STL-Gym."
            )
        if (manifest["format"], manifest["kind"]) != (FORMAT, kind):
            raise InputError(f"{path} does not hold a saved {kind}.")
        if manifest["pickled"] and not allow_pickle:
            raise InputError(
                f"{path} holds pickled objects, which can run code. Allow pickle only if you "
                "trust it."
            )
        content: dict[str, Any] = _decode(manifest["content"], archive, manifest["pickled"])
        return content


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except STLGymError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ImportError, AttributeError) as error:
        raise InputError(f"{path} needs code that is not installed: {error}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        pickle.UnpicklingError,
        EOFError,
        LookupError,
        NotImplementedError,
        OSError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is truncated, damaged, or not an STL-Gym file ({error})."
        ) from error


class _Encoder:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self.pickled = archive, False

    def _stored(self, kind: str, data: bytes) -> dict[str, str]:
        name = f"{len(self._archive.filelist)}.{kind}"
        self._archive.writestr(name, data)
        return {_TAG: kind, "file": name}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in (list, tuple):
            return [self.encode(item) for item in value]
        if type(value) is dict and all(type(key) is str and key != _TAG for key in value):
            return {key: self.encode(item) for key, item in value.items()}
        if type(value) is np.ndarray and value.dtype != object:
            data = io.BytesIO()
            np.save(data, value, allow_pickle=False)
            return self._stored("npy", data.getvalue())
        if type(value) is RowIndex:
            return {_TAG: "rows", "rows": self.encode(value.rows)}
        if type(value) is TableIndex:
            return {_TAG: "index", **self.encode(vars(value))}
        if type(value) is MixedPolicy:
            return {
                _TAG: "mixed",
                **self.encode({"responses": value.responses, "weights": value.weights}),
            }
        for tag, (kind, fields) in _POLICIES.items():
            if type(value) is kind:
                spaces = {
                    "layout": value.layout.to_json(),
                    "action_space": space_to_json(value.action_space),
                }
                return {
                    _TAG: tag,
                    **spaces,
                    **{name: self.encode(getattr(value, name)) for name in fields},
                }
        self.pickled = True
        try:
            return self._stored("pickle", cloudpickle.dumps(value))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"Cannot save {value!r}: {error}") from error


def _decode(value: Any, archive: zipfile.ZipFile, pickled: bool) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, pickled) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: _decode(item, archive, pickled) for key, item in value.items()}
    match fields.pop(_TAG, None):
        case None:
            return fields
        case "npy":
            return np.load(io.BytesIO(archive.read(fields["file"])), allow_pickle=False)
        case "pickle" if pickled:
            return pickle.loads(archive.read(fields["file"]))
        case "rows":
            return RowIndex(**fields)
        case "index":
            return TableIndex(**fields)
        case "mixed":
            return MixedPolicy(**fields)
        case tag:
            layout = Layout.from_json(fields.pop("layout"))
            actions = space_from_json(fields.pop("action_space"))
            return _POLICIES[tag][0](layout, actions, **fields)
