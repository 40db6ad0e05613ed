"""Pictures of what a policy does, and of how it was learned."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from stl_gym.envs.drawing import grid_scene, plane_scene
from stl_gym.envs.task_files.grid_env import GridEnv
from stl_gym.envs.task_files.plane_env import PlaneEnv
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError, NoModelError
from stl_gym.exact.forward import follow
from stl_gym.logic import predicates
from stl_gym.logic.syntax import Signal, Term
from stl_gym.policies import Policy
from stl_gym.support.atomic_files import atomic_writer, require_writable

if TYPE_CHECKING:
    from stl_gym.agents import Round

FilePath = str | os.PathLike[str]
_MOST_FRAMES = 200  # For each episode. Longer ones skip steps.
_MET, _MISSED = "#15803d", "#c0271d"
_DRAWN_STEPS = 6000  # About how many a map plays, if it draws single episodes.
_RARE = 1e-3  # Places with fewer expected steps get no dot.


def require_picture_path(path: FilePath, kinds: Sequence[str] = (".png", ".svg", ".pdf")) -> None:
    if Path(path).suffix.lower() not in kinds:
        raise InputError(f"{path} must end in {' or '.join(kinds)}.")
    require_writable(path)


def _episodes(env: TaskEnv, policy: Policy, count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Play, and yield the info of each reset and step."""
    policy.rng = np.random.default_rng([seed, 1])
    for episode in range(count):
        (observation, info), over = env.reset(seed=None if episode else seed), False
        yield info
        while not over:
            observation, _, over, _, info = env.step(policy.predict(observation)[0])
            yield info


def animate(
    env: TaskEnv,
    policy: Policy,
    path: FilePath,
    episodes: int = 3,
    seed: int = 0,
    most_frames: int = _MOST_FRAMES,
) -> None:
    """Write a GIF of some episodes. The environment must render "rgb_array"."""
    frames, durations = [], []
    stride = -(-env.horizon // most_frames)
    for info in _episodes(env, policy, episodes, seed):
        if "is_success" in info or env.state.time % stride == 0:
            frames.append(Image.fromarray(env.render()).quantize(128, dither=Image.Dither.NONE))
            durations.append(
                1200 if "is_success" in info else int(np.clip(6000 * stride / env.horizon, 40, 350))
            )
    with atomic_writer(path) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )


def visit_map(env: TaskEnv, policy: Policy, path: FilePath, seed: int = 0) -> None:
    """Where the policy goes: exactly if places are finite, else as paths or signals over time."""
    if isinstance(env, PlaneEnv):
        return _save(_paths_figure(env, policy, seed), path)
    if isinstance(env, GridEnv):
        return _save(_grid_figure(env, policy), path)
    terms = _shown_terms(env)
    if len(terms) == 2:
        with contextlib.suppress(NoModelError):
            return _save(_places_figure(env, policy, terms), path)
    _save(_signals_figure(env, policy, terms, seed), path)


def _shown_terms(env: TaskEnv) -> dict[str, Term]:
    """Named terms, such as a row and a column, say more than the state number that they decode."""
    signals = env.mission.monitor.signals
    named = env.mission.monitor.named_terms.items()
    terms = {name: term for name, term in named if term.signals and {*term.signals} <= {*signals}}
    return terms or {name: Signal(name) for name in signals}


def _visits_figure(x: np.ndarray, y: np.ndarray, visits: np.ndarray) -> tuple[Figure, Axes]:
    """A dot for the expected steps at each place."""
    width, height = len(np.unique(x)), len(np.unique(y))
    figure = Figure(figsize=(5.6, np.clip(1 + 4.2 * height / width, 2.6, 7)), layout="constrained")
    axes, shown = figure.subplots(), visits >= _RARE
    scale = colors.LogNorm(_RARE, max(visits.max(), 1))
    diameters = 200 / max(width, height) * (0.2 + 0.6 * scale(visits[shown]))
    style: dict[str, Any] = {"cmap": "Blues", "edgecolors": "#1456b8", "linewidths": 0.5}
    dots = axes.scatter(x[shown], y[shown], diameters**2, visits[shown], norm=scale, **style)
    figure.colorbar(dots, label="expected steps spent there", shrink=0.85)
    axes.set_title("Where the policy goes")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def _grid_figure(env: GridEnv, policy: Policy) -> Figure:
    grid = env.grid
    visits = follow(env.finite_model(), env.mission, env.layout, policy)[1]
    figure, axes = _visits_figure(grid.signals["x"], grid.signals["y"], visits)
    extent = (0, grid.width, 0, grid.height)
    axes.imshow(grid_scene.picture(grid, env.mission.monitor), extent=extent)
    axes.set(xlabel="x", ylabel="y", xlim=extent[:2], ylim=extent[2:])
    return figure


