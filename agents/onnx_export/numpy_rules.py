"""NumPy's functions as ONNX nodes, with the types that NumPy would give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stl_gym.agents.onnx_export.graph import ExportError
from stl_gym.agents.onnx_export.tracing import RULES, apply, example_of, look_up, rearranged, rule

_ARITHMETIC: dict[Any, str] = {
    **{np.add: "Add", np.subtract: "Sub", np.multiply: "Mul", np.divide: "Div"},
    **{np.power: "Pow", np.float_power: "Pow", np.matmul: "MatMul", np.negative: "Neg"},
    **{np.minimum: "Min", np.maximum: "Max", np.abs: "Abs", np.sign: "Sign"},
    **{np.sqrt: "Sqrt", np.exp: "Exp", np.log: "Log", np.tanh: "Tanh", np.sin: "Sin"},
    **{np.floor: "Floor", np.ceil: "Ceil", np.rint: "Round"},
}
_IN_FLOAT32 = {np.arcsin: "Asin", np.arccos: "Acos", np.arctan: "Atan"}  # Runtimes have no double.
_COMPARISONS = {
    **{np.less: "Less", np.less_equal: "LessOrEqual", np.equal: "Equal"},
    **{np.greater: "Greater", np.greater_equal: "GreaterOrEqual"},
}
_LOGIC = {np.bitwise_and: "And", np.bitwise_or: "Or", np.bitwise_xor: "Xor", np.invert: "Not"}
_REDUCTIONS = {np.sum: "ReduceSum", np.mean: "ReduceMean", np.min: "ReduceMin", np.max: "ReduceMax"}


def _example(function: Callable[..., Any], inputs: Sequence[Any], **options: Any) -> np.ndarray:
    return np.asarray(function(*map(example_of, inputs), **options))


def _working_type(dtype: np.dtype[Any]) -> Any:
    """Runtimes lack most operators for Booleans and short integers."""
    return dtype if dtype.kind == "f" else np.int64


def _computed(operator: str, inputs: Sequence[Any], example: np.ndarray, dtype: Any) -> Any:
    return apply(operator, inputs, example.astype(dtype), dtype).astype(example.dtype)


@rule(*_ARITHMETIC)
def _arithmetic(function: Any, *inputs: Any) -> Any:
    example = _example(function, inputs)
    return _computed(_ARITHMETIC[function], inputs, example, _working_type(example.dtype))


@rule(*_IN_FLOAT32)
def _in_float32(function: Any, value: Any) -> Any:
    return _computed(_IN_FLOAT32[function], [value], _example(function, [value]), np.float32)


@rule(*_COMPARISONS)
def _comparison(function: Any, *inputs: Any) -> Any:
    dtype = _working_type(np.result_type(*map(example_of, inputs)))
    return apply(_COMPARISONS[function], inputs, _example(function, inputs), dtype)


@rule(*_LOGIC)
def _logic(function: Any, *inputs: Any) -> Any:
    example = _example(function, inputs)
    if example.dtype == bool:
        return apply(_LOGIC[function], inputs, example, bool)
    return _computed(f"Bitwise{_LOGIC[function]}", inputs, example, np.int64)


@rule(np.where)
def _where(function: Any, condition: Any, yes: Any, no: Any) -> Any:
    example = _example(function, [condition, yes, no])
    dtype = _working_type(example.dtype)
    inputs = [_cast(condition, bool), _cast(yes, dtype), _cast(no, dtype)]
    return apply("Where", inputs, example.astype(dtype)).astype(example.dtype)


def _cast(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else np.asarray(value, dtype)


@rule(np.remainder)
def _remainder(function: Any, left: Any, right: Any) -> Any:
    example = _example(function, [left, right])
    if example.dtype.kind != "f":
        return _computed("Mod", [left, right], example, np.int64)
    rest = apply("Mod", [left, right], example, example.dtype, fmod=1)
    return np.where((rest != 0) & ((rest < 0) != (right < 0)), rest + right, rest)


@rule(*_REDUCTIONS)
def _reduction(function: Any, value: Any, axis: Any = None, keepdims: bool = False) -> Any:
    example = _example(function, [value], axis=axis, keepdims=keepdims)
    dtype = _working_type(example.dtype)
    axes = np.arange(value.ndim) if axis is None else np.ravel(axis)
    inputs, kept = [value.astype(dtype), axes], int(keepdims)
    result = apply(_REDUCTIONS[function], inputs, example.astype(dtype), keepdims=kept)
    return result.astype(example.dtype)


@rule(np.argmin, np.argmax)
def _position(function: Any, value: Any, axis: int | None = None) -> Any:
    example = _example(function, [value], axis=axis)
    operator = "ArgMin" if function is np.argmin else "ArgMax"
    dtype = value.dtype if value.dtype.kind == "f" else np.int32
    along = value.ravel() if axis is None else value
    return apply(operator, [along], example, dtype, axis=axis or 0, keepdims=0)


@rule(np.cumsum)
def _cumsum(function: Any, value: Any, axis: int | None = None) -> Any:
    example = _example(function, [value], axis=axis)
    along = (value.ravel() if axis is None else value).astype(example.dtype)
    return apply("CumSum", [along, np.int64(axis or 0)], example)


@rule(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)
def _joined(function: Any, parts: Any, *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    return rearranged(lambda places: function(places, *arguments, **options), list(parts), dtype)


@rule(np.moveaxis, np.swapaxes, np.transpose, np.expand_dims, np.squeeze, np.roll, np.flip)
@rule(np.reshape, np.ravel, np.broadcast_to, np.repeat, np.tile)
def _moved(function: Any, value: Any, *arguments: Any, **options: Any) -> Any:
    if function is np.ravel:
        return value.ravel()
    return rearranged(lambda places: function(places[0], *arguments, **options), [value])


@rule(np.shape, np.ndim, np.size, np.zeros_like, np.ones_like, np.full_like)
def _fixed(function: Any, value: Any, *arguments: Any, **options: Any) -> Any:
    return function(value.example, *arguments, **options)


@rule(np.take_along_axis)
def _take_along_axis(function: Any, value: Any, index: Any, axis: int) -> Any:
    places = np.arange(value.size).reshape(value.shape)
    stride = np.prod(value.shape[axis % value.ndim + 1 :], dtype=int)
    return look_up(value.ravel(), places.take([0], axis) + index * stride)


def _clip(
    value: Any, low: Any = None, high: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    for bound, limit in (low, np.maximum), (min, np.maximum), (high, np.minimum), (max, np.minimum):
        value = value if bound is None else limit(value, bound)
    return value


def _arctan2(y: Any, x: Any) -> Any:
    steep = np.abs(y) > np.abs(x)  # The smaller is divided by the larger.
    angle = np.arctan(np.where(steep, x / y, y / np.where(x == 0, 1, x)))
    half_turn = np.where(y < 0, -np.pi, np.pi)
    return np.where(steep, half_turn / 2 - angle, np.where(x < 0, angle + half_turn, angle))


def _norm(value: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None:
        raise ExportError("it uses a norm other than Euclid's")
    return np.sqrt(np.sum(value * value, axis, keepdims=keepdims))


def _nan_to_num(value: Any, nan: float = 0.0) -> Any:
    largest = np.finfo(value.dtype).max
    return np.where(np.isnan(value), nan, value).clip(-largest, largest)


RULES.update(
    {
        np.not_equal: lambda left, right: ~np.equal(left, right),
        np.isnan: lambda value: value != value,
        np.isfinite: lambda value: np.abs(value) < np.inf,
        np.logical_not: lambda value: value == 0,
        np.logical_and: lambda left, right: (left != 0) & (right != 0),
        np.logical_or: lambda left, right: (left != 0) | (right != 0),
        np.any: lambda value, *given, **options: np.max(value != 0, *given, **options),
        np.all: lambda value, *given, **options: np.min(value != 0, *given, **options),
        np.square: lambda value: value * value,
        np.cos: lambda value: np.sin(value + np.pi / 2),
        np.tan: lambda value: np.sin(value) / np.cos(value),
        np.hypot: lambda left, right: np.sqrt(left * left + right * right),
        np.log1p: lambda value: np.log(1 + value),
        np.round: lambda value: np.rint(value) if value.dtype.kind == "f" else value,
        np.clip: _clip,
        np.arctan2: _arctan2,
        np.linalg.norm: _norm,
        np.nan_to_num: _nan_to_num,
    }
)
