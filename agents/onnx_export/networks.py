"""A Stable-Baselines3 network within the graph, by way of PyTorch's own exporter."""

from __future__ import annotations

import copy
import io
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from stl_gym.agents.onnx_export.graph import OPSET, ExportError, Graph
from stl_gym.agents.onnx_export.tracing import Traced, example_of, name_in
from stl_gym.policies.model_policy import takes_masks
from stl_gym.support.global_generators import undisturbed


class _Deterministic(torch.nn.Module):
    """Takes the observation's parts, and then the memory or the masks if the network uses any."""

    def __init__(self, network: Any, extra: str | None) -> None:
        super().__init__()
        self.network, self._extra = network, extra

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        network, space = self.network, self.network.observation_space
        seen = (
            dict(zip(space, inputs, strict=False)) if isinstance(space, spaces.Dict) else inputs[0]
        )
        if self._extra == "memory":
            hidden, cell = inputs[-1].reshape(2, *network.lstm_hidden_state_shape[::2]).unsqueeze(2)
            action, memory = network._predict(seen, (hidden, cell), torch.zeros(1), True)
            return action, torch.cat(memory).reshape(1, -1)
        options = {"action_masks": inputs[-1]} if self._extra == "masks" else {}
        return (network._predict(seen, deterministic=True, **options),)


def network_action(
    graph: Graph, network: Any, shown: Any, memory: Any, masks: Any
) -> tuple[Any, Any]:
    """As the deterministic `predict` of SB3's policy object: the action, and the next memory."""
    space, actions = network.observation_space, network.action_space
    keyed = isinstance(space, spaces.Dict)
    parts = [(shown[key], space[key]) for key in space] if keyed else [(shown, space)]
    inputs, extra = [_as_declared(*part) for part in parts], None
    if memory.size:
        inputs, extra = [*inputs, memory], "memory"
    elif masks is not None and takes_masks(network):
        inputs, extra = [*inputs, masks], "masks"
    module = _Deterministic(copy.deepcopy(network).cpu(), extra).eval()
    examples = tuple(torch.from_numpy(np.zeros_like(example_of(one))) for one in inputs)
    names, file = [f"input{number}" for number in range(len(inputs))], io.BytesIO()
    try:
        with warnings.catch_warnings(), torch.no_grad(), undisturbed():
            warnings.simplefilter("ignore")  # Of checks on shapes, which are fixed here.
            results = module(*examples)
            options: Any = {"input_names": names, "opset_version": OPSET, "dynamo": False}
            torch.onnx.export(module, examples, file, **options)  # type: ignore[arg-type]
    except Exception as error:
        raise ExportError(f"PyTorch cannot export its {type(network).__name__}: {error}") from error
    given = {name: name_in(graph, one) for name, one in zip(names, inputs, strict=True)}
    outputs = graph.include(onnx.load_from_string(file.getvalue()).graph, given)
    action, *kept = (Traced(graph, *pair) for pair in zip(outputs, results, strict=True))
    chosen = action.reshape(-1, *actions.shape)
    if isinstance(actions, spaces.Box):
        squashed = network.squash_output
        low, high = actions.low, actions.high
        chosen = low + 0.5 * (chosen + 1.0) * (high - low) if squashed else chosen.clip(low, high)
    return chosen, kept[0] if kept else memory


def _as_declared(value: Any, space: Any) -> Any:
    """SB3 turns an image whose channels come last."""
    if is_image_space(space) and value.shape[1:] != space.shape:
        value = value.transpose(0, 3, 1, 2)
    return value.reshape(-1, *space.shape).astype(np.float32)
