"""Which columns of a log a signal's name stands for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from stl_gym.errors import InputError, choices

NAMES_SHOWN = 40
_UNIT = re.compile(r"\s*(?:\(([^()]*[^()\d,][^()]*)\)|\[([^][]*[^][\d-][^][]*|-)\])$")


def split_unit(name: str) -> tuple[str, str]:
    """
    >>> split_unit("Time [ms]"), split_unit("x(2)")
    (('Time', 'ms'), ('x(2)', ''))
    """
    unit = _UNIT.search(name)
    return (name[: unit.start()], (unit[1] or unit[2] or "").strip()) if unit else (name, "")


def _loosely(name: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", name))


def columns_of(signal: str, names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that a signal needs, by the name under which a trace should hold each.

    A header may add a unit, have spaces for underscores or another case, if none fits exactly.
    """
    bare = names if split_unit(signal)[1] else [split_unit(name)[0] for name in names]
    for spelled in (str, _loosely, lambda name: _loosely(name).casefold()):
        wanted, found = spelled(signal), dict[str, list[int]]()
        for i, name in enumerate(names if spelled is str else map(spelled, bare)):
            if name.startswith(wanted) and re.fullmatch(r"(\[\d+\])*", name[len(wanted) :]):
                found.setdefault(signal + name[len(wanted) :], []).append(i)
        if found:
            return {signal: found[signal]} if signal in found else found
    if from_the_end := re.fullmatch(r"(.*)\[-\d+\]", signal):  # pos[-1] needs all of pos.
        return columns_of(from_the_end[1], names)
    return {}


def wanted_columns(
    names: Sequence[str], signals: Sequence[str], place: str, note: str = ""
) -> dict[str, int]:
    """The position of each column to read. `place` says where the names stand."""
    columns = {}
    for signal in signals:
        if not (found := columns_of(signal, names)):
            known = [name for name in names if name][:NAMES_SHOWN]
            if not all(re.fullmatch(r"[\w.\[\]]+", name) for name in known):
                note += " In a formula, put a name with other signs in double quotes."
            raise InputError(
                f"The formula reads {signal!r}, which is no {place}. {choices(signal, known)}{note}"
            )
        for name, positions in found.items():
            if len(positions) > 1:
                both = " and ".join(str(position + 1) for position in positions)
                raise InputError(f"The columns {both} are all called {name!r}. Rename the others.")
            columns[name] = positions[0]
    return columns