def _places_figure(env: TaskEnv, policy: Policy, terms: dict[str, Term]) -> Figure:
    """The first term runs downward, as the rows of toy-text maps do."""
    model = env.finite_model()
    visits = follow(model, env.mission, env.layout, policy)[1]
    values = [predicates.value(term, model.signals) + 0 * visits for term in terms.values()]
    (y, x), place_of_state = np.unique(values, axis=1, return_inverse=True)
    figure, axes = _visits_figure(x, y, np.bincount(place_of_state.ravel(), visits))
    axes.set(xlim=(x.min() - 0.5, x.max() + 0.5), ylim=(y.max() + 0.5, y.min() - 0.5))
    down, across = terms
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(down, parse_math=False)
    return figure


def _episode_count(env: TaskEnv, most: int) -> int:
    return int(np.clip(_DRAWN_STEPS // env.horizon, 5, most))


def _title(episodes: int) -> str:
    return f"{episodes} episodes: green ones meet the mission, red ones do not"


def _paths_figure(env: PlaneEnv, policy: Policy, seed: int) -> Figure:
    (width, height), episodes = env.plane.size, _episode_count(env, 100)
    figure = Figure(
        figsize=(5.6, np.clip(0.8 + 4.8 * height / width, 2.6, 7)), layout="constrained"
    )
    axes = figure.subplots()
    floor = plane_scene.background(env.plane, env.mission.monitor)
    axes.imshow(floor, extent=(0, width, 0, height))
    for info in _episodes(env, policy, episodes, seed):
        if "is_success" in info:
            x, y = np.transpose(env.trail)[:2]
            axes.plot(
                x, y, color=_MET if info["is_success"] else _MISSED, alpha=0.35, linewidth=0.8
            )
    axes.set(xlabel="x", ylabel="y")
    axes.set_title(_title(episodes), fontsize="medium")
    return figure


def _signals_figure(env: TaskEnv, policy: Policy, terms: dict[str, Term], seed: int) -> Figure:
    names, episodes = list(terms)[:6], _episode_count(env, 40)
    figure = Figure(figsize=(6.4, 1.2 + 2 * len(names)), layout="constrained")
    panels = figure.subplots(max(len(names), 1), sharex=True, squeeze=False)[:, 0]
    trace = []
    for info in _episodes(env, policy, episodes, seed):
        # Some signals, such as the action, have no value at reset.
        signals = dict.fromkeys(env.mission.monitor.signals, np.nan) | info["signals"]
        trace.append([predicates.value(terms[name], signals) for name in names])
        if "is_success" in info:
            for panel, name, values in zip(panels, names, np.transpose(trace), strict=False):
                panel.plot(values, color=_MET if info["is_success"] else _MISSED, alpha=0.35)
                panel.set_ylabel(name, parse_math=False)
            trace = []
    panels[0].set_title(_title(episodes))
    panels[-1].set_xlabel("time")
    return figure


def plot_history(
    history: Sequence[Round],
    thresholds: Sequence[float],
    path: FilePath,
    optimal_cost: float | None = None,
) -> None:
    """The multipliers of each round, with the cost and the probabilities of its response."""
    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    multipliers, costs, probabilities = figure.subplots(3, sharex=True)
    measured = [one for one in history if one.probabilities is not None]
    rounds = [one.round for one in measured]
    costs.plot(rounds, [one.cost for one in measured], ".-", color="#40454d", label="response")
    if optimal_cost is not None:
        costs.axhline(optimal_cost, color="#40454d", linestyle="--", label="optimum")
    for i, threshold in enumerate(thresholds):
        which, colour = f" {i + 1}" if len(thresholds) > 1 else "", f"C{i}"
        multipliers.plot(
            [one.round for one in history],
            [one.multipliers[i] for one in history],
            ".-",
            color=colour,
        )
        chances = [one.probabilities[i] for one in measured if one.probabilities]
        probabilities.plot(rounds, chances, ".-", color=colour, label=f"response{which}")
        probabilities.axhline(threshold, color=colour, linestyle="--", label=f"threshold{which}")
    multipliers.set(ylabel="multiplier", title="Each round's response, before mixing")
    costs.set(ylabel="cost")
    probabilities.set(ylabel="probability", xlabel="round", ylim=(-0.05, 1.05))
    probabilities.xaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in (costs, probabilities):
        panel.legend(fontsize="small", ncols=2)
    _save(figure, path)


def _save(figure: Figure, path: FilePath) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)
