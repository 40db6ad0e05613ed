"""From a trace as users hold it to one array of numbers for each scalar that a formula reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stl_gym.errors import InputError
from stl_gym.logic import signal_names as names
from stl_gym.logic.nodes.terms import Norm


class TooShortError(InputError):
    """The trace ends before the bounded operators do."""


def read_trace(formula: Any, trace: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], int]:
    """The samples that decide `formula` at time 0, and how many there are of each scalar."""
    arrays = read_arrays(formula, trace)
    length = formula.horizon + 1
    for base, array in arrays.items():
        if len(array) < length:
            raise TooShortError(
                f"The trace is too short to decide: the formula needs {length} samples, "
                f"and {base!r} has {len(array)}."
            )
    if formula.unbounded:
        length = max(length, common_length(arrays or {key: trace[key] for key in trace.keys()}))  # noqa: SIM118

    def samples(name: str) -> np.ndarray:
        base, shift = names.split_shift(name)
        array = arrays[base][:length]
        return array[np.maximum(np.arange(shift, length + shift), 0)] if shift else array

    return read_scalars(formula, samples, length), length


def read_arrays(
    formula: Any, trace: Mapping[str, Any], times: int | None = None
) -> dict[str, np.ndarray]:
    """All the samples of each signal that the formula reads. There must be one for each time."""
    if not hasattr(trace, "keys"):
        raise InputError(f"A trace maps signal names to samples, got a {type(trace).__name__}.")
    known = dict.fromkeys(map(str, trace.keys()))
    bases = dict.fromkeys(names.split_shift(name)[0] for name in formula.signals)
    arrays = {base: read_signal(base, trace, known) for base in bases}
    if times is not None:
        common_length({"the time": range(times), **arrays})
    return arrays


def read_scalars(
    formula: Any, samples: Callable[[str], np.ndarray], length: int
) -> dict[str, np.ndarray]:
    """The formula's scalars, where `samples` gives `length` values of a signal."""
    signals = {}
    for name, node in formula.scalars.items():
        if isinstance(node, Norm):
            vectors = {part: samples(part).reshape(length, -1) for part in node.signals}
            signals[name] = node.lengths(vectors)
        elif (array := samples(name)).ndim == 1 or array.size == length:
            signals[name] = array.reshape(length)
        else:
            raise InputError(
                f"The signal {name!r} must be a sequence of numbers, one for each step. "
                f"Of a vector, read an entry ({name}[0]) or the length (norm({name}))."
            )
    return signals


def read_signal(name: str, trace: Mapping[str, Any], known: Mapping[str, None]) -> np.ndarray:
    vectors = {key.removesuffix("[0]") for key in known if key.endswith("[0]")}
    root, steps = names.locate(name, {*known, *vectors})
    if root in known or root not in vectors:
        names.require_signals([root if root in known else name], known)
        values = trace[root]
    else:  # One key for each entry.
        count = next(i for i in range(len(known) + 1) if f"{root}[{i}]" not in known)
        entries = {f"{root}[{i}]": read_signal(f"{root}[{i}]", trace, known) for i in range(count)}
        common_length(entries)
        values = np.stack(list(entries.values()), axis=1)
    if steps and not isinstance(values, Mapping | np.ndarray) and hasattr(values, "__len__"):
        values = list(values)
    values = names.select(name, values, steps, batched=True)
    try:
        is_boolean = isinstance(values, np.ndarray) and values.dtype == bool
        array = values if is_boolean else np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or array.ndim == 0:
        raise InputError(f"The signal {name!r} must be a sequence of numbers, one for each step.")
    return array


def common_length(sequences: Mapping[str, Any]) -> int:
    sized = {name: one for name, one in sequences.items() if hasattr(one, "__len__")}
    lengths = {len(one): name for name, one in sized.items() if not isinstance(one, Mapping)}
    if len(lengths) > 1:
        (few, short), (many, long) = min(lengths.items()), max(lengths.items())
        raise InputError(
            f"The trace has no single end: {short!r} has {few} samples, and {long!r} has {many}."
        )
    return max(lengths, default=0)
