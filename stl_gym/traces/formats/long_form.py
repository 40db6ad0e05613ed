"""Logs with one value in each row, and a column that says of which signal."""

from __future__ import annotations

import csv
import dataclasses
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stl_gym.errors import InputError
from stl_gym.traces.formats.cells import rows_of
from stl_gym.traces.names import columns_of
from stl_gym.traces.recording import Recording

_KEYS = "signal variable field metric name key tag channel sensor parameter topic source"
_VALUES = "value val reading data"


class LongForm(NamedTuple):
    """The positions of the two columns, and the signals to take from them."""

    key: int
    value: int
    signals: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str], signals: Sequence[str]) -> LongForm | None:
        bare = [name.lower().strip("_").removesuffix("_name") for name in names]
        key, value = (
            next((bare.index(word) for word in words.split() if word in bare), None)
            for words in (_KEYS, _VALUES)
        )
        if key is None or value is None or any(columns_of(one, names) for one in signals):
            return None
        return cls(key, value, tuple(signals)) if signals else None

    def widened(self, text: str, separator: str, width: int) -> str:
        """CSV text with a column added for each signal. Each row keeps its line."""
        out = io.StringIO()
        writer, written = csv.writer(out, delimiter=separator, lineterminator="\n"), 0
        empty = "nan" if separator == " " else ""
        for line, row in rows_of(text.split("\n"), separator):
            out.write("\n" * (line - written - 1))
            if len(row) >= width:
                key, value = row[self.key].strip(), row[self.value]
                row[width:width] = [value if key == signal else empty for signal in self.signals]
            writer.writerow(row)
            written = line
        return out.getvalue()

    def finished(self, recording: Recording) -> Recording:
        absent = {name: np.isnan(values) for name, values in recording.columns.items()}
        for name, rows in absent.items():
            if rows.all():
                raise InputError(
                    f"The formula reads {name!r}, but no row has a value of that name."
                )
        return dataclasses.replace(recording, absent=absent)
