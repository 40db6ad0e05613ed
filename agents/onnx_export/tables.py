"""A table of actions within the graph."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.agents.onnx_export.layouts import Rows, TracedLayout
from stl_gym.agents.onnx_export.tracing import look_up
from stl_gym.policies import TablePolicy
from stl_gym.policies.policy import action_count


def table_action(policy: TablePolicy, rows: Rows, draw: Any) -> Any:
    """As `TablePolicy.act`, with `draw` as its random number."""
    inner, clocks = TracedLayout(policy.layout).decode(rows)
    index, count = policy.index, action_count(policy.action_space)
    states = index.states.rows[: index.state_count]
    if inner.dtype.kind == "f":  # The table knows floats by their bits.
        states, inner = states.view(float).astype(np.float32), inner.astype(np.float32)
    state, state_known = _find_row(states, inner)
    clock, clock_known = _find_row(index.clocks.rows, clocks)
    node = look_up(index.node_of_clock[: len(index.clocks)], clock)
    entry, known = node * index.state_count + state, state_known & clock_known & (node >= 0)
    if index.keys is not None:
        key, entry = entry, _find_sorted(index.keys, entry)
        known = known & (look_up(index.keys, entry) == key)
    entry = np.where(known, entry, 0)
    actions = look_up(policy.actions.astype(np.min_scalar_type(-count)), entry).ravel()
    column = 0
    if policy.chances is not None:
        bounds = look_up(policy.chances.astype(np.float32), entry).ravel().astype(float).cumsum()
        column = position_of(draw, bounds)
    uniform = position_of(draw, np.arange(1.0, count + 1))
    chosen = np.where(known, look_up(actions, column).astype(np.int64), uniform)
    return chosen + getattr(policy.action_space, "start", 0)


def position_of(draw: Any, bounds: Any) -> Any:
    """The outcome that a number in [0, 1) picks, given the cumulative chances."""
    return (bounds <= draw * bounds[-1:]).sum(keepdims=True)


def _find_row(table: np.ndarray, row: Any) -> tuple[Any, Any]:
    """The position of a row in a table, and whether it is there at all."""
    if not table.shape[1]:
        return np.zeros(1, np.int64), np.ones(1, bool)
    matches = np.all(row == table, axis=1)
    return matches[None].argmax(axis=1), matches.any(keepdims=True)


def _find_sorted(keys: np.ndarray, key: Any) -> Any:
    """By bisection, the last position whose key is not above `key`, or else 0."""
    found: Any = np.zeros(1, np.int64)
    for bit in reversed(range((len(keys) - 1).bit_length())):
        tried = np.minimum(found + (1 << bit), len(keys) - 1)
        found = np.where(look_up(keys, tried) <= key, tried, found)
    return found
