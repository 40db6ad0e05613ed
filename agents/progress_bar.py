"""The progress bar of a run, on stderr."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from stl_gym.agents.outcome import Round

_INTERVAL = 0.05  # Seconds between updates, which cost more than a step of a grid.


@contextlib.contextmanager
def step_progress(
    history: Sequence[Round], start: int, end: int, shown: bool
) -> Iterator[Callable[[int], None] | None]:
    """Gives the function to call with the step count, if the bar is `shown`."""
    if not shown:
        yield None
        return
    from rich import progress
    from rich.console import Console

    steps, due = start, 0.0

    def status() -> str:
        latest = history[-1] if history else None
        if latest is None or latest.probabilities is None:
            return "learning"
        chances = ", ".join(f"{value:.3f}" for value in latest.probabilities)
        return f"round {latest.round}: cost {latest.cost:.2f}, probability {chances}"

    def update(count: int) -> None:
        nonlocal steps, due
        steps = count
        if (now := time.monotonic()) >= due:
            bar.update(task, completed=steps, description=status())
            due = now + _INTERVAL

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} steps"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(status(), total=end, completed=start)
        try:
            yield update
        finally:
            bar.update(task, completed=steps, description=status())
