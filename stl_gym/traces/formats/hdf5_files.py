"""HDF5 files, which is also what MATLAB's version 7.3 writes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stl_gym.traces.formats.array_files import enforce_loaded, enforce_shape, read_variables
from stl_gym.traces.formats.tables import Table
from stl_gym.traces.recording import ROWS_SAMPLED, Query, Recording


def read_hdf5(path: Path, query: Query) -> Recording:
    with h5py.File(path, "r") as file:
        sets: dict[str, Any] = {}

        def visit(name: str, item: Any) -> None:
            """Data that lie in other files are left alone."""
            is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            if is_own and item.dtype.kind in "biufV" and item.shape and not name.startswith("#"):
                sets[name.replace("/", ".")] = item

        file.visititems(visit)

        def load(name: str) -> np.ndarray:
            item = sets[name]
            enforce_shape(item.shape)
            enforce_loaded(item.nbytes)
            array = item[()].T if "MATLAB_class" in item.attrs else item[()]
            return array.ravel() if max(item.shape) == item.size else array

        def head(name: str) -> np.ndarray:
            item = sets[name]
            if max(item.shape) != item.size or item.dtype.kind == "V":
                return np.zeros(0)
            return item[(slice(ROWS_SAMPLED),) * item.ndim].ravel()

        return read_variables(Table(list(sets), load, head), query)
