"""Operators that combine values along axes: reductions, products of matrices and normalizations."""

from __future__ import annotations

import string
from collections.abc import Callable
from typing import Any

import numpy as np

from .._layers.moves import padded
from .._layers.statistics import (
    Axes,
    by_channel,
    in_order,
    log_softmax,
    log_sum_exp,
    magnitude_power,
    norm,
    softmax,
    spatial,
    standardized,
)
from .._traced import has_traced
from .nodes import Node, Refusal
from .shaping import flattened, wholes


def _sum(x: Any, axes: Axes) -> Any:
    return x.sum(axes, keepdims=True)


def _mean(x: Any, axes: Axes) -> Any:
    return x.mean(axes, keepdims=True)


def _largest(x: Any, axes: Axes) -> Any:
    return x.max(axes, keepdims=True)


def _reduction(function: Callable[[Any, Axes], Any]) -> Callable[..., Any]:
    def reduced(node: Node, x: Any) -> Any:
        every = range(x.ndim)
        given = wholes(node.get("axes", [])) or ([] if node.get("noop_with_empty_axes") else every)
        axes = tuple(sorted({every[axis] for axis in given}))
        if not x.size and function in (_REDUCTIONS["Max"], _REDUCTIONS["Min"]):
            raise Refusal("of no values")
        result = function(x, axes)
        return (
            result if node["keepdims"] else result.reshape([x.shape[own] for own in every if own not in axes])
        )

    return reduced


def _cumulative_sum(node: Node, x: Any) -> Any:
    (axis,) = wholes(node["axis"])
    weights = np.tri(x.shape[axis], k=-node["exclusive"], dtype=x.dtype)
    return np.moveaxis(np.moveaxis(x, axis, -1) @ (weights if node["reverse"] else weights.T), -1, axis)


def _place_of(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def place(node: Node, x: Any) -> Any:
        axis, is_last = node["axis"], node.get("select_last_index")
        found = extreme(np.flip(x, axis) if is_last else x, axis, keepdims=bool(node["keepdims"]))
        return x.shape[axis] - 1 - found if is_last else found

    return place


def _top_k(node: Node, x: Any) -> Any:
    (count,) = wholes(node.get("K", node.get("k")))
    if count > x.shape[node["axis"]]:
        raise Refusal("of more values than its axis has")
    return in_order(x, node["axis"], count, bool(node.get("largest", 1)))


def _along_classes(function: Callable[[Any, int], Any]) -> Callable[..., Any]:
    def operator(node: Node, x: Any) -> Any:
        if node.version >= 13:
            return function(x, range(x.ndim)[node["axis"]])
        return function(flattened(x, node["axis"]), 1).reshape(x.shape)

    return operator


def _gemm(node: Node, a: Any, b: Any, c: Any = None) -> Any:
    a = np.swapaxes(a, -1, -2) if node["transA"] and a.ndim > 1 else a
    product = node["alpha"] * (a @ (b.T if node["transB"] else b))
    return product if c is None or not node["beta"] else product + node["beta"] * c


def _einsum(node: Node, *operands: Any) -> Any:
    equation = node["equation"].replace(" ", "")
    given, arrow, wanted = equation.partition("->")
    if not arrow:
        wanted = "..." + "".join(sorted(own for own in given if own.isalpha() and given.count(own) == 1))
    terms = given.split(",")
    # The axes that an ellipsis stands for get letters of their own, lined up from the right.
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)
    counts = [own.ndim - len(term.replace("...", "")) for term, own in zip(terms, operands, strict=True)]
    named = [term.replace("...", spare[:count][::-1]) for term, count in zip(terms, counts, strict=True)]
    return np.einsum(f"{','.join(named)}->{wanted.replace('...', spare[: max(counts)][::-1])}", *operands)


def _batch_normalization(node: Node, x: Any, *parameters: Any) -> Any:
    if node.get("training_mode") or not node.get("is_test", 1) or any(node.outputs[1:]):
        raise Refusal("in training mode")
    scale, bias, mean, variance = (by_channel(own, x) for own in parameters)
    return (x - mean) * (scale / np.sqrt(variance + node["epsilon"])) + bias


def _instance_normalization(node: Node, x: Any, scale: Any, bias: Any) -> Any:
    return standardized(x, spatial(x), node["epsilon"]) * by_channel(scale, x) + by_channel(bias, x)


