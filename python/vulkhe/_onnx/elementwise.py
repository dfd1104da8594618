"""Operators that work value by value. Booleans are the numbers 0 and 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .. import nn
from .._model import smooth
from .._traced import apply, has_traced
from .._ufuncs import softplus
from .nodes import Node, Refusal
from .shaping import move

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


def _either(encrypted: Callable[[Any], Any], clear: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Constants stay in NumPy, which takes infinities, integers and empty arrays."""
    return lambda x: encrypted(x) if has_traced(x) else clear(x)


_erf = smooth(math.erf)
_relu = _either(nn.relu, lambda x: np.maximum(x, 0))
_sigmoid = _either(nn.sigmoid, lambda x: np.exp(-np.logaddexp(0, -x)))
_exact_gelu = _either(nn.gelu, lambda x: x * (1 + _erf(x / math.sqrt(2))) / 2)
_softplus = _either(softplus, lambda x: np.logaddexp(0, x))


def _tanh_gelu(value: float) -> float:
    return value * (1 + math.tanh(math.sqrt(2 / math.pi) * (value + 0.044715 * value**3))) / 2


def _where(condition: Any, x: Any, y: Any) -> Any:
    if has_traced(condition):
        return apply("select", condition, x, y)
    if not np.isin(condition, (0, 1)).all():
        # Probes of a boolean input lie between its two values.
        return y + condition * (x - y)
    return move(lambda *sides: np.where(condition, *sides), x, y)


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


def _leaky(x: Any, slope: Any) -> Any:
    return x * slope + _relu(x) * (1 - slope) if has_traced([x, slope]) else np.where(x < 0, x * slope, x)


def _elu(x: Any, alpha: float, width: float = 1.0) -> Any:
    positive = _relu(x)
    return positive + alpha * (np.exp((x - positive) / width) - 1)


def _shrink(node: Node, x: Any) -> Any:
    edge, bias = node["lambd"], node["bias"]
    if edge == bias >= 0:
        return _relu(x - edge) - _relu(-x - edge)
    zero = np.zeros(())
    return _where(_greater(-edge, x), x + bias, _where(_greater(x, edge), x - bias, zero))


def _dropout(node: Node, x: Any, ratio: Any = None) -> Any:
    is_training = node.get("training_mode") or not node.get("is_test", 1)
    if is_training and (has_traced(ratio) or (node.get("ratio", 0.5) if ratio is None else ratio)):
        raise Refusal("in training mode")
    return x


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *operands: function(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    "Abs": np.abs, "Acos": np.arccos, "Acosh": np.arccosh, "Add": np.add, "And": np.multiply,
    "Asin": np.arcsin, "Asinh": np.arcsinh, "Atan": np.arctan, "Atanh": np.arctanh, "Cos": np.cos,
    "Cosh": np.cosh, "Div": _divide, "Erf": _erf, "Exp": np.exp, "Expm1": np.expm1, "Log": np.log,
    "Log1p": np.log1p, "Mul": np.multiply, "Neg": np.negative, "Pow": _power, "PRelu": _leaky, "Relu": _relu,
    "Sigmoid": _sigmoid, "Sign": np.sign, "Sin": np.sin, "Sinh": np.sinh, "Softplus": _softplus,
    "Sqrt": np.sqrt, "Sub": np.subtract, "Tan": np.tan, "Tanh": np.tanh, "Where": _where,
    "Greater": _greater,
    "GreaterOrEqual": _comparison(np.greater_equal),
    "HardSwish": lambda x: x * np.clip(x / 6 + 0.5, 0, 1),
    "Less": _comparison(np.less),
    "LessOrEqual": _comparison(np.less_equal),
    "Max": lambda *parts: reduce(np.maximum, parts),
    "Mean": lambda *parts: reduce(np.add, parts) / len(parts),
    "Min": lambda *parts: reduce(np.minimum, parts),
    "Mish": lambda x: x * np.tanh(_softplus(x)),
    "Not": lambda a: 1 - a,
    "Or": lambda a, b: a + b - a * b,
    "Reciprocal": lambda x: 1 / x,
    "Softsign": lambda x: x / (1 + abs(x)),
    "Sum": lambda *parts: reduce(np.add, parts),
    "Xor": lambda a, b: a + b - 2 * a * b,
}  # fmt: skip

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _PLAIN.items()},
    "Celu": lambda node, x: _elu(x, node["alpha"], node["alpha"]),
    "Clip": _clip,
    "Dropout": _dropout,
    "Elu": lambda node, x: _elu(x, node["alpha"]),
    "Gelu": lambda node, x: smooth(_tanh_gelu)(x) if node["approximate"] == "tanh" else _exact_gelu(x),
    "HardSigmoid": lambda node, x: np.clip(node["alpha"] * x + node["beta"], 0, 1),
    "LeakyRelu": lambda node, x: _leaky(x, node["alpha"]),
    "Selu": lambda node, x: node["gamma"] * _elu(x, node["alpha"]),
    "Shrink": _shrink,
    "Swish": lambda node, x: x * _sigmoid(node["alpha"] * x),
    "ThresholdedRelu": lambda node, x: _where(_greater(x, node["alpha"]), x, np.zeros(())),
}
