"""Puts a log's rows in the order of time, and fills the cells that its other sources left empty."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from stl_gym.errors import InputError
from stl_gym.traces.recording import ROWS_SAMPLED, Recording

_SPARSE_SHARE = 0.25  # Of a column's cells. Fewer empty ones are faults, not another source's rows.


def tidied(recording: Recording, timed: bool, has_deadline: bool) -> Recording:
    """With `timed`, the recording's clock is used. Else its rows are evenly spaced already.

    A formula that `has_deadline` counts from the log's start, so it gets no values for a source
    that started late.
    """
    columns, clock, notes = dict(recording.columns), recording.clock, list(recording.notes)
    gaps = recording.absent or {name: _missing(values) for name, values in columns.items()}
    gaps = {name: missing for name, missing in gaps.items() if missing.any()}
    held = {n: gaps[n] for n in gaps if recording.absent or _interleaves(n, gaps, recording)}
    same_time = None
    if timed and clock is not None:
        times, name = clock.times, clock.column.name or "index"
        for signal, values in columns.items():
            if abs(len(values) - len(times)) == 1 and _order(name, times, {}, {}) is None:
                return recording  # As the actions of an episode are one fewer than its states.
            if len(values) != len(times):
                raise InputError(
                    f"The trace has no single end: {name!r} has {len(times)} samples, "
                    f"and {signal!r} has {len(values)}."
                )
        if (order := _order(name, times, columns, held)) is not None:
            times, columns = times[order], {key: one[order] for key, one in columns.items()}
            held = {key: missing[order] for key, missing in held.items()}
            notes.append("The rows were put in the order of their times.")
        clock, same_time = clock._replace(times=times), times[1:] == times[:-1]
    faults = {name: text for name, text in recording.gaps.items() if name not in held}
    for name, missing in held.items():
        columns[name] = columns[name][_latest(missing, same_time)]
        if has_deadline and _starts_late(missing, clock.times if timed and clock else None):
            first = int(missing.argmin())
            columns[name][:first] = np.nan
            faults[name] = (
                f"The signal {name!r} has no value before sample {first + 1:,}, "
                "so there is no verdict."
            )
    if held:
        is_filled = any(held[name][0] and name not in faults for name in held)
        late = " Before its first value, it has that value." * is_filled
        names = ", ".join(map(repr, held))
        notes.append(
            f"The log interleaves its sources, so in the others' rows each of {names} keeps its "
            f"last value.{late}"
        )
    if clock is not None and same_time is not None and same_time.any():
        repeats = same_time.copy()
        for values in columns.values():
            repeats &= (values[1:] == values[:-1]).reshape(len(repeats), -1).all(axis=1)
        if (same_time & ~repeats).any():
            notes.append("Some rows share a time. Each counts, and the last of them is held.")
        kept = np.append(True, ~repeats)
        columns = {name: values[kept] for name, values in columns.items()}
        clock = clock._replace(times=clock.times[kept])
    return dataclasses.replace(
        recording,
        columns=columns,
        length=len(clock.times) if timed and clock else recording.length,
        clock=clock,
        gaps=faults,
        notes=notes,
    )


def _missing(values: np.ndarray) -> np.ndarray:
    missing = values != values
    return missing.all(axis=tuple(range(1, missing.ndim)))


def _interleaves(name: str, gaps: Mapping[str, np.ndarray], recording: Recording) -> bool:
    """Whether a column's empty cells are the rows of other sources, and not lost values."""
    missing = gaps[name]
    if missing.all():
        return False
    heads = {one.name: np.isnan(one.values) for one in recording.heads if one.name != name}
    heads = {key: empty for key, empty in heads.items() if not empty.all()}
    runs = int(missing[0]) + np.count_nonzero(missing[1:] & ~missing[:-1])
    is_slow = missing.mean() >= _SPARSE_SHARE and (runs > 1 or missing[1:].all())
    if is_slow and heads and np.count_nonzero(missing) > 1:
        return True
    # A fast source has few empty cells, but a slow one has a value in each of those rows.
    others = [one for key, one in gaps.items() if key != name]
    for own, rest in ((missing, others), (missing[:ROWS_SAMPLED], list(heads.values()))):
        slow = [one for one in rest if len(one) == len(own) and one.mean() >= _SPARSE_SHARE]
        if own.any() and slow and not (own & np.logical_and.reduce(slow)).any():
            return True
    return False


def _starts_late(missing: np.ndarray, times: np.ndarray | None) -> bool:
    """Whether the wait for a source's first value is longer than two of its usual gaps."""
    own = np.flatnonzero(~missing) if times is None else times[~missing] - times[0]
    return len(own) > 2 and bool(own[0] > 2 * np.median(np.diff(own)))


def _order(
    name: str, times: np.ndarray, columns: Mapping[str, np.ndarray], held: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """The rows by time, unless they stand so already."""
    if not (finite := np.isfinite(times)).all():
        row = int(finite.argmin()) + 1
        raise InputError(f"The time column {name!r} has no time in sample {row:,}.")
    if not (falls := times[1:] < times[:-1]).any():
        return None
    if len(times) > 2 and not (times[1:] > times[:-1]).any():  # The newest row stands first.
        return np.arange(len(times))[::-1]
    own_times = (times[~held[signal]] if signal in held else times for signal in columns)
    if columns and all((own[1:] >= own[:-1]).all() for own in own_times):
        return np.argsort(times, kind="stable")
    i = int(falls.argmax())
    raise InputError(
        f"The times in the column {name!r} go back: sample {i + 1:,} is at {times[i]:.15g} and the "
        f"next at {times[i + 1]:.15g}. Keep one run in a file, sort it, or give dt (--dt) to take "
        "the rows as evenly spaced."
    )


def _latest(missing: np.ndarray, same_time: np.ndarray | None) -> np.ndarray:
    """For each row, the row whose value it takes. One of its own time comes before an older one."""
    rows = np.arange(len(missing), dtype=np.int32)
    latest = np.maximum.accumulate(np.where(missing, missing.argmin().astype(np.int32), rows))
    if same_time is not None and same_time.any():
        coming = np.minimum.accumulate(np.where(missing, rows[-1], rows)[::-1])[::-1]
        group = np.cumsum(np.append(False, ~same_time), dtype=np.int32)
        is_newer = (group[coming] == group) & (group[latest] != group) & ~missing[coming]
        latest = np.where(is_newer, coming, latest)
    return latest
