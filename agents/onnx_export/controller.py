"""The whole graph: what one call of a `Controller` does, from the bare observation on."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import onnx
from onnx import helper

import stl_gym
from stl_gym.agents.onnx_export import mission as monitoring
from stl_gym.agents.onnx_export import numpy_rules  # noqa: F401  (It registers the rules.)
from stl_gym.agents.onnx_export.graph import OPSET, ExportError, Graph, declaration
from stl_gym.agents.onnx_export.layouts import Rows
from stl_gym.agents.onnx_export.policies import BELOW_ONE, Situation, policy_action
from stl_gym.agents.onnx_export.signals import SignalInputs
from stl_gym.agents.onnx_export.state import State
from stl_gym.agents.onnx_export.tracing import Traced, example_of, look_up, name_in
from stl_gym.envs.core.running_statistics import OBSERVATIONS
from stl_gym.envs.observation.spaces import Columns, pick
from stl_gym.envs.observation.texts import Texts
from stl_gym.policies import Policy
from stl_gym.policies.actions import mask_width
from stl_gym.policies.controller import Wiring

FORMAT_VERSION = 1
_IR_VERSION = 8  # The oldest that has our operators, so that old runtimes open the file.
_LARGEST_WHOLE = 2**24  # Beyond it, float32 skips whole numbers.
_LARGEST_FILE = 2**31 - 2**20


def controller_model(policy: Policy, wiring: Wiring) -> onnx.ModelProto:
    _require_exportable(policy, wiring)
    graph, mission, columns = Graph(), wiring.mission, wiring.layout.inner
    state, signals = State(graph), SignalInputs(wiring)
    masked = mask_width(policy.action_space) * policy.needs.masks
    names = [*signals.names, *(f"action_mask[{choice}]" for choice in range(masked))]
    sizes = {"observation": len(columns.sizes), "signals": len(names), "state": 0, "draw": 1}
    observation, given, _, draw = (
        Traced(graph, name, np.zeros(size, np.float32)) for name, size in sizes.items()
    )
    if wiring.normalisation is not None:
        mean, scale = map(np.ravel, wiring.normalisation)
        observation = ((observation - mean) / scale).astype(np.float32)

    calls = state.take(1)
    time = calls.astype(np.int64)
    state.put(calls, calls + 1)
    clocks, status = np.zeros((1, 0), np.int64), np.zeros(0)
    if mission is not None:
        values = signals.values(given, observation, time)
        flags, status = monitoring.follow(mission.monitor, values, time, state, signals.unrounded)
        if wiring.shown is not None:  # The policy learned with the flags of an earlier release.
            flags, _ = monitoring.follow(
                wiring.shown.monitor, values, time, state, signals.unrounded
            )
        clocks = np.concatenate([time, flags])[None]
    masks = given[None, len(signals.names) :] != 0 if masked else None
    situation = Situation(graph, Rows(_inner_row(columns, observation), clocks), masks)
    chosen = policy_action(
        policy, situation, time == 0, draw.astype(float).clip(0, BELOW_ONE), state
    )
    action = _bare_action(policy, wiring, chosen, masks)

    if mission is not None:  # At the horizon no decision is left, and after it nothing changes.
        last_action, last_status = state.take(len(action)), state.take(mission.count)
        action = np.where(time >= mission.horizon, last_action, action)
        status = np.where(time > mission.horizon, last_status, status)
        state.put(last_action, action)
        state.put(last_status, status)
    now, following = state.now_and_next()
    if mission is not None:
        following = np.where(time > mission.horizon, now, following)

    sizes["state"] = state.size
    inputs = [declaration(name, np.zeros(size, np.float32)) for name, size in sizes.items()]
    results = {"action": action, "next_state": following, "status": status}
    outputs = {
        name: (name_in(graph, value, np.float32), example_of(value).astype(np.float32))
        for name, value in results.items()
    }
    if sum(len(constant.raw_data) for constant in graph.constants) > _LARGEST_FILE:
        raise ExportError("The policy is larger than the 2 GB that one ONNX file can hold.")
    model = helper.make_model(
        graph.finished(inputs, outputs),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="stl-gym",
        producer_version=stl_gym.__version__,
    )
    facts = _metadata(wiring) | {"signals": names, "state_size": state.size}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    onnx.checker.check_model(model)
    return model


def _require_exportable(policy: Policy, wiring: Wiring) -> None:
    normalised = any(entry["kind"] == OBSERVATIONS for entry in policy.needs.statistics)
    if normalised and wiring.normalisation is None:
        raise ExportError(
            "NormalizeObservation cannot be exported here, since another wrapper changes the "
            "observations after it. Put it directly inside STLWrapper."
        )
    if wiring.layout.sizes.max() > _LARGEST_WHOLE:
        raise ExportError(
            f"An entry of the observation, the time or a flag has over {_LARGEST_WHOLE:,} values, "
            "which float32 cannot tell apart."
        )


def _inner_row(columns: Columns, observation: Traced) -> Any:
    """As `Columns.rows`."""
    starts = np.zeros(len(columns.sizes))
    for leaf in columns.leaves:
        starts[leaf.columns] = leaf.start
    return (observation - starts if starts.any() else observation).astype(columns.dtype)[None]


def _bare_action(policy: Policy, wiring: Wiring, action: Any, masks: Any) -> Any:
    """As `Policy.for_environment` and the controller's rescaling, with the result flattened."""
    space = policy.action_space
    if masks is not None:
        action = _allowed(Columns(space), action, masks[0])
    taken = policy.for_environment(action.reshape(1, *(space.shape or ())), None)
    leaves = Columns(policy.needs.actions or space).leaves
    flat = np.concatenate([np.ravel(pick(taken, leaf.path)) for leaf in leaves], dtype=np.float32)
    if wiring.action_bounds is None:
        return flat
    low, high = map(np.ravel, wiring.action_bounds)
    return np.clip(low + (flat + 1) / 2 * (high - low), low, high)


def _allowed(columns: Columns, action: Any, masks: Any) -> Any:
    """As `actions.allowed`: each masked choice gives way to the next that is allowed."""
    starts = np.broadcast_to(columns.leaves[0].start, len(columns.sizes))
    firsts, entries = np.cumsum(columns.sizes) - columns.sizes, []
    for choice, start, first, count in zip(action, starts, firsts, columns.sizes, strict=True):
        order = (choice.astype(np.int64) - start + np.arange(count)) % count
        entries.append(look_up(order, look_up(masks, first + order).argmax()) + start)
    return np.stack(entries)


def _metadata(wiring: Wiring) -> dict[str, Any]:
    mission, leaves = wiring.mission, wiring.layout.inner.leaves
    parts = [
        {"name": leaf.name, "shape": leaf.space.shape}
        | ({"texts": leaf.space.texts} if isinstance(leaf.space, Texts) else {})
        for leaf in leaves
    ]
    return {
        "format_version": FORMAT_VERSION,
        "observation": parts,
        "formulas": [str(formula) for formula in mission.monitor.formulas] if mission else [],
        "thresholds": mission.thresholds if mission else [],
        "horizon": mission.horizon if mission else None,
    }
