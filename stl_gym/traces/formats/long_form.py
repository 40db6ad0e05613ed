"""Logs with one value in each row, and a column that says of which signal."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stl_gym.errors import InputError
from stl_gym.traces.formats.cells import rows_of
from stl_gym.traces.names import columns_of
from stl_gym.traces.recording import Recording

_KEYS = "signal variable field metric name key tag channel sensor parameter topic source"
_VALUES = "value val reading data"
_NO_LETTERS = re.compile(r"\x1b\[[\d;]*m|<[^<>]*>|\W")  # Colour codes and tags too.


def _letters(name: str) -> str:
    return _NO_LETTERS.sub("", unicodedata.normalize("NFKC", name)).casefold()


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

    def require_one_spelling(self, keys: Iterable[str]) -> None:
        """Rows under a name that is nearly a signal's would be dropped unseen."""
        wanted = {_letters(signal): signal for signal in self.signals}
        for key in keys:
            if key not in self.signals and (signal := wanted.get(_letters(key))):
                raise InputError(
                    f"The formula reads {signal!r}, but some rows name {key[:80]!r}. Use one name."
                )

    def widened(self, text: str, separator: str, width: int) -> str:
        """CSV text with a column added for each signal. Each row keeps its line."""
        out = io.StringIO()
        writer, written = csv.writer(out, delimiter=separator, lineterminator="\n"), 0
        empty, keys = "nan" if separator == " " else "", set[str]()
        for line, row in rows_of(text.split("\n"), separator):
            out.write("\n" * (line - written - 1))
            if len(row) >= width:
                key, value = row[self.key].strip(), row[self.value]
                keys.add(key)
                row[width:width] = [value if key == signal else empty for signal in self.signals]
            writer.writerow(row)
            written = line
        self.require_one_spelling(keys)
        return out.getvalue()

    def finished(self, recording: Recording) -> Recording:
        absent = {name: np.isnan(values) for name, values in recording.columns.items()}
        for name, rows in absent.items():
            if rows.all():
                raise InputError(
                    f"The formula reads {name!r}, but no row has a value of that name."
                )
        return dataclasses.replace(recording, absent=absent)
