"""Arrays that write ONNX nodes when NumPy code runs on them.

The export runs the product's own code on these, so the two cannot drift apart. Each array has an
example, on which NumPy itself works out the shapes and the types.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper

from stl_gym.agents.onnx_export.graph import ExportError, Graph, declaration, element_type

RULES: dict[Any, Callable[..., Any]] = {}
"""How to trace each of NumPy's functions. `numpy_rules` fills it in."""


def _method(function: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: function(*arguments, **options)


class Traced(NDArrayOperatorsMixin):
    """A value of a graph. Its shape is fixed."""

    def __init__(self, graph: Graph, name: str, example: Any) -> None:
        self.graph, self.name, self.example = graph, name, np.asarray(example)
        self.shape, self.dtype = self.example.shape, self.example.dtype
        self.ndim, self.size = self.example.ndim, self.example.size

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise ExportError(f"it uses numpy.{ufunc.__name__} in a way that cannot be traced")
        return self.__array_function__(ufunc, (), arguments, {})

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in RULES:
            raise ExportError(f"it uses numpy.{function.__name__}, which has no rule for ONNX")
        with np.errstate(all="ignore"):
            return RULES[function](*arguments, **options)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise ExportError("its code depends on values that are known only when it runs")

    __bool__ = __index__ = __float__ = __array__

    def __len__(self) -> int:
        return len(self.example)

    def __iter__(self) -> Iterator[Traced]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return rearranged(lambda parts: parts[0][key], [self])

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if self.dtype == dtype:
            return self
        example = np.zeros(self.shape, dtype)
        return Traced(
            self.graph, self.graph.node("Cast", self.name, to=element_type(dtype)), example
        )

    def reshape(self, *shape: Any) -> Any:
        example = self.example.reshape(*shape)
        if example.shape == self.shape or not example.size:
            return self if example.size else example
        target = self.graph.constant(example.shape, np.int64)
        return Traced(self.graph, self.graph.node("Reshape", self.name, target), example)

    def ravel(self) -> Any:
        return self.reshape(-1)

    def copy(self) -> Traced:
        return self

    def transpose(self, *axes: Any) -> Any:
        return rearranged(lambda parts: parts[0].transpose(*axes), [self])

    T = property(transpose)
    sum, mean, min, max = map(_method, (np.sum, np.mean, np.min, np.max))
    any, all, argmin, argmax = map(_method, (np.any, np.all, np.argmin, np.argmax))
    clip, cumsum, round = map(_method, (np.clip, np.cumsum, np.round))


def example_of(value: Any) -> Any:
    return value.example if isinstance(value, Traced) else value


def name_in(graph: Graph, value: Any, dtype: Any = None) -> str:
    """The name of a traced value or of a constant, cast to `dtype` if one is given."""
    if not isinstance(value, Traced):
        return graph.constant(value, dtype)
    name: str = (value if dtype is None else value.astype(dtype)).name
    return name


def apply(
    operator: str, inputs: Sequence[Any], example: Any, dtype: Any = None, **options: Any
) -> Any:
    """One node, whose result is like `example`. With `dtype`, its inputs are cast to that."""
    if not np.size(example):
        return example
    graph = next(one.graph for one in inputs if isinstance(one, Traced))
    names = [name_in(graph, one, dtype) for one in inputs]
    return Traced(graph, graph.node(operator, *names, **options), example)


def rearranged(
    function: Callable[[list[Any]], Any], parts: Sequence[Any], dtype: Any = None
) -> Any:
    """The result of a function that only moves entries about, found by running it on positions."""
    dtype = dtype or np.result_type(*map(example_of, parts))
    shapes = [np.shape(example_of(part)) for part in parts]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    ranges = zip(ends, ends[1:], shapes, strict=False)
    positions = np.asarray(function([np.arange(a, b).reshape(shape) for a, b, shape in ranges]))
    if not positions.size:
        return np.zeros(positions.shape, dtype)
    flat = [np.ravel(part).astype(dtype) for part in parts if np.size(example_of(part))]
    if not any(isinstance(part, Traced) for part in flat):
        return np.concatenate(flat)[positions]
    joined = flat[0] if len(flat) == 1 else apply("Concat", flat, np.zeros(ends[-1], dtype), axis=0)
    first, order = positions.flat[0], positions.ravel()
    example = np.zeros(order.shape, dtype)
    if not np.array_equal(order, first + np.arange(len(order))):
        joined = apply("Gather", [joined, order.astype(np.int32)], example)
    elif len(order) < len(joined):
        joined = apply("Slice", [joined, [first], [first + len(order)]], example)
    return joined.reshape(positions.shape)


def look_up(table: Any, index: Any) -> Any:
    """`table[index]`. NumPy would not let a traced index into a constant table."""
    if not isinstance(index, Traced):
        return table[index]
    known = example_of(table)
    example = np.zeros(index.shape + known.shape[1:], known.dtype)
    return apply("Gather", [table, index.astype(np.int64)], example)


def repeat(step: Callable[[Any], Any], count: Any, value: Any) -> Traced:
    """`step` applied `count` times, as a loop."""
    graph, body = value.graph, Graph(value.graph)
    examples = np.zeros((), np.int64), np.ones((), bool), value.example
    turn, going, carried = (Traced(body, body.new_name(), example) for example in examples)
    outputs = {body.new_name(): (one.name, one.example) for one in (going, step(carried))}
    inputs = [declaration(one.name, one.example) for one in (turn, going, carried)]
    result = Traced(graph, graph.new_name(), value.example)
    given = [count.astype(np.int64).reshape(()).name, graph.constant(True), value.name]
    finished = body.finished(inputs, outputs)
    graph.nodes.append(helper.make_node("Loop", given, [result.name], body=finished))
    return result


def rule(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers how to trace some functions. The rule is first given the function itself."""

    def register(trace: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update({function: functools.partial(trace, function) for function in functions})
        return trace

    return register