def _group_normalization(node: Node, x: Any, scale: Any, bias: Any) -> Any:
    groups = standardized(x.reshape(len(x), node["num_groups"], -1), (2,), node["epsilon"])
    # Before operator set 21, there is a scale for each group and not for each channel.
    scale, bias = (by_channel(np.repeat(own, x.shape[1] // own.size), x) for own in (scale, bias))
    return groups.reshape(x.shape) * scale + bias


def _layer_normalization(node: Node, x: Any, scale: Any, bias: Any = None) -> list[Any]:
    axes = tuple(range(x.ndim)[node["axis"] :])
    mean, factor = _mean(x, axes), (x.var(axes, keepdims=True) + node["epsilon"]) ** -0.5
    scaled = (x - mean) * factor * scale
    return [scaled if bias is None else scaled + bias, mean, factor]


def _rms_normalization(node: Node, x: Any, scale: Any) -> Any:
    return x * (_mean(x * x, tuple(range(x.ndim)[node["axis"] :])) + node["epsilon"]) ** -0.5 * scale


def _lp_normalization(node: Node, x: Any) -> Any:
    total = _sum(magnitude_power(x, node["p"]), (node["axis"],))
    # A zero is left as it is. An encrypted one is outside the root's range, and so is refused.
    return x * (total if has_traced(total) else np.where(total == 0, 1, total)) ** (-1 / node["p"])


def _local_response_normalization(node: Node, x: Any) -> Any:
    size, channels = node["size"], x.shape[1]
    squares = padded(x * x, [(0, 0), ((size - 1) // 2, size // 2)] + [(0, 0)] * (x.ndim - 2))
    total = sum(squares[:, first : first + channels] for first in range(size))
    return x * (node["bias"] + node["alpha"] / size * total) ** -node["beta"]


def _dequantize(node: Node, x: Any, scale: Any, zero: Any = None) -> Any:
    def spread(values: Any) -> Any:
        if values.size == 1:
            return values.reshape(())
        axis = range(x.ndim)[node.get("axis", 1)]
        if block := node.get("block_size"):
            return np.take(values, np.arange(x.shape[axis]) // block, axis)
        return values.reshape(-1, *[1] * (x.ndim - 1 - axis))

    return (x.astype(float) - (0.0 if zero is None else spread(zero))) * spread(scale)


_REDUCTIONS: dict[str, Callable[[Any, Axes], Any]] = {
    "L1": lambda x, axes: norm(x, axes, 1),
    "L2": lambda x, axes: norm(x, axes, 2),
    "LogSum": lambda x, axes: np.log(_sum(x, axes)),
    "LogSumExp": log_sum_exp,
    "Max": _largest,
    "Mean": _mean,
    "Min": lambda x, axes: x.min(axes, keepdims=True),
    "Prod": lambda x, axes: x.prod(axes, keepdims=True),
    "Sum": _sum,
    "SumSquare": lambda x, axes: _sum(x * x, axes),
}

OPERATORS: dict[str, Callable[..., Any]] = {
    **{f"Reduce{name}": _reduction(function) for name, function in _REDUCTIONS.items()},
    "ArgMax": _place_of(np.argmax),
    "ArgMin": _place_of(np.argmin),
    "BatchNormalization": _batch_normalization,
    "CumSum": _cumulative_sum,
    "DequantizeLinear": _dequantize,
    "Einsum": _einsum,
    "Gemm": _gemm,
    "GlobalAveragePool": lambda _, x: _mean(x, spatial(x)),
    "GlobalLpPool": lambda node, x: norm(x, spatial(x), node["p"]),
    "GlobalMaxPool": lambda _, x: _largest(x, spatial(x)),
    "GroupNormalization": _group_normalization,
    "InstanceNormalization": _instance_normalization,
    "LayerNormalization": _layer_normalization,
    "LogSoftmax": _along_classes(log_softmax),
    "LpNormalization": _lp_normalization,
    "LRN": _local_response_normalization,
    "MatMul": lambda _, a, b: np.matmul(a, b),
    "RMSNormalization": _rms_normalization,
    "Softmax": _along_classes(softmax),
    "TopK": _top_k,
}
