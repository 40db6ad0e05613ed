"""Tells a waiting user what is going on. Work that is over at once stays silent."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator

_PATIENCE = 0.1  # Seconds for which a stage must last to be shown.
_stages: list[str] = []
_showing = threading.Lock()


@contextlib.contextmanager
def stage(text: str) -> Iterator[None]:
    """Say what the work inside is. Of nested stages, the innermost is shown."""
    _stages.append(text)
    try:
        yield
    finally:
        _stages.remove(text)


@contextlib.contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Write each stage that takes a while to stderr, once."""
    if not (wanted and _showing.acquire(blocking=False)):
        yield
        return
    finished = threading.Event()
    watcher = threading.Thread(target=_watch, args=[finished], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
        _showing.release()


def at_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _watch(finished: threading.Event) -> None:
    told, before = set[str](), _stages[-1:]
    while not finished.wait(_PATIENCE):
        now = _stages[-1:]
        if now and now == before and now[0] not in told:
            told.add(now[0])
            print(f"{now[0]} ...", file=sys.stderr, flush=True)
        before = now
