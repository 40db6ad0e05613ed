"""Any policy within the graph. One that is written in plain NumPy is traced as it stands."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.network_policy import NetworkPolicy
from stl_gym.agents.deep.views import View
from stl_gym.agents.onnx_export.graph import ExportError, Graph
from stl_gym.agents.onnx_export.layouts import Rows, TracedLayout
from stl_gym.agents.onnx_export.state import State
from stl_gym.agents.onnx_export.tables import position_of, table_action
from stl_gym.agents.onnx_export.tracing import look_up
from stl_gym.errors import STLGymError
from stl_gym.policies import ModelPolicy, Policy, TablePolicy, UniformPolicy, vec_normalize
from stl_gym.policies.model_policy import is_sb3

BELOW_ONE = 1 - 2.0**-30


class Situation(NamedTuple):
    """What a policy acts on. `masks` is None, or [1, choice]."""

    graph: Graph
    rows: Rows
    masks: Any


def policy_action(policy: Policy, situation: Situation, first: Any, draw: Any, state: State) -> Any:
    """A flat action. A mixture draws its member when `first` is true, and keeps it in the state."""
    weights, members = zip(*(pair for pair in policy.components() if pair[0] > 0), strict=True)
    chosen: Any = 0
    if len(members) > 1:
        shares, kept = np.divide(weights, sum(weights)), state.take(1)
        bounds = shares.cumsum()
        chosen = np.where(first, position_of(draw, bounds), kept.astype(np.int64))
        state.put(kept, chosen)
        # Where the draw fell within the member's share is uniform again, and free for it to use.
        within = (draw - look_up(bounds - shares, chosen)) / look_up(shares, chosen)
        draw = np.where(first, within.clip(0, BELOW_ONE), draw)
    actions = []
    for member in members:
        memory = state.take(member.memory_size)
        try:
            action, following = _member_action(member, situation, memory[None], draw)
        except (STLGymError, AttributeError, LookupError, TypeError, ValueError) as error:
            reason = error if isinstance(error, ExportError) else f"it cannot be traced ({error!r})"
            raise ExportError(f"{_name(member)} cannot be exported: {reason}.") from error
        state.put(memory, following)
        actions.append(np.ravel(action).astype(policy.action_space.dtype))
    return look_up(np.stack(actions), chosen).ravel()


def _name(policy: Policy) -> str:
    if isinstance(policy, ModelPolicy):
        return f"The model {getattr(policy.model, '__name__', type(policy.model).__name__)}"
    return f"The policy {type(policy).__name__}"


def _member_action(policy: Policy, situation: Situation, memory: Any, draw: Any) -> tuple[Any, Any]:
    space, rows = policy.action_space, situation.rows
    if type(policy) is TablePolicy:
        return table_action(policy, rows, draw), memory
    if type(policy) is UniformPolicy:
        if not isinstance(space, spaces.Discrete):
            raise ExportError("it needs more than one random number in a step")
        return space.start + position_of(draw, np.arange(1.0, space.n + 1)), memory
    if type(policy) is NetworkPolicy:
        shown = vec_normalize.applied(policy.normalisation, _shown(policy.view, rows))
        action, memory = _network_action(policy.model, shown, memory, situation)
        return policy._actions(action), memory
    if isinstance(policy, ModelPolicy):
        if not is_sb3(policy.model) or hasattr(policy.model.policy, "lstm_actor"):
            raise ExportError("only tables and the networks of the built-in oracles are understood")
        seen = TracedLayout(policy.layout).observation(rows)
        shown = vec_normalize.applied(vec_normalize.frozen(policy.model), seen)
        return _network_action(policy.model.policy, shown, memory, situation)[
            0
        ] + policy.shift, memory
    no_generator: Any = None
    return _traceable(policy).act_within(rows, memory, no_generator, situation.masks)


def _network_action(network: Any, shown: Any, memory: Any, situation: Situation) -> tuple[Any, Any]:
    from stl_gym.agents.onnx_export.networks import network_action  # Tables need no PyTorch.

    return network_action(situation.graph, network, shown, memory, situation.masks)


def _shown(view: View, rows: Rows) -> Any:
    if type(view) is View:
        return TracedLayout(view.layout).observation(rows)
    return _traceable(view)(rows)


def _traceable(owner: Any) -> Any:
    """A policy or a view that reads `Rows`."""
    twin = object.__new__(type(owner))
    vars(twin).update(vars(owner), layout=TracedLayout(owner.layout))
    return twin
