"""The file format of saved agents and policies: a zip of JSON and NumPy arrays.

Anything else, such as a user's own class, is pickled, and the manifest says so.
"""

from __future__ import annotations

import contextlib
import json
import os
import pickle
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import stl_gym
from stl_gym.errors import InputError, STLGymError
from stl_gym.storage.encoding import Encoded, Encoder, file_entries
from stl_gym.support.atomic_files import atomic_writer

FORMAT, FORMAT_VERSION = "stl-gym", 3
_MANIFEST = "manifest.json"


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write atomically. `kind` says what the content is."""
    with (
        atomic_writer(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        encoded = Encoded(Encoder(archive.writestr).encode(content), {})
        manifest = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "kind": kind,
            "stl_gym": stl_gym.__version__,
            "pickled": encoded.pickled,
            "content": encoded.tree,
        }
        archive.writestr(_MANIFEST, json.dumps(manifest))


def read(path: str | os.PathLike[str], kind: str, allow_pickle: bool = True) -> dict[str, Any]:
    """The whole content."""
    reader = Reader(path, kind, allow_pickle)
    return {key: reader.open(key) for key in reader.content.tree}


class Reader:
    """A file's content, in memory. A part is decoded only when it is opened."""

    def __init__(self, path: str | os.PathLike[str], kind: str, allow_pickle: bool) -> None:
        self.path, self.allow_pickle = path, allow_pickle
        with _explained(path), zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] == FORMAT and manifest["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {manifest['version']}, which is newer than this "
                    f"STL-Gym reads ({FORMAT_VERSION}). Upgrade STL-Gym."
                )
            if (manifest["format"], manifest["kind"]) != (FORMAT, kind):
                raise InputError(f"{path} does not hold a saved {kind}.")
            self.version: int = manifest["version"]
            tree = dict(manifest["content"])
            names = [entry["file"] for entry in file_entries(tree)]
            self.content = Encoded(tree, {name: archive.read(name) for name in names})

    def open(self, *keys: str) -> Any:
        """The part that `keys` lead to."""
        with _explained(self.path):
            part = self.content
            for key in keys:
                part = part[key]
            if part.pickled:
                self.require_trust(f"its {keys[0]!r} holds pickled objects")
            return part.decode(self.allow_pickle)

    def require_trust(self, reason: str, remedy: str = "") -> None:
        if not self.allow_pickle:
            raise InputError(
                f"{self.path} needs code to be loaded, which can do anything: {reason}. Allow "
                f"pickle only if you trust the file{f', or {remedy}' if remedy else ''}."
            )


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
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is truncated, damaged, or not an STL-Gym file ({error})."
        ) from error
