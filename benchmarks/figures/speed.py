"""Our speed beside each peer's, in one run. Needs the `peers` extra and an idle machine."""

from __future__ import annotations

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

import stl_gym
from stl_gym.benchmarks.figures import monitor_speed, random_grids, wrapper_speed
from stl_gym.benchmarks.figures.timing import fastest, rates, stepper
from stl_gym.benchmarks.figures.trials import PAPER_EXPERIMENTS, print_header, print_row, trial
from stl_gym.envs.factory import make_env

PATROL = "STLGrid-Patrol-v0"


def hall(side: int, horizon: int | None = None) -> gym.Env[Any, Any]:
    return make_env(random_grids.hall(side, horizon))


def stepping() -> None:
    steps = 100_000
    times = fastest(*(stepper(gym.make(name), steps) for name in (PATROL, "FrozenLake-v1")))
    rates("Steps of one Patrol", "FrozenLake-v1", steps, times, "at least 3x")
    times = fastest(stepper(hall(256, 96), steps), stepper(hall(8, 96), steps))
    rates("Steps on a 256 x 256 map", "8 x 8", steps, times, "about 1x")


def vector() -> None:
    copies, steps = 4096, 340

    def batch_stepper(name: str) -> Callable[[], object]:
        envs: Any = gym.make_vec(name, copies)
        actions = np.random.default_rng(0).integers(
            envs.single_action_space.n, size=(steps, copies)
        )
        envs.reset(seed=0)
        return lambda: [envs.step(batch)[1][0] for batch in actions]

    times = fastest(batch_stepper(PATROL), batch_stepper("CartPole-v1"), repeats=9)
    rates("Steps of 4,096 Patrols", "vector CartPole", copies * steps, times, "at least 4x")


def zones() -> None:
    copies, steps, ant_steps = 1024, 100, 1000
    envs: Any = gym.make_vec("STLZones-Branch-v0", copies)
    ant, rng = gym.make("Ant-v5"), np.random.default_rng(0)
    batches, actions = rng.uniform(-1, 1, (steps, copies, 2)), rng.uniform(-1, 1, (ant_steps, 8))

    def ours() -> None:
        envs.reset(seed=0)
        for batch in batches:
            envs.step(batch)

    def theirs() -> None:
        ant.reset(seed=0)
        for action in actions:
            if any(ant.step(action)[2:4]):
                ant.reset()

    own, peer = fastest(ours, theirs)
    count = copies * steps
    times = [own, peer * count / ant_steps]
    rates("Steps of 1,024 Zones", "one Ant-v5", count, times, "at least 50x")


def monitoring() -> None:
    import rtamt

    formula = stl_gym.make(PATROL).unwrapped.formulas[0]  # type: ignore[attr-defined]
    monitor, length = stl_gym.Monitor(formula), formula.horizon + 1
    episodes = np.random.default_rng(0).uniform(0, 4, (400, length, 2)).tolist()
    peer = rtamt.StlDiscreteTimeSpecification()
    for name in "xy":
        peer.declare_var(name, "float")
    peer.spec = str(formula).replace("G[", "always[").replace("F[", "eventually[")
    peer.parse()
    peer.pastify()
    clock = iter(range(sys.maxsize))

    def ours() -> None:
        for episode in episodes:
            state = monitor.start
            for x, y in episode:
                state = monitor.step(state, {"x": x, "y": y})

    def theirs() -> None:  # It runs on without resets, which only helps it.
        for episode in episodes:
            for x, y in episode:
                peer.update(next(clock), [("x", x), ("y", y)])

    rates(
        "Monitor steps, Patrol formula",
        "RTAMT online",
        len(episodes) * length,
        fastest(ours, theirs),
        "at least 20x",
    )


