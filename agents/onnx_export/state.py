"""The vector that carries an episode from one call of the graph to the next."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.onnx_export.graph import Graph
from stl_gym.agents.onnx_export.tracing import Traced


class State:
    """Each part takes the entries that it needs, 0 at first, and sets their next values."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.size = graph, 0
        self._parts: dict[str, tuple[Traced, Any]] = {}

    def take(self, count: int) -> Any:
        if not count:
            return np.zeros(0, np.float32)
        graph, bounds = self._graph, (self.size, self.size + count)
        name = graph.node("Slice", "state", *(graph.constant([end], np.int64) for end in bounds))
        part, self.size = Traced(graph, name, np.zeros(count, np.float32)), bounds[1]
        self._parts[name] = part, part
        return part

    def put(self, part: Any, value: Any) -> None:
        if len(part):
            self._parts[part.name] = part, np.ravel(value)

    def now_and_next(self) -> tuple[Any, Any]:
        now, following = zip(*self._parts.values(), strict=True)
        return np.concatenate(now), np.concatenate(following, dtype=np.float32)
