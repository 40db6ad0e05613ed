"""The progress bar of a run, on stderr."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from stl_gym.agents.loop import Run


@contextlib.contextmanager
def step_progress(run: Run, shown: bool) -> Iterator[None]:
    if not shown or run.plan is None:
        yield
        return
    from rich import progress
    from rich.console import Console

    def status() -> str:
        latest = run.history[-1] if run.history else None
        if latest is None or latest.probabilities is None:
            return "learning"
        chances = ", ".join(f"{value:.3f}" for value in latest.probabilities)
        return f"round {latest.round}: cost {latest.cost:.2f}, probability {chances}"

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} steps"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(status(), total=run.plan.end, completed=run.simulator.steps)
        run.simulator.on_step = lambda steps: bar.update(
            task, completed=steps, description=status()
        )
        try:
            yield
        finally:
            run.simulator.on_step = None
