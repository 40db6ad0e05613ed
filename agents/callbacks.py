"""Callbacks that log the rounds. A callback is any function of (agent, round)."""

from __future__ import annotations

import csv
import io
import os
import time
from typing import TYPE_CHECKING

from stl_gym.agents.outcome import Round
from stl_gym.errors import InputError
from stl_gym.support.atomic_files import require_writable, write_text

if TYPE_CHECKING:
    from stl_gym.agents.lagrangian import LagrangianAgent

CSV_FORMAT_VERSION = 1


class CSVLogger:
    """Writes the whole history after each round, so a resumed run's file is complete."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        require_writable(path)
        self._path = path

    def __call__(self, agent: LagrangianAgent, latest: Round) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, [*latest.flat(), "format_version"], CSV_FORMAT_VERSION)
        writer.writeheader()
        writer.writerows(one.flat() for one in agent.history)
        write_text(self._path, text.getvalue())


class TensorBoardLogger:
    """Writes each round's numbers as scalars over the steps. Needs the `tensorboard` extra."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        try:
            from tensorboard.summary.writer.event_file_writer import EventFileWriter
        except ImportError as error:
            raise InputError("TensorBoard logging needs the tensorboard extra.") from error
        self._writer = EventFileWriter(os.fspath(folder))

    def __call__(self, agent: LagrangianAgent, latest: Round) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=latest.steps)
        for name, value in latest.flat().items():
            if value is not None and name != "steps":
                event.summary.value.add(tag=f"rounds/{name}", simple_value=value)
        self._writer.add_event(event)
        self._writer.flush()
