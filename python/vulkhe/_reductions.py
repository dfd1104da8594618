"""NumPy's sums, extremes and statistics on traced arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._calls import cast, computes, real
from ._origin import unsupported
from ._traced import Traced, apply, moved, traced


def axes_of(array: Traced, axis: Any) -> list[int]:
    """NumPy has already checked them."""
    if not array.ndim:
        return []
    return (
        list(range(array.ndim))
        if axis is None
        else [own % array.ndim for own in np.atleast_1d(axis).tolist()]
    )


def _shape_after(array: Traced, axes: list[int], keepdims: bool) -> list[int]:
    return [
        1 if own in axes else length for own, length in enumerate(array.shape) if keepdims or own not in axes
    ]


def _reduced(name: str, array: Traced, axis: Any, keepdims: bool) -> Traced:
    axes = axes_of(array, axis)
    return apply(name, array, axes=axes).reshape(_shape_after(array, axes, keepdims))


def _chosen(array: Traced, where: Any, otherwise: Any) -> Any:
    return array if where is True else np.where(where, array, otherwise)


def _count(array: Traced, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return math.prod(array.shape[own] for own in axes_of(array, axis))
    return _reduced("sum", real(where) + np.zeros(array.shape), axis, keepdims)


@computes(np.sum, reduces=1)
def _sum(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    total = _reduced("sum", _chosen(cast(a, dtype), where, 0), axis, keepdims)
    return total if initial is None else total + cast(initial, dtype)


@computes(np.prod, reduces=1)
def _product(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    a = _chosen(cast(a, dtype), where, 1)
    axes = axes_of(a, axis)
    shape = _shape_after(a, axes, keepdims)
    factors = moved(
        lambda places: np.moveaxis(places, axes, range(len(axes))).reshape(-1, math.prod(shape)), a
    )
    while half := len(factors) // 2:
        pairs = factors[:half] * factors[half : 2 * half]
        factors = np.concatenate([pairs, factors[-1:]]) if len(factors) % 2 else pairs
    return factors.reshape(shape) if initial is None else factors.reshape(shape) * cast(initial, dtype)


@computes(np.all, reduces=1)
def _all(a: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True) -> Any:
    return _product(a, axis, bool, keepdims=keepdims, where=where)


@computes(np.any, reduces=1)
def _any(a: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True) -> Any:
    return 1 - _all(1 - cast(a, bool), axis, keepdims=keepdims, where=where)


def _register_extreme(name: str, pairwise: np.ufunc, neutral: float, *functions: Any) -> None:
    @computes(*functions, reduces=1)
    def extreme(
        a: Any,
        axis: Any = None,
        out: Any = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        if initial is None or where is True and not isinstance(initial, Traced) and initial == neutral:
            return _reduced(name, real(a), axis, keepdims)
        first = cast(initial, traced(a).dtype)
        return pairwise(_reduced(name, _chosen(real(a), where, first), axis, keepdims), first)


_register_extreme("max", np.maximum, -np.inf, np.max, np.amax)
_register_extreme("min", np.minimum, np.inf, np.min, np.amin)


@computes(np.ptp, reduces=1)
def _spread(a: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    return _reduced("max", a, axis, keepdims) - _reduced("min", a, axis, keepdims)


@computes(np.mean, reduces=1)
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True
) -> Any:
    if where is True:
        return _reduced("mean", cast(a, dtype), axis, keepdims)
    return _sum(a, axis, dtype, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


@computes(np.var, reduces=1)
def _variance(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: Any = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    a, count = cast(a, dtype), _count(a, axis, keepdims, where)
    freedom = np.maximum(count - ddof, 0) if ddof else count
    if where is True:
        result = _reduced("var", a, axis, keepdims)
        return result * count / freedom if ddof else result
    squares = np.square(a - _mean(a, axis, keepdims=True, where=where))
    return _sum(squares, axis, keepdims=keepdims, where=where) / freedom


@computes(np.std, reduces=1)
def _deviation(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: Any = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    return np.sqrt(_variance(a, axis, dtype, None, ddof, keepdims, where=where))


@computes(np.average, reduces=1)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    a = real(a)
    if weights is None:
        return _reduced("mean", a, axis, keepdims)
    weights, axes = real(weights), axes_of(a, axis)
    if weights.shape != a.shape:
        # They run along the given axes, in the given order.
        absent = [own for own in range(a.ndim) if own not in axes]
        weights = np.expand_dims(weights.transpose(np.argsort(axes)), absent)
    return _reduced("sum", a * weights, axis, keepdims) / _reduced("sum", weights, axis, keepdims)


@computes(np.cumsum, reduces=1)
def _cumulative(a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    a = cast(a, dtype)
    last = a.flatten() if axis is None or not a.ndim else np.moveaxis(a, axis, -1)
    return np.moveaxis(last @ np.tri(last.shape[-1]).T, -1, axis or 0)


@computes(np.trace)
def _trace(
    a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None, out: Any = None
) -> Any:
    return _sum(np.diagonal(a, offset, axis1, axis2), -1, dtype)


@computes(np.linalg.norm, reduces=1)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = real(x)
    is_vector = len(axes_of(x, axis)) == 1
    if ord in (None, "fro") or ord == 2 and is_vector:
        return np.sqrt(_reduced("sum", np.square(x), axis, keepdims))
    if ord not in (1, np.inf) or not is_vector:
        unsupported(f"the norm of order {ord}", "use the default, or 1 or infinity along one axis")
    return _reduced("sum" if ord == 1 else "max", abs(x), axis, keepdims)
