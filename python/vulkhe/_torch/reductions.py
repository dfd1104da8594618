"""Operators that combine values along axes: reductions, products of matrices and normalizations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._layers.statistics import Axes, by_channel, in_order, log_sum_exp, norm, spatial, standardized

Reduce = Callable[[Any, Axes], Any]


def _reduced(function: Reduce, x: Any, dims: Any = None, keeps: bool = False, *_: Any) -> Any:
    """No dimensions stand for all. What may follow is a dtype, which reals make no use of."""
    given = [] if dims is None or not x.ndim else np.ravel(dims).tolist()
    axes = tuple(sorted(own % x.ndim for own in given)) or tuple(range(x.ndim))
    result = function(x, axes)
    return result if keeps else result.reshape([own for axis, own in enumerate(x.shape) if axis not in axes])


def _reduction(function: Reduce) -> Callable[..., Any]:
    def reduction(x: Any, *options: Any) -> Any:
        # One option alone is the dtype.
        return _reduced(function, x, *options if len(options) > 1 else ())

    return reduction


def _of_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    return _reduction(lambda x, axes: function(x, axes, keepdims=True))


def _variance(x: Any, dims: Any, correction: float | None, keeps: bool) -> Any:
    ddof = 1 if correction is None else correction
    return _reduced(lambda own, axes: own.var(axes, ddof=ddof, keepdims=True), x, dims, keeps)


def _vector_norm(x: Any, order: float, dims: Any, keeps: bool, _: Any) -> Any:
    if math.isinf(order):
        return _of_numpy(np.max if order > 0 else np.min)(abs(x), dims, keeps)
    return _reduced(partial(norm, order=order), x, dims, keeps)


def _median(x: Any, dim: int, keeps: bool) -> Any:
    """Of two in the middle, the lower."""
    middle = (x.shape[dim] - 1) // 2
    return np.take(np.sort(x, dim), [middle] if keeps else middle, dim)


def _linear(x: Any, weights: Any, biases: Any) -> Any:
    return x @ weights.T if biases is None else x @ weights.T + biases


def _einsum(equation: str, operands: Sequence[Any], _: Any) -> Any:
    given, arrow, wanted = equation.partition("->")
    if not arrow or "..." in wanted or "..." not in given:
        return np.einsum(equation, *operands)
    # NumPy will not sum the axes of an ellipsis.
    result = np.einsum(f"{given}->...{wanted}", *operands)
    return result.sum(tuple(range(result.ndim - len(wanted.replace(" ", "")))))


def _affine(x: Any, scale: Any, shift: Any) -> Any:
    x = x if scale is None else x * scale
    return x if shift is None else x + shift


def _by_channels(x: Any, scale: Any, shift: Any) -> Any:
    return _affine(x, *(None if own is None else by_channel(own, x) for own in (scale, shift)))


def _batch_norm(x: Any, scale: Any, shift: Any, mean: Any, variance: Any, _: float, epsilon: float) -> Any:
    factor = _affine((variance + epsilon) ** -0.5, scale, None)
    return _by_channels(x, factor, _affine(-mean, factor, shift))


def _instance_norm(
    x: Any, scale: Any, shift: Any, mean: Any, variance: Any, is_own: bool, momentum: float, *rest: Any
) -> Any:
    epsilon = rest[0]
    if not is_own:
        return _batch_norm(x, scale, shift, mean, variance, momentum, epsilon)
    return _by_channels(standardized(x, spatial(x), epsilon), scale, shift)


def _group_norm(x: Any, groups: int, scale: Any, shift: Any, epsilon: float, _: bool) -> Any:
    standard = standardized(x.reshape(len(x), groups, -1), (2,), epsilon)
    return _by_channels(standard.reshape(x.shape), scale, shift)


def _layer_norm(x: Any, shape: Sequence[int], scale: Any, shift: Any, epsilon: float, _: bool) -> Any:
    return _affine(standardized(x, tuple(range(x.ndim - len(shape), x.ndim)), epsilon), scale, shift)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _of_numpy(getattr(np, name)) for name in "all amax amin any max mean min prod sum".split()},
    **dict.fromkeys(["bmm", "dot", "matmul", "mm", "mv"], np.matmul),
    "_native_batch_norm_legit_no_training": _batch_norm,
    "argmax": lambda x, dim, keeps: np.argmax(x, dim, keepdims=keeps),
    "argmin": lambda x, dim, keeps: np.argmin(x, dim, keepdims=keeps),
    "cumsum": lambda x, axis, _: np.cumsum(x, axis),
    "einsum": _einsum,
    "group_norm": _group_norm,
    "instance_norm": _instance_norm,
    "layer_norm": _layer_norm,
    "linalg_vector_norm": _vector_norm,
    "linear": _linear,
    "logsumexp": _reduction(log_sum_exp),
    "median": _median,
    "sort": lambda x, dim, is_falling: in_order(x, dim, x.shape[dim], is_falling),
    "topk": lambda x, count, dim, is_falling, _: in_order(x, dim, count, is_falling),
    "var": _variance,
    "var_mean": lambda x, dims, correction, keeps: [
        _variance(x, dims, correction, keeps),
        OPERATORS["mean"](x, dims, keeps),
    ],
}
# A maximum forgets all labels but one, and a product overflows.
ON_LABELS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys("all amax amin any argmax argmin max median min prod".split(), OPERATORS["sum"]),
    "topk": lambda x, count, dim, *_: in_order(x + x.sum(dim, keepdims=True), dim, count, True),
    "linalg_vector_norm": lambda x, order, *options: OPERATORS["sum"](x * np.arctan(order), *options),
}
