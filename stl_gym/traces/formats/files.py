"""Tells a file's format by its first bytes, unpacks it, and hands it to its reader."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import importlib
import lzma
import os
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stl_gym import limits
from stl_gym.errors import InputError, MissingExtraError, STLGymError
from stl_gym.traces.formats import array_files, csv_files
from stl_gym.traces.recording import Query, Recording

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".log")
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_BINARY = (".parquet", ".pq", ".npz", ".npy", ".mat", ".h5", ".hdf5", ".bag", ".mcap", ".db3")
SUFFIXES = (*_TEXT, *_PACKED, *_BINARY)
_MOST_DEFLATED = 1032  # Bytes from one.
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_READERS = {
    b"PAR1": ("parquet_files", "read_parquet", "a Parquet file"),
    b"MATLAB 7.3": ("hdf5_files", "read_hdf5", "a MATLAB 7.3 file"),
    b"\x89HDF\r\n": ("hdf5_files", "read_hdf5", "an HDF5 file"),
    b"MATLAB 5.0": ("array_files", "read_mat", "a MATLAB file"),
    b"\x93NUMPY": ("array_files", "read_npy", "a NumPy file"),
    b"#ROSBAG V": ("bags", "read_bag", "a ROS bag"),
    b"SQLite format 3": ("bags", "read_bag", "a ROS 2 bag"),
    b"\x89MCAP": ("bags", "read_mcap", "an MCAP file"),
}


def is_bag(path: Path) -> bool:
    """ROS 2 keeps a bag in a folder."""
    return (path / "metadata.yaml").is_file() and any(
        one.suffix in (".db3", ".mcap", ".zstd") for one in path.iterdir()
    )


def read_file(path: str | os.PathLike[str], query: Query) -> Recording:
    path = Path(path)
    try:
        if path.is_dir() and is_bag(path):
            return _with_library("bags", "read_bag", "a ROS 2 bag", path, query)
        with path.open("rb") as file:
            start = file.peek(16)
            for mark, reader in _READERS.items():
                if start.startswith(mark):
                    return _with_library(*reader, path, query)
            if start.startswith(b"PK\x03\x04"):
                return _read_zip(file, query)
            if start.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("The file is an Excel workbook. Save it as plain CSV.")
            if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # Version 4 has no mark.
                return _with_library(*_READERS[b"MATLAB 5.0"], path, query)
            return _read_text(file, start, query)
    except OSError as error:
        raise InputError(f"Cannot read the trace: {error.strerror or error}.") from None


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except STLGymError:
        raise
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"The file is {what}, which needs {error.name}: pip install 'stl-gym[logs]'."
        ) from None
    except Exception as error:
        raise InputError(
            f"The file is {what} that is damaged, cut short or of a kind that cannot be read "
            f"({type(error).__name__}: {str(error)[:200]})."
        ) from error


def _with_library(module: str, function: str, what: str, path: Path, query: Query) -> Recording:
    with _reading(what):
        reader = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        return reader(path, query)


def open_zstd(file: Any) -> Any:
    return importlib.import_module(_ZSTD).open(file)


def _read_text(file: Any, start: bytes, query: Query) -> Recording:
    openers: dict[bytes, Any] = {
        b"\x1f\x8b": gzip.open,
        **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
        b"\xfd7zXZ": lzma.open,
        b"\x28\xb5\x2f\xfd": open_zstd,
    }
    if start.startswith(b"\x1f\x8b") and file.seekable():
        file.seek(-min(4, len(start)), os.SEEK_END)  # A gzip file ends with its size, modulo 4 GB.
        size = int.from_bytes(file.read(), "little")
        file.seek(0)
        if size < _MOST_DEFLATED * os.fstat(file.fileno()).st_size:  # Else it is cut short.
            limits.enforce("TRACE_UNPACKED_BYTES", size, "the file's size once unpacked")
    for mark, opener in openers.items():
        if start.startswith(mark):
            with _reading("a compressed file"), opener(file) as unpacked:
                return csv_files.read_csv(unpacked, query, file.seekable(), packed=True)
    return csv_files.read_csv(file, query, file.seekable())


def _read_zip(file: Any, query: Query) -> Recording:
    with _reading("a workbook or a zip archive"), zipfile.ZipFile(file) as archive:
        names = [one for one in archive.namelist() if not one.endswith("/")]
        names = [one for one in names if not one.startswith(("__MACOSX", "."))]
        if names and all(name.endswith(".npy") for name in names):
            return array_files.read_npz(archive, query)
        if len(names) != 1:
            raise InputError(
                "The file is a workbook, or a zip archive of several files. Save it as plain CSV, "
                "or unpack it."
            )
        size = archive.getinfo(names[0]).file_size
        limits.enforce("TRACE_UNPACKED_BYTES", size, "the file's size once unpacked")
        with archive.open(names[0]) as unpacked:
            return csv_files.read_csv(unpacked, query, True, packed=True)
