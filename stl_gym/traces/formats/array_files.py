"""NumPy's files, and MATLAB's up to version 7."""

from __future__ import annotations

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic.signal_names import locate
from stl_gym.traces.formats.tables import Table, read_array, read_table
from stl_gym.traces.names import columns_of
from stl_gym.traces.recording import ROWS_SAMPLED, Query, Recording, enforce_size

_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
_ENOUGH_FOR_A_TAG = 4096  # Compressed bytes.


def enforce_loaded(size: int) -> None:
    limits.enforce("TRACE_LOADED_BYTES", size, "the size of the data once unpacked")


def enforce_shape(shape: tuple[int, ...]) -> None:
    rows = max(shape, default=1)
    enforce_size(rows, math.prod(shape) // max(rows, 1))


def read_variables(table: Table, query: Query) -> Recording:
    """Arrays by name. A file's only array, or its only record, need not be named."""
    names = list(table)
    if any(columns_of(one, names) or locate(one, names)[0] in names for one in query.signals):
        return read_table(table, query)
    if len(names) == 1 and (query.order or table[names[0]].dtype.names):
        return read_array(table[names[0]], query)
    roots = {name.partition(".")[0] for name in names if "." in name}
    if len(roots) == 1:
        prefix = f"{roots.pop()}."
        full = {name.removeprefix(prefix): name for name in names}
        whole = table
        table = Table(list(full), lambda one: whole[full[one]], lambda one: whole.head(full[one]))
    return read_table(table, query)


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else None
    shape, _, dtype = (read or np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _load_npy(file: Any, name: str) -> np.ndarray:
    shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which can run code. Save plain arrays.")
    enforce_shape(shape)
    enforce_loaded(math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path, query: Query) -> Recording:
    with path.open("rb") as file:
        return read_array(_load_npy(file, "The file"), query)


def read_npz(archive: zipfile.ZipFile, query: Query) -> Recording:
    def load(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as file:
            return _load_npy(file, repr(name))

    def head(name: str) -> Any:
        """Only the first bytes are unpacked, so that arrays which are not read cost nothing."""
        with archive.open(f"{name}.npy") as file:
            shape, dtype = _npy_header(file)
            if dtype.hasobject or not shape or math.prod(shape[1:]) != 1:
                return np.zeros(0)
            enforce_loaded(size := min(shape[0], ROWS_SAMPLED) * dtype.itemsize)
            return np.frombuffer(file.read(size), dtype)

    names = [name.removesuffix(".npy") for name in archive.namelist()]
    return read_variables(Table(names, load, head), query)


def read_mat(path: Path, query: Query) -> Recording:
    from scipy.io import loadmat

    enforce_loaded(_unpacked_size(path))
    content = loadmat(path, simplify_cells=True)
    arrays = dict(_flattened({k: v for k, v in content.items() if not k.startswith("__")}, ""))
    if not arrays:
        raise InputError(
            "The file has no numeric arrays. Only MATLAB reads its tables and time series: "
            "save plain arrays or a struct, or use writetimetable."
        )

    def load(name: str) -> np.ndarray:
        enforce_shape(arrays[name].shape)
        return arrays[name]

    return read_variables(Table(list(arrays), load), query)


def _unpacked_size(path: Path) -> int:
    """What the variables' own tags declare, without unpacking more than those."""
    with path.open("rb") as file:
        header = file.read(_MAT_HEADER_BYTES)
        if not header.startswith(b"MATLAB"):
            return path.stat().st_size
        tag, total = struct.Struct("<II" if header.endswith(b"IM") else ">II"), 0
        while len(raw := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(raw)
            following = file.tell() + size
            if kind == _MAT_COMPRESSED:
                packed = file.read(min(size, _ENOUGH_FOR_A_TAG))
                size = tag.unpack(zlib.decompressobj().decompress(packed, tag.size))[1]
            total += size
            file.seek(following)
    return total


def _flattened(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a struct, as `log.speed`. Simulink's signals go by their labels."""
    if isinstance(value, Mapping):
        for key, part in value.items():
            signals = [part] if isinstance(part, Mapping) else part
            if key == "signals" and isinstance(signals, list):
                for signal in signals:
                    if isinstance(label := signal.get("label"), str) and "values" in signal:
                        yield from _flattened(signal["values"], f"{name}.{label}".lstrip("."))
            yield from _flattened(part, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list):
        for i, part in enumerate(value):
            yield from _flattened(part, f"{name}[{i}]")
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufc":
        yield name, np.atleast_1d(value)
