"""Norms, softmax and standardization along axes. Those that reduce keep the axes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import nn
from .._traced import has_traced

Axes = tuple[int, ...]


def by_channel(values: Any, x: Any) -> Any:
    """Lined up with the second axis of `x`."""
    return values.reshape(values.shape + (1,) * (x.ndim - 1 - values.ndim))


def spatial(x: Any) -> Axes:
    return tuple(range(2, x.ndim))


def magnitude_power(x: Any, order: float) -> Any:
    return (abs(x) if order % 2 else x) ** order


def root(x: Any, order: float) -> Any:
    return x if order == 1 else x ** (1 / order)


def norm(x: Any, axes: Axes, order: float) -> Any:
    return root(magnitude_power(x, order).sum(axes, keepdims=True), order)


def log_sum_exp(x: Any, axes: Axes) -> Any:
    if not has_traced(x):
        return np.logaddexp.reduce(x, axes, keepdims=True)
    # A sum of powers has too wide a range for a logarithm. So terms are joined in pairs, by a
    # formula that the compiler knows as the softplus of their difference.
    shape = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, math.prod(shape))
    while half := len(terms) // 2:
        left, right = terms[:half], terms[half : 2 * half]
        pairs = right + np.log(np.exp(left - right) + 1)
        terms = np.concatenate([pairs, terms[-1:]]) if len(terms) % 2 else pairs
    return terms.reshape(shape)


def log_softmax(x: Any, axis: int) -> Any:
    return x - log_sum_exp(x, (axis,))


def softmax(x: Any, axis: int) -> Any:
    return nn.softmax(x, axis) if has_traced(x) else np.exp(log_softmax(x, axis))


def standardized(x: Any, axes: Axes, epsilon: float) -> Any:
    return (x - x.mean(axes, keepdims=True)) * (x.var(axes, keepdims=True) + epsilon) ** -0.5


def in_order(x: Any, axis: int, count: int, is_falling: bool) -> Any:
    """The first `count` values along an axis, once they are sorted."""
    places = np.arange(x.shape[axis])
    return np.take(np.sort(x, axis), (places[::-1] if is_falling else places)[:count], axis)
