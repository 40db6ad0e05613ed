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
from matplotlib.ticker import EngFormatter

from stl_gym.benchmarks.leaderboard.records import RunRecord, TaskRecord

_MARKERS = "osD^vP<X>h"
_INK, _GREY = "#22262b", "#6b7280"
_SIZE = (3.9, 4.1)  # Inches. A phone shows this at about its own size.
_FEW_POINTS = 8  # A longer curve is drawn without markers.


def task_charts(
    task: TaskRecord, runs: Sequence[RunRecord], agents: Sequence[str]
) -> dict[str, str]:
    """Data URIs by their captions. A chart that would say nothing is left out.

    `agents` lists the whole board's, so that each keeps its colour in every chart.
    """
    runs = [run for run in runs if run.error is None and run.job.entrant.ranked]
    styles = {
        agent: {"color": f"C{i % 10}", "marker": _MARKERS[(i + i // 10) % 10], "alpha": 0.8}
        for i, agent in enumerate(agents)
    }
    charts = {}
    if traced := [run for run in runs if run.curve]:
        by_rounds = any(run.curve_kind == "rounds" for run in traced)
        what = "the agent's estimate in each round" if by_rounds else "the policy so far"
        caption = f"Learning curves, one for each run: {what}, and then the final score."
        charts[caption] = _curves(task, traced, styles)
    if task.frontier and len(runs) > 1:
        charts["Each run, against the least cost at each probability."] = _frontier(
            task, runs, styles
        )
    return charts


def _curves(task: TaskRecord, runs: Sequence[RunRecord], styles: dict[str, Any]) -> str:
    figure, handles = Figure(figsize=_SIZE, layout="constrained"), {}
    chances, costs = figure.subplots(2, sharex=True)
    for run in runs:
        points = [*run.curve, (run.steps, run.cost, run.probabilities)]
        steps, cost, probabilities = zip(*points, strict=True)
        name, marked = run.job.entrant.name, None if len(points) <= _FEW_POINTS else [-1]
        style = styles[name] | {"markersize": 4, "markevery": marked, "linewidth": 1}
        handles[name] = chances.plot(steps, [one[0] for one in probabilities], **style)[0]
        costs.plot(steps, cost, **style)
    handles["threshold"] = chances.axhline(task.thresholds[0], color=_GREY, linestyle="--")
    if task.optimal_cost is not None:
        handles["optimum"] = costs.axhline(task.optimal_cost, color=_INK, linestyle=":")
    elif task.lower_bound:
        handles["lower bound"] = costs.axhline(task.lower_bound, color=_INK, linestyle=":")
    chances.set(ylabel=_probability_label(task), ylim=(-0.05, 1.05))
    costs.set(xlabel="steps", ylabel="cost")
    costs.set_xlim(left=0)
    costs.xaxis.set_major_formatter(EngFormatter(sep=""))
    return _with_legend(figure, handles)


def _frontier(task: TaskRecord, runs: Sequence[RunRecord], styles: dict[str, Any]) -> str:
    figure, handles = Figure(figsize=_SIZE, layout="constrained"), {}
    axes = figure.subplots()
    for run in runs:
        name = run.job.entrant.name
        handles[name] = axes.plot(
            run.probabilities[0], run.cost or 0.0, linestyle="", **styles[name]
        )[0]
    handles["optimum"] = axes.plot(*np.transpose(task.frontier), color=_INK, linewidth=1.3)[0]
    handles["threshold"] = axes.axvline(task.thresholds[0], color=_GREY, linestyle="--")
    axes.set(xlabel=_probability_label(task), ylabel="cost", xlim=(-0.04, 1.04))
    return _with_legend(figure, handles)


def _probability_label(task: TaskRecord) -> str:
    return "probability" + " (first)" * (len(task.thresholds) > 1)


def _with_legend(figure: Figure, handles: dict[str, Any]) -> str:
    style: dict[str, Any] = {"ncols": 3, "frameon": False, "fontsize": "small"}
    legend = figure.legend(
        handles.values(), [""] * len(handles), loc="outside lower center", **style
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name[:16], parse_math=False)  # A name stays text, also with $ or a leading _.
    return _data_uri(figure)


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