def _solve_hall(side: int) -> tuple[float, float, int, float]:
    """Seconds to build and solve, the cost, the product's size, and the process's peak MB."""
    stl_gym.solve(PATROL)  # Loads the compiled kernels.
    started = time.perf_counter()
    best = stl_gym.solve(hall(side))
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, best.cost, best.states, peak / (2**20 if sys.platform == "darwin" else 2**10)


def _storm_hall(side: int) -> tuple[float, float]:
    """The query's seconds alone: writing and reading the model are not counted."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        export = stl_gym.export(hall(side), Path(folder, "hall.drn"))
        model = stormpy.build_model_from_drn(str(export.model))
    started = time.perf_counter()
    result = stormpy.model_checking(model, stormpy.parse_properties(export.query)[0])
    return time.perf_counter() - started, float(result[model.initial_states[0]])


def _in_new_process(function: Callable[[int], Any], side: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, side).result()


def solving() -> None:
    small, large = (min(_in_new_process(_solve_hall, side) for _ in range(3)) for side in (64, 186))
    storm = _in_new_process(_storm_hall, 64)
    ours = f"{small[0]:.2f} s, {small[3]:.0f} MB, cost {small[1]:.6f}"
    print_row(
        f"hall64, {small[2]:,} states",
        ours,
        f"Storm: {storm[0]:.1f} s, cost {storm[1]:.4f}",
        f"{storm[0] / small[0]:.0f}x",
        "at least 200x, under 1 GB",
    )
    print_row(
        f"A hall with {large[2]:,} states",
        f"{large[0]:.2f} s, {large[3]:.0f} MB",
        "hall64",
        f"{large[2] / small[2]:.0f}x states, {large[0] / small[0]:.0f}x time",
        "under a minute and 8 GB",
    )


def learning() -> None:
    steps = 1_000_000
    trial(PAPER_EXPERIMENTS[0], 50_000, 0, {})  # Loads the compiled kernels.
    lake = fastest(stepper(gym.make("FrozenLake-v1"), steps), repeats=2)[0]
    for experiment in PAPER_EXPERIMENTS:
        runs = [trial(experiment, steps, seed, {}) for seed in range(10)]
        slowest, gap = max(run.seconds for run in runs), max(run.gap for run in runs)
        ours = (
            f"{slowest:.2f} s, gap {gap:+.2%}, shortfall "
            f"{max(0, *(-run.margin for run in runs)):.4f}"
        )
        what = f"Learning {experiment.name} in 1M steps, worst of 10 seeds"
        print_row(
            what,
            ours,
            f"1M FrozenLake-v1 steps: {lake:.1f} s",
            f"{slowest / lake:.3f}",
            "under 0.2, 2%, 0.005",
        )


def importing() -> None:
    def importer(name: str) -> Callable[[], object]:
        code = (
            f"import sys, {name}; sys.exit(bool({{'torch', 'cvxpy', 'matplotlib'}} & "
            "set(sys.modules)))"
        )
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    ours, theirs = fastest(importer("stl_gym"), importer("gymnasium"), repeats=10)
    print_row(
        "`import stl_gym`",
        f"{ours:.3f} s",
        f"`import gymnasium`: {theirs:.3f} s",
        f"{ours / theirs:.2f}x",
        "at most 1.5x",
    )


_PARTS = {
    part.__name__: part
    for part in (
        stepping,
        vector,
        zones,
        wrapper_speed.wrapping,
        wrapper_speed.workers,
        monitoring,
        monitor_speed.against_reelay,
        monitor_speed.long_trace,
        solving,
        learning,
        importing,
    )
}


def main(
    parts: Annotated[list[str] | None, typer.Argument(help=f"Any of: {', '.join(_PARTS)}.")] = None,
) -> None:
    if unknown := set(parts or ()) - set(_PARTS):
        raise typer.BadParameter(f"unknown part {min(unknown)!r}")
    print_header("What", "STL-Gym", "Peer", "Ratio", "Target")
    for name in parts or _PARTS:
        _PARTS[name]()


if __name__ == "__main__":
    typer.run(main)
