"""Signal names such as `pos[0]`, `robot.x` and `x[t-1]`, and the values that they select."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError, choices

Step = int | str
"""An index, or the name of a field."""

_SHIFT = re.compile(r"\[t([-+]\d+)\]$")
_PLAIN = re.compile(r"[^\W\d]\w*(?:\.[^\W\d]\w*|\[(?:0|-?[1-9]\d*)\])*")
_RESERVED = re.compile(
    r"(?:[FGXU𝒰]|(?i:iff|eventually|ev|finally|always|alw|globally|until|next|xor|implies|or|and"
    r"|true|false|not))(?:$|\[)"
)
_STEP = re.compile(r"\[(-?\d+)\]|\.(\w+)")


def split_shift(name: str) -> tuple[str, int]:
    """
    >>> split_shift("pos[0][t-2]")
    ('pos[0]', -2)
    """
    match = _SHIFT.search(name)
    return (name[: match.start()], int(match[1])) if match else (name, 0)


def shifted(name: str, steps: int) -> str:
    base, shift = split_shift(name)
    return f"{base}[t{shift + steps:+}]" if shift + steps else base


def written(name: str) -> str:
    """A signal as a formula's text has it.

    >>> written("pos[0]"), written("/odom/x[t-1]")
    ('pos[0]', '"/odom/x"[t-1]')
    """
    base = split_shift(name)[0]
    if _PLAIN.fullmatch(base) and not _RESERVED.match(base):
        return name
    return '"' + base.replace('"', '""') + '"' + name[len(base) :]


def locate(name: str, known: Collection[str] | None) -> tuple[str, tuple[Step, ...]]:
    """The longest start of `name` that is known, or else its first word, and the steps from it."""
    matches = list(_STEP.finditer(name))
    cuts = [match.start() for match in matches] + [len(name)]
    used = max((i for i, cut in enumerate(cuts) if known and name[:cut] in known), default=0)
    return name[: cuts[used]], tuple(m[2] or int(m[1]) for m in matches[used:])


def select(name: str, value: Any, steps: Iterable[Step], batched: bool = False) -> Any:
    """Follow `steps` into one sample, or into a batch whose arrays have the samples in front."""
    for step in steps:
        try:
            value = _part(value, step, batched)
        except (IndexError, KeyError, TypeError, AttributeError, ValueError):
            sample = _sample(value) if batched else value
            if isinstance(sample, Mapping):
                reason = f"there is no key {step!r}. {choices(str(step), map(str, sample))}"
            elif isinstance(step, int):
                reason = f"there is no entry {step} in {_extent(sample)}."
            else:
                reason = f"there is no field {step!r} in {_extent(sample)}."
            raise InputError(f"The signal {name!r} cannot be read: {reason}") from None
    return value


def _part(value: Any, step: Step, batched: bool) -> Any:
    if isinstance(value, Mapping):
        return value[step]
    if isinstance(step, str) and getattr(getattr(value, "dtype", None), "names", None):
        return value[step]
    if batched and isinstance(value, np.ndarray) and value.dtype != object:
        return value[:, step]  # type: ignore[index, unused-ignore]
    if batched and isinstance(value, list | np.ndarray):
        return [_part(sample, step, False) for sample in value]
    if isinstance(step, str) and step.startswith("_"):  # A formula is data: it may not pry.
        raise AttributeError(step)
    return value[step] if isinstance(step, int) else getattr(value, step)


def _sample(batch: Any) -> Any:
    return (
        batch[0]
        if isinstance(batch, list | np.ndarray) and np.iterable(batch) and len(batch)
        else batch
    )


def _extent(sample: Any) -> str:
    if isinstance(sample, list | tuple) or (isinstance(sample, np.ndarray) and sample.ndim):
        return f"a vector of {len(sample)}"
    return "a single number" if np.isscalar(sample) else f"a {type(sample).__name__}"


def require_signals(needed: Iterable[str], present: Iterable[str]) -> None:
    known = [str(name) for name in present]
    for name in needed:
        if name not in known:
            raise InputError(
                f"The formula reads {name!r}, which is no signal. {choices(name, known)}"
            )


def nan_error(name: str) -> InputError:
    return InputError(f"The signal {name!r} is NaN, so the formula has no verdict.")
