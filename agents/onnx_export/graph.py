"""An ONNX graph under construction, whose values are known by name."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from stl_gym.errors import InputError

OPSET = 18


class ExportError(InputError):
    """Some part of an agent has no form in ONNX."""


class Graph:
    """Equal nodes and constants are made once. The body of a loop has the `outer` graph's too."""

    def __init__(self, outer: Graph | None = None) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._numbers: itertools.count[int] = outer._numbers if outer else itertools.count()
        self._made: dict[tuple[Any, ...], str] = {}

    def new_name(self) -> str:
        return f"v{next(self._numbers)}"

    def constant(self, value: Any, dtype: Any = None) -> str:
        array = np.asarray(value, dtype)
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self._made:
            self._made[key] = self.new_name()
            self.constants.append(numpy_helper.from_array(array, self._made[key]))
        return self._made[key]

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        key = operator, inputs, repr(attributes)
        if key not in self._made:
            self._made[key] = self.new_name()
            self.nodes.append(helper.make_node(operator, inputs, [self._made[key]], **attributes))
        return self._made[key]

    def include(self, other: onnx.GraphProto, inputs: dict[str, str]) -> list[str]:
        """Add a whole graph, with our values for its named inputs. Returns its outputs."""
        prefix = f"{self.new_name()}/"
        other = onnx.compose.add_prefix_graph(other, prefix)
        self.nodes += [helper.make_node("Identity", [v], [prefix + k]) for k, v in inputs.items()]
        self.nodes += other.node
        self.constants += other.initializer
        return [output.name for output in other.output]

    def finished(
        self, inputs: Sequence[onnx.ValueInfoProto], outputs: dict[str, tuple[str, np.ndarray]]
    ) -> onnx.GraphProto:
        """Each output is given by its value and an example. What none depends on is left out."""
        ends = [helper.make_node("Identity", [one], [name]) for name, (one, _) in outputs.items()]
        needed, kept = set(outputs), []
        for node in reversed([*self.nodes, *ends]):
            if not needed.isdisjoint(node.output):
                needed |= _names_read(node)
                kept.append(node)
        constants = [constant for constant in self.constants if constant.name in needed]
        declared = [declaration(name, example) for name, (_, example) in outputs.items()]
        return helper.make_graph(kept[::-1], self.new_name(), inputs, declared, constants)


def _names_read(node: onnx.NodeProto) -> set[str]:
    inner = (one for attribute in node.attribute for one in attribute.g.node)
    return set(node.input).union(*map(_names_read, inner))


def element_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def declaration(name: str, example: np.ndarray) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type(example.dtype), example.shape)
