"""A trace's signals, with the truth of each sub-formula beneath."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stl_gym.evaluation.pictures import require_picture_path
from stl_gym.logic import syntax as s
from stl_gym.logic.semantics import Outlook
from stl_gym.support.atomic_files import atomic_writer

_COLOURS = {
    "false": "#d9541e",
    "both": "#e8c9a0",
    "true": "#8fc7e8",
    "open": "#eeeeee",
}
_MOST_SIGNALS, _MOST_PARTS = 8, 30  # What fits on a page.
_MOST_COLUMNS = 600  # No more than there are pixels, so that one false sample still shows.
_LABEL_WIDTH = 44


def draw(verdict: Any, path: str | os.PathLike[str]) -> None:
    require_picture_path(path)
    judged, cause, wording = verdict.judged, verdict.cause, verdict.wording
    blamed = [cause.formula, *reversed(cause.within)] if cause else []
    parts = [node for node in verdict.formula.walk() if isinstance(node, s.Formula)]
    parts = _chosen(parts, blamed, _MOST_PARTS)
    names = _chosen(list(judged.signals), list(blamed[0].scalars) if cause else [], _MOST_SIGNALS)
    scalars = verdict.formula.scalars
    heights = [1.1] * len(names) + [0.3 * len(parts) + 0.2]
    figure = Figure(figsize=(11, sum(heights) + 1.5), layout="constrained")
    *above, below = figure.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights
    )[:, 0]
    moments = judged.last + 1
    stride, step = -(-moments // _MOST_COLUMNS), verdict.moment_seconds or 1
    firsts = np.arange(0, moments, stride)
    edges = verdict.start + step * (np.append(firsts, moments) - 0.5)
    for axes, name in zip(above, names, strict=True):
        low, high = judged.extremes(judged.signal(name), firsts)
        _signal(axes, low.astype(float), high.astype(float), edges, stride == 1)
        axes.set_ylabel(
            _label(wording.full(scalars.get(name, s.Signal(name)))),
            rotation=0,
            ha="right",
            va="center",
        )
        for level in _levels(parts, name):
            axes.axhline(level, color="#888888", linewidth=0.7, linestyle=":")
    rows = [_shades(verdict, part, firsts) for part in parts]
    shades = ListedColormap(list(_COLOURS.values()))
    below.pcolormesh(edges, np.arange(len(parts) + 1), rows, cmap=shades, vmin=0, vmax=3)
    below.hlines(range(1, len(parts)), edges[0], edges[-1], color="white", linewidth=3)
    labels = [_label(wording.name(part) or wording.short(part)) for part in parts]
    below.set_yticks(np.arange(len(parts)) + 0.5, labels)
    below.set(ylim=(len(parts), 0), xlabel="step" if verdict.dt is None else "time (s)")
    if cause:
        for axes in (*above, below):
            axes.axvline(verdict.time, color="black", linewidth=1, linestyle="--")
        if cause.formula in parts:
            below.get_yticklabels()[parts.index(cause.formula)].set_fontweight("bold")
    shown = [pair for i, pair in enumerate(_COLOURS.items()) if (np.array(rows) == i).any()]
    handles = [Patch(color=colour, label=label) for label, colour in shown]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    lines = verdict.lines()
    title = f"The formula {lines['Verdict']}, with robustness {lines['Robustness']}"
    reason = textwrap.wrap(lines.get("Cause", ""), 120, max_lines=2)
    figure.suptitle(_plain("\n".join([title, *reason])), fontsize=11)
    with atomic_writer(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def _chosen(all_of_them: list[Any], first: list[Any], most: int) -> list[Any]:
    """Some of them, in their order. The `first` are the last to be left out."""
    present = dict.fromkeys(all_of_them)
    kept = list(dict.fromkeys([one for one in first if one in present] + all_of_them))[:most]
    return [one for one in present if one in kept]


def _label(text: str) -> str:
    return _plain(text if len(text) <= _LABEL_WIDTH else f"{text[: _LABEL_WIDTH - 1]}…")


def _plain(text: str) -> str:
    """Matplotlib would typeset what stands between two dollar signs."""
    return text.replace("$", r"\$")


def _signal(axes: Axes, low: np.ndarray, high: np.ndarray, edges: np.ndarray, whole: bool) -> None:
    times = (edges[:-1] + edges[1:]) / 2
    if whole:
        axes.plot(times, low, drawstyle="steps-mid", marker="." if len(low) < 60 else "")
    else:
        axes.fill_between(times, low, high, step="mid", color="C0", linewidth=1)


def _levels(parts: list[s.Formula], name: str) -> list[float]:
    comparisons = [part for part in parts if isinstance(part, s.Comparison)]
    pairs = [(one.left, one.right)[::order] for one in comparisons for order in (1, -1)]
    return [
        b.value for a, b in pairs if getattr(a, "name", None) == name and isinstance(b, s.Number)
    ]


def _shades(verdict: Any, part: s.Formula, firsts: np.ndarray) -> np.ndarray:
    """Positions in `_COLOURS`, for the moments from each of `firsts` to the next."""
    judged, has_nan = verdict.judged, verdict.outlook.undefined is not None
    best, worst = (
        judged.truths(part, Outlook(hopeful, hopeful if has_nan else None))
        for hopeful in (True, False)
    )
    false, true = ~judged.extremes(best, firsts)[0], judged.extremes(worst, firsts)[1]
    return np.select([false & true, false, true], [1, 0, 2], 3)
