"""The leaderboard's charts, as SVG images that a page can embed."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from stl_gym.benchmarks.leaderboard.records import RunRecord, TaskRecord
from stl_gym.benchmarks.leaderboard.scoring import charged_gap, interquartile_mean, meets

_MARKERS = "osD^vP<X>h"
_LEAST_GAP = 1e-4  # The floor of the logarithmic axis.


def task_chart(task: TaskRecord, runs: Sequence[RunRecord], agents: Sequence[str]) -> str:
    """A data URI of the frontier with the runs on it, and of the gap against steps.

    `agents` lists the whole board's, so that each keeps its colour in every chart.
    """
    runs = [run for run in runs if run.error is None and run.job.entrant.ranked]
    figure = Figure(figsize=(11.5, 3.7), layout="constrained")
    if task.optimal_cost is None:
        whole, near, curves = figure.subplots(), None, None
    else:
        whole, near, curves = figure.subplots(1, 3)
    handles = {}
    for axes in filter(None, (whole, near)):
        if task.frontier:
            handles["exact frontier"] = axes.plot(
                *np.transpose(task.frontier), color="#22262b", linewidth=1.3
            )[0]
        elif task.optimal_cost is not None:
            handles["mesh optimum"] = axes.plot(
                task.thresholds[0], task.optimal_cost, "*", color="#22262b", markersize=11
            )[0]
        handles["threshold"] = axes.axvline(
            task.thresholds[0], color="#6b7280", linestyle="--", linewidth=1
        )
        first = " of constraint 1" if len(task.thresholds) > 1 else ""
        axes.set(xlabel=f"probability{first}", ylabel="cost")
    for number, agent in enumerate(agents):
        if own := [run for run in runs if run.job.entrant.name == agent]:
            style: dict[str, Any] = {
                "color": f"C{number % 10}",
                "marker": _MARKERS[(number + number // 10) % 10],
                "markersize": 6,
                "alpha": 0.8,
            }
            for axes in filter(None, (whole, near)):
                points = [run.probabilities[0] for run in own], [run.cost for run in own]
                handles[agent] = axes.plot(*points, linestyle="", **style)[0]
            if curves:
                _plot_curve(curves, task, own, style)
    against = "the frontier" if task.frontier else "the mesh optimum"
    whole.set(
        title=f"Each run against {against}" if near else "Each run (no exact optimum)",
        xlim=(-0.04, 1.04),
    )
    if near and curves and task.optimal_cost is not None:
        reach = 0.1 * abs(task.optimal_cost) or 0.1
        near.set(
            title="Near the optimum",
            ylim=(task.optimal_cost - 0.6 * reach, task.optimal_cost + reach),
        )
        near.set_xlim(task.thresholds[0] - 0.03, task.thresholds[0] + 0.03)
        curves.set(
            title="Gap against steps (hollow: not met)",
            xlabel="steps",
            ylabel="gap",
            yscale="log",
        )
        curves.set_xlim(left=0)
        curves.xaxis.set_major_formatter(EngFormatter(sep=""))
        curves.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
        curves.minorticks_off()
    legend = figure.legend(
        handles.values(), [""] * len(handles), loc="outside right center", frameon=False
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name[:28], parse_math=False)  # A name stays text, also with $ or a leading _.
    return _data_uri(figure)


def _plot_curve(
    axes: Any, task: TaskRecord, runs: Sequence[RunRecord], style: dict[str, Any]
) -> None:
    length = min(len(run.curve) for run in runs)
    curves = [
        [*run.curve[:length], (run.job.budget, run.cost or 0.0, run.probabilities)] for run in runs
    ]
    points = []
    for moment in zip(*curves, strict=True):
        gaps = [charged_gap(cost, probabilities, task) or 0.0 for _, cost, probabilities in moment]
        most_meet = np.mean([meets(probabilities, task) for *_, probabilities in moment]) > 0.5
        points.append(
            (
                np.median([steps for steps, *_ in moment]),
                max(interquartile_mean(gaps), _LEAST_GAP),
                most_meet,
            )
        )
    steps, gaps_shown, filled = map(np.array, zip(*points, strict=True))
    axes.plot(steps, gaps_shown, markerfacecolor="white", **style)
    axes.plot(steps[filled], gaps_shown[filled], linestyle="", **style)


def _data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "stl-gym"}),
        warnings.catch_warnings(),
    ):
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
