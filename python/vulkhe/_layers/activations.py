"""Functions of each value."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import _ufuncs, nn
from .._traced import apply, has_traced
from .moves import move


def _either(encrypted: Callable[[Any], Any], clear: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Constants stay in NumPy, which takes infinities, integers and empty arrays."""
    return lambda x: encrypted(x) if has_traced(x) else clear(x)


erf = _either(partial(apply, "erf"), np.vectorize(math.erf, otypes=[float]))
relu = _either(nn.relu, lambda x: np.maximum(x, 0))
sigmoid = _either(nn.sigmoid, lambda x: np.exp(-np.logaddexp(0, -x)))
exact_gelu = _either(nn.gelu, lambda x: x * (1 + erf(x / math.sqrt(2))) / 2)
softplus = _either(_ufuncs.softplus, lambda x: np.logaddexp(0, x))
tanh_gelu = _either(
    partial(apply, "tanh_gelu"),
    lambda x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2,
)


def where(condition: Any, x: Any, y: Any) -> Any:
    if has_traced(condition):
        return apply("select", condition, x, y)
    if not np.isin(condition, (0, 1)).all():
        # Probes of a boolean input lie between its two values.
        return y + condition * (x - y)
    return move(lambda *sides: np.where(condition, *sides), x, y)


def leaky(x: Any, slope: Any) -> Any:
    return x * slope + relu(x) * (1 - slope) if has_traced([x, slope]) else np.where(x < 0, x * slope, x)


def elu(x: Any, alpha: float, width: float = 1.0) -> Any:
    positive = relu(x)
    return positive + alpha * (np.exp((x - positive) / width) - 1)


def hard_swish(x: Any) -> Any:
    return x * np.clip(x / 6 + 0.5, 0, 1)


def mish(x: Any) -> Any:
    return x * np.tanh(softplus(x))
