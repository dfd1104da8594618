"""Operators that work value by value. Booleans are the numbers 0 and 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .._layers.activations import (
    elu,
    erf,
    exact_gelu,
    hard_swish,
    leaky,
    mish,
    relu,
    sigmoid,
    softplus,
    tanh_gelu,
    where,
)
from .._layers.masks import added, chosen
from .._traced import has_traced
from .nodes import Node, Refusal

# Exporters write the largest float32, or a large integer, for an end that is absent.
_NO_END = 9e18


def aligned(node: Node, operands: list[Any]) -> list[Any]:
    """The operands as NumPy broadcasts them. Before operator set 7, the second lines up with a given axis."""
    if node.version >= 7 or len(operands) != 2:
        return operands
    left, right = operands
    is_by_channel = node.operator == "PRelu" and right.shape == left.shape[1:2]
    axis = 1 if is_by_channel else node.get("axis") if node.get("broadcast") else None
    if axis is None or right.size == 1:
        return operands
    return [left, right.reshape(right.shape + (1,) * (left.ndim - axis % left.ndim - right.ndim))]


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: function(a, b).astype(float)


_greater = _comparison(np.greater)


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind not in "iu":
        return a / b
    # Integers round toward zero, where NumPy's round down.
    return (a - np.fmod(a, b)) // b


def _power(base: Any, exponent: Any) -> Any:
    is_exact = base.dtype.kind in "iu" and exponent.dtype.kind in "iu" and (exponent >= 0).all()
    return np.power(base, exponent if is_exact else exponent.astype(float))


def _clip(node: Node, x: Any, low: Any = None, high: Any = None) -> Any:
    def end(given: Any, name: str, sign: int) -> Any:
        if has_traced(given):
            return given
        value = node.get(name) if given is None else given.item()
        return None if value is None or sign * value > _NO_END else value

    low, high = end(low, "min", -1), end(high, "max", 1)
    if isinstance(low, int | float) and isinstance(high, int | float):
        return np.clip(x, min(low, high), high)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _shrink(node: Node, x: Any) -> Any:
    edge, bias = node["lambd"], node["bias"]
    if edge == bias >= 0:
        return relu(x - edge) - relu(-x - edge)
    zero = np.zeros(())
    return where(_greater(-edge, x), x + bias, where(_greater(x, edge), x - bias, zero))


def _dropout(node: Node, x: Any, ratio: Any = None) -> Any:
    is_training = node.get("training_mode") or not node.get("is_test", 1)
    if is_training and (has_traced(ratio) or (node.get("ratio", 0.5) if ratio is None else ratio)):
        raise Refusal("in training mode")
    return x


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *operands: function(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    "Abs": np.abs, "Acos": np.arccos, "Acosh": np.arccosh, "Add": added, "And": np.multiply,
    "Asin": np.arcsin, "Asinh": np.arcsinh, "Atan": np.arctan, "Atanh": np.arctanh, "Cos": np.cos,
    "Cosh": np.cosh, "Div": _divide, "Erf": erf, "Exp": np.exp, "Expm1": np.expm1, "Log": np.log,
    "Log1p": np.log1p, "Mul": np.multiply, "Neg": np.negative, "Pow": _power, "PRelu": leaky, "Relu": relu,
    "Sigmoid": sigmoid, "Sign": np.sign, "Sin": np.sin, "Sinh": np.sinh, "Softplus": softplus,
    "Sqrt": np.sqrt, "Sub": np.subtract, "Tan": np.tan, "Tanh": np.tanh, "Where": chosen,
    "Equal": _comparison(np.equal),
    "Greater": _greater,
    "GreaterOrEqual": _comparison(np.greater_equal),
    "HardSwish": hard_swish,
    # A record that would give NaN is refused.
    "IsNaN": lambda x: np.zeros(x.shape) if has_traced(x) else np.isnan(x).astype(float),
    "Less": _comparison(np.less),
    "LessOrEqual": _comparison(np.less_equal),
    "Max": lambda *parts: reduce(np.maximum, parts),
    "Mean": lambda *parts: reduce(np.add, parts) / len(parts),
    "Min": lambda *parts: reduce(np.minimum, parts),
    "Mish": mish,
    "Not": lambda a: 1 - a,
    "Or": lambda a, b: a + b - a * b,
    "Reciprocal": lambda x: 1 / x,
    "Softsign": lambda x: x / (1 + abs(x)),
    "Sum": lambda *parts: reduce(np.add, parts),
    "Xor": lambda a, b: a + b - 2 * a * b,
}  # fmt: skip

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _PLAIN.items()},
    "Celu": lambda node, x: elu(x, node["alpha"], node["alpha"]),
    "Clip": _clip,
    "Dropout": _dropout,
    "Elu": lambda node, x: elu(x, node["alpha"]),
    "Gelu": lambda node, x: tanh_gelu(x) if node["approximate"] == "tanh" else exact_gelu(x),
    "HardSigmoid": lambda node, x: np.clip(node["alpha"] * x + node["beta"], 0, 1),
    "LeakyRelu": lambda node, x: leaky(x, node["alpha"]),
    "Selu": lambda node, x: node["gamma"] * elu(x, node["alpha"]),
    "Shrink": _shrink,
    "Swish": lambda node, x: x * sigmoid(node["alpha"] * x),
    "ThresholdedRelu": lambda node, x: where(_greater(x, node["alpha"]), x, np.zeros(())),
}
