"""Operators that work value by value. Booleans are the numbers 0 and 1."""

from __future__ import annotations

from collections.abc import Callable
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

# From this threshold on, a softplus differs from its argument by less than float32 shows.
_SEAMLESS = 15


def _times(x: Any, factor: float) -> Any:
    return x if factor == 1 else x * factor


def _clamp(x: Any, low: Any, high: Any) -> Any:
    low, high = (own if has_traced(own) or np.ndim(own) or own is None else float(own) for own in (low, high))
    return np.clip(x, low, high)


def _elu(x: Any, alpha: float, scale: float, input_scale: float) -> Any:
    return _times(elu(x, alpha, 1 / input_scale), scale)


def _softplus(x: Any, beta: float, threshold: float) -> Any:
    scaled = _times(x, beta)
    smooth = _times(softplus(scaled), 1 / beta)
    return smooth if threshold >= _SEAMLESS else where(scaled > threshold, x, smooth)


def _threshold(x: Any, edge: float, value: float) -> Any:
    return relu(x - edge) + edge if edge == value else where(x > edge, x, value)


COMPARISONS: dict[str, Callable[..., Any]] = {
    "ge": np.greater_equal, "gt": np.greater, "le": np.less_equal, "lt": np.less,
}  # fmt: skip
_AS_IN_NUMPY = """abs cos cosh exp exp2 expm1 log log10 log1p log2 logaddexp logical_and logical_not
    logical_or logical_xor maximum minimum reciprocal sign sin sinh sqrt tan tanh"""

OPERATORS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "cos cosh sin sinh tan tanh".split()},
    **{f"bitwise_{name}": getattr(np, f"logical_{name}") for name in "and not or xor".split()},
    "_prelu_kernel": leaky,
    "add": lambda x, y, alpha: added(x, _times(y, alpha)),
    "celu": lambda x, alpha: elu(x, alpha, alpha),
    "clamp": _clamp,
    "div": lambda x, y, rounding=None: np.divide(x, y),
    "elu": _elu,
    "eq": np.equal,
    "erf": erf,
    "gelu": lambda x, form: tanh_gelu(x) if form == "tanh" else exact_gelu(x),
    "hardsigmoid": lambda x: np.clip(x / 6 + 0.5, 0, 1),
    "hardswish": hard_swish,
    "hardtanh": _clamp,
    "leaky_relu": leaky,
    "log_sigmoid": lambda x: -softplus(-x),
    "masked_fill": lambda x, mask, value: chosen(mask, value, x),
    "mish": mish,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "pow": np.power,
    "relu": relu,
    "rrelu_with_noise_functional": lambda x, noise, low, high, *_: leaky(x, (low + high) / 2),
    "rsqrt": lambda x: x**-0.5,
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "softplus": _softplus,
    "softshrink": lambda x, edge: relu(x - edge) - relu(-x - edge),
    "sub": lambda x, y, alpha: x - _times(y, alpha),
    "threshold": _threshold,
    "where": chosen,
}
