"""Specification files, as STLRom, Breach and RTAMT write them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.parser import Document
from stl_gym.support.text_files import detect_encoding

FilePath = str | os.PathLike[str]
_BYTES_PER_CHARACTER = 4  # At most, in any Unicode encoding.


def load_spec(
    path: FilePath, params: Mapping[str, float] | None = None, *, dt: float | None = None
) -> dict[str, s.Formula]:
    """The formulas of a file by name, in the file's order.

    `params` replace the values of the file's parameters. With `dt`, bounds are seconds.
    """
    with naming_file(path):
        document = read_spec(path, params, dt)
        if not document.formula_names:
            document.formula()  # Says that there is none.
        return {name: document.formula(name) for name in document.formula_names}


def spec_definitions(path: FilePath, params: Mapping[str, float] | None = None) -> dict[str, str]:
    """All that a file names, as `definitions` for `parse`. The bounds are still as written."""
    with naming_file(path):
        document = read_spec(path, params, None)
        document.warn_of_regroupings()
        texts = {name: repr(float(value)) for name, value in (params or {}).items()}
        for token, piece, text in document.statements:
            name = str(token or document.formula_names[-1])
            if numbers := [one for one in document.numbers if one in piece.node.signals]:
                text = f"float {', '.join(numbers)};\n{text}" if document.uses_numbers else text
            if texts.setdefault(name, text) != text:
                raise InputError(f"{name!r} is defined twice. Give the second another name.")
        return texts


def read_spec(
    path: FilePath, params: Mapping[str, float] | None, dt: float | None, dense: bool = False
) -> Document:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_BYTES_PER_CHARACTER * (limits.FORMULA_CHARACTERS + 2))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read the specification file: {reason}.") from None
    text = raw.decode(detect_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return Document(text, None, params, is_file=True, dt=dt, dense=dense)


@contextlib.contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put a file's name at the head of the errors that its content causes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {path!r}.")
    try:
        yield
    except InputError as error:
        error.args = (f"{os.fspath(path)}: {error}",)
        raise
