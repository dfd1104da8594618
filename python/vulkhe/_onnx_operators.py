"""ONNX's operators on traced arrays. Each takes a node's attributes and then its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from . import nn
from ._model import smooth
from ._traced import moved, traced
from ._ufuncs import softplus

# With the model's operator set under "opset".
Attributes = dict[str, Any]
# These only move the values of their first input, or of all if they join.
MOVERS = set(
    """Concat DepthToSpace Expand Flatten Gather Identity Reshape Slice SpaceToDepth Split Squeeze Tile
    Transpose Unsqueeze""".split()
)
FLOAT_TYPES = (1, 10, 11, 16)


def _gemm(own: Attributes, a: Any, b: Any, c: Any = None) -> Any:
    product = own.get("alpha", 1.0) * (
        traced(a.T if own.get("transA") else a) @ (b.T if own.get("transB") else b)
    )
    return product if c is None else product + own.get("beta", 1.0) * c


def _window(
    own: Attributes, image: tuple[int, ...], size: list[int]
) -> tuple[list[int], list[int], list[int], list[int]]:
    """The size, strides, dilations and padding on two axes, where a signal is an image of one row."""
    count = len(size)
    strides, dilations, pads = (
        own.get("strides", [1] * count),
        own.get("dilations", [1] * count),
        own.get("pads", [0] * 2 * count),
    )
    if (mode := own.get("auto_pad", "NOTSET")).startswith("SAME"):
        sides = zip(image[2:], size, strides, dilations, strict=True)
        totals = [
            max((-(-length // step) - 1) * step + (taps - 1) * gap + 1 - length, 0)
            for length, taps, step, gap in sides
        ]
        before = [(total + (mode == "SAME_LOWER")) // 2 for total in totals]
        pads = before + [total - first for total, first in zip(totals, before, strict=True)]
    return (
        (size, strides, dilations, pads)
        if count == 2
        else ([1, *size], [1, *strides], [1, *dilations], [0, pads[0], 0, pads[1]])
    )


def _on_images(x: Any, apply: Callable[[Any], Any]) -> Any:
    return apply(x) if x.ndim == 4 else apply(x[:, :, None])[:, :, 0]


def _convolution(own: Attributes, x: Any, filters: Any, biases: Any = None) -> Any:
    size, stride, dilation, padding = _window(own, x.shape, list(filters.shape[2:]))
    filters = filters.reshape(*filters.shape[:2], *size)
    result = _on_images(
        x, lambda images: nn.conv2d(images, filters, stride=stride, padding=padding, dilation=dilation)
    )
    return result if biases is None else result + biases.reshape(-1, *[1] * (x.ndim - 2))


def _padded(images: Any, padding: list[int], mode: Any) -> Any:
    return np.pad(images, [(0, 0), (0, 0), (padding[0], padding[2]), (padding[1], padding[3])], mode)


def _average_pool(own: Attributes, x: Any) -> Any:
    size, stride, _, padding = _window(own, x.shape, own["kernel_shape"])
    if own.get("count_include_pad"):
        return _on_images(
            x, lambda images: nn.average_pool2d(_padded(images, padding, "constant"), size, stride=stride)
        )
    return _on_images(x, lambda images: nn.average_pool2d(images, size, stride=stride, padding=padding))


def _max_pool(own: Attributes, x: Any) -> Any:
    size, stride, _, padding = _window(own, x.shape, own["kernel_shape"])

    def windows(indices: Any) -> Any:
        # A copy of the edge changes no maximum.
        return np.lib.stride_tricks.sliding_window_view(_padded(indices, padding, "edge"), size, (2, 3))[
            :, :, :: stride[0], :: stride[1]
        ]

    return _on_images(x, lambda images: moved(windows, images).max((-2, -1)))


def _batch_normalization(own: Attributes, x: Any, *parameters: Any) -> Any:
    scale, bias, mean, variance = (part.reshape(-1, *[1] * (x.ndim - 2)) for part in parameters)
    return (x - mean) * (scale / np.sqrt(variance + own.get("epsilon", 1e-5))) + bias


def _layer_normalization(own: Attributes, x: Any, scale: Any, bias: Any = 0.0) -> Any:
    axes = tuple(range(own.get("axis", -1) % x.ndim, x.ndim))
    return (x - x.mean(axes, keepdims=True)) * (
        x.var(axes, keepdims=True) + own.get("epsilon", 1e-5)
    ) ** -0.5 * scale + bias


def _softmax(own: Attributes, x: Any) -> Any:
    if own["opset"] >= 13:
        return nn.softmax(x, own.get("axis", -1))
    return nn.softmax(x.reshape(math.prod(x.shape[: own.get("axis", 1)]), -1)).reshape(x.shape)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(own: Attributes, x: Any, axes: Any = None) -> Any:
        axes = tuple(own.get("axes", ()) if axes is None else map(int, axes))
        return function(
            x,
            axes if axes or own.get("noop_with_empty_axes") else None,
            keepdims=bool(own.get("keepdims", 1)),
        )

    return reduced


def _pad(own: Attributes, x: Any, pads: Any = None, value: Any = None, axes: Any = None) -> Any:
    pads, widths = np.reshape(own["pads"] if pads is None else pads, (2, -1)).T, np.zeros((x.ndim, 2), int)
    widths[slice(None) if axes is None else axes] = pads
    cropped = x[
        tuple(
            slice(max(-before, 0), length + min(after, 0))
            for (before, after), length in zip(widths, x.shape, strict=True)
        )
    ]
    if (mode := own.get("mode", "constant")) != "constant":
        return np.pad(cropped, widths.clip(0), mode)
    return np.pad(
        cropped, widths.clip(0), constant_values=own.get("value", 0.0) if value is None else value.item()
    )


def _clip(own: Attributes, x: Any, low: Any = None, high: Any = None) -> Any:
    ends = [
        own.get(name) if end is None else end.item() if isinstance(end, np.ndarray) else end
        for name, end in [("min", low), ("max", high)]
    ]
    return np.clip(
        x,
        *(
            None if isinstance(end, int | float | np.floating) and abs(float(end)) > 1e38 else end
            for end in ends
        ),
    )


def _leaky(x: Any, slope: Any) -> Any:
    return x * slope + nn.relu(x) * (1 - slope)


def _gelu(own: Attributes, x: Any) -> Any:
    def gelu(value: float) -> float:
        return value * (1 + math.tanh(math.sqrt(2 / math.pi) * (value + 0.044715 * value**3))) / 2

    return smooth(gelu)(x) if own.get("approximate") == "tanh" else nn.gelu(x)


def _elu(x: Any, alpha: float) -> Any:
    positive = nn.relu(x)
    return positive + alpha * (np.exp(x - positive) - 1)


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *inputs: function(*inputs)


_PLAIN: dict[str, Callable[..., Any]] = {
    "Abs": np.abs, "Add": np.add, "And": np.logical_and, "Atan": np.arctan, "Cos": np.cos, "Div": np.divide,
    "Dropout": lambda x, *_: x, "Erf": smooth(math.erf), "Exp": np.exp, "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal, "Less": np.less, "LessOrEqual": np.less_equal, "Log": np.log,
    "MatMul": np.matmul, "Mul": np.multiply, "Neg": np.negative, "Not": np.logical_not, "Or": np.logical_or,
    "Pow": np.power, "PRelu": _leaky, "Reciprocal": np.reciprocal, "Relu": nn.relu, "Sigmoid": nn.sigmoid,
    "Sign": np.sign, "Sin": np.sin, "Softplus": softplus, "Sqrt": np.sqrt, "Sub": np.subtract,
    "Tanh": np.tanh, "Where": np.where,
    "CastLike": lambda x, like: x.astype(like.dtype),
    "GlobalAveragePool": lambda x: x.mean(tuple(range(2, x.ndim)), keepdims=True),
    "GlobalMaxPool": lambda x: x.max(tuple(range(2, x.ndim)), keepdims=True),
    "HardSwish": lambda x: x * np.clip(x / 6 + 0.5, 0, 1),
    "Max": lambda *parts: reduce(np.maximum, parts),
    "Mean": lambda *parts: sum(parts) / len(parts),
    "Min": lambda *parts: reduce(np.minimum, parts),
    "Mish": lambda x: x * np.tanh(softplus(x)),
    "Softsign": lambda x: x / (1 + abs(x)),
    "Sum": lambda *parts: sum(parts),
}  # fmt: skip

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _PLAIN.items()},
    "AveragePool": _average_pool,
    "BatchNormalization": _batch_normalization,
    "Cast": lambda _, x: x.astype(float),
    "Clip": _clip,
    "Conv": _convolution,
    "Einsum": lambda own, *parts: np.einsum(own["equation"], *parts),
    "Elu": lambda own, x: _elu(x, own.get("alpha", 1.0)),
    "Gelu": _gelu,
    "Gemm": _gemm,
    "HardSigmoid": lambda own, x: np.clip(own.get("alpha", 0.2) * x + own.get("beta", 0.5), 0, 1),
    "LayerNormalization": _layer_normalization,
    "LeakyRelu": lambda own, x: _leaky(x, own.get("alpha", 0.01)),
    "LogSoftmax": lambda own, x: np.log(_softmax(own, x)),
    "MaxPool": _max_pool,
    "Pad": _pad,
    "ReduceMax": _reduction(np.max),
    "ReduceMean": _reduction(np.mean),
    "ReduceMin": _reduction(np.min),
    "ReduceProd": _reduction(np.prod),
    "ReduceSum": _reduction(np.sum),
    "Selu": lambda own, x: (
        own.get("gamma", 1.0507009873554805) * _elu(x, own.get("alpha", 1.6732632423543772))
    ),
    "Softmax": _softmax,
}


def objection(name: str, own: Attributes) -> str | None:
    """What about a node's attributes is not supported."""
    is_pool = name in ("AveragePool", "MaxPool")
    faults = {
        "ceil_mode": is_pool and own.get("ceil_mode"),
        "dilations": is_pool and any(step != 1 for step in own.get("dilations", ())),
        "three spatial axes": len(own.get("kernel_shape", ())) > 2,
        "training_mode": own.get("training_mode"),
        "a type that is no float": name == "Cast" and own["to"] not in FLOAT_TYPES,
    }
    return next((fault for fault, holds in faults.items() if holds), None)
