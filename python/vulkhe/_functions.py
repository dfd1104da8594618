"""NumPy's functions on traced arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._errors import InputError
from ._origin import place, unsupported
from ._traced import FUNCTIONS, Traced, apply, has_traced, is_condition, moved, traced


def _implements(*functions: Any) -> Callable[[Any], Any]:
    def register(own: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(functions, own))
        return own

    return register


def _mover(function: Any) -> Any:
    def move(array: Any, *arguments: Any, **options: Any) -> Any:
        if has_traced([*arguments, *options.values()]):
            unsupported(f"`np.{function.__name__}` by a value", "use `np.where`")
        return moved(lambda indices: function(indices, *arguments, **options), array)

    return move


def _joiner(function: Any) -> Any:
    def join(arrays: Any, *arguments: Any, **options: Any) -> Any:
        return moved(lambda *indices: function(indices, *arguments, **options), *arrays)

    return join


_MOVERS = """reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims broadcast_to flip fliplr
    flipud roll rot90 tile repeat take take_along_axis diagonal delete split array_split hsplit vsplit
    atleast_1d atleast_2d copy real"""
FUNCTIONS.update({getattr(np, name): _mover(getattr(np, name)) for name in _MOVERS.split()})
FUNCTIONS.update(
    {
        getattr(np, name): _joiner(getattr(np, name))
        for name in "concatenate stack hstack vstack dstack column_stack".split()
    }
)
FUNCTIONS.update(
    {
        np.lib.stride_tricks.sliding_window_view: _mover(np.lib.stride_tricks.sliding_window_view),
        np.append: lambda array, values, axis=None: moved(
            lambda *indices: np.append(indices[0], indices[1], axis), array, values
        ),
        np.shape: lambda array: array.shape,
        np.ndim: lambda array: array.ndim,
        np.size: lambda array, axis=None: array.size if axis is None else array.shape[axis],
        np.zeros_like: lambda array, dtype=None: traced(np.zeros(array.shape)),
        np.empty_like: lambda array, dtype=None: traced(np.zeros(array.shape)),
        np.ones_like: lambda array, dtype=None: traced(np.ones(array.shape)),
        np.full_like: lambda array, fill_value, dtype=None: traced(np.zeros(array.shape)) + fill_value,
        np.outer: lambda a, b: traced(a).reshape(-1, 1) * traced(b).reshape(1, -1),
        np.vdot: lambda a, b: traced(a).flatten() @ traced(b).flatten(),
        np.trace: lambda a, offset=0, axis1=0, axis2=1: np.diagonal(a, offset, axis1, axis2).sum(-1),
        np.ptp: lambda a, axis=None, keepdims=False: (
            np.max(a, axis, keepdims=keepdims) - np.min(a, axis, keepdims=keepdims)
        ),
        np.std: lambda *arguments, **options: np.sqrt(np.var(*arguments, **options)),
    }
)


def _axes(array: Traced, axis: Any) -> list[int]:
    axes = range(array.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if any(not -array.ndim <= own < array.ndim for own in axes):
        raise InputError(
            f"there is no axis {axis} in shape {array.shape}, at {place()}; the function gets one "
            "record, with no axis of records"
        )
    return [own % array.ndim for own in axes]


def _reduced(name: str, array: Any, axis: Any, keepdims: bool) -> Traced:
    array = traced(array)
    axes = _axes(array, axis)
    result = apply(name, array, axes=axes)
    return (
        result.reshape([1 if own in axes else length for own, length in enumerate(array.shape)])
        if keepdims
        else result
    )


def _sum(name: str) -> Any:
    return lambda a, axis=None, dtype=None, *, keepdims=False: _reduced(name, a, axis, keepdims)


def _extreme(name: str) -> Any:
    return lambda a, axis=None, *, keepdims=False: _reduced(name, a, axis, keepdims)


FUNCTIONS.update({np.sum: _sum("sum"), np.mean: _sum("mean")})
FUNCTIONS.update(
    {np.max: _extreme("max"), np.amax: _extreme("max"), np.min: _extreme("min"), np.amin: _extreme("min")}
)


@_implements(np.var)
def _variance(
    a: Traced, axis: Any = None, dtype: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Traced:
    result = _reduced("var", a, axis, keepdims)
    count = a.size // result.size
    return result * count / (count - ddof) if ddof else result


@_implements(np.prod)
def _product(a: Traced, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Traced:
    axes = _axes(a, axis)
    shape = [
        1 if own in axes else length for own, length in enumerate(a.shape) if keepdims or own not in axes
    ]
    factors: Any = moved(
        lambda indices: np.moveaxis(indices, axes, range(len(axes))).reshape(-1, math.prod(shape)), a
    )
    while half := len(factors) // 2:
        pairs = factors[:half] * factors[half : 2 * half]
        factors = np.concatenate([pairs, factors[-1:]]) if len(factors) % 2 else pairs
    return factors.reshape(shape)


@_implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    if axis is not None and np.ndim(weights) == 1:
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(traced(a) * weights, axis) / np.sum(weights, axis)


@_implements(np.cumsum)
def _cumulative(a: Any, axis: int | None = None) -> Any:
    last = a.flatten() if axis is None else np.moveaxis(a, axis, -1)
    return np.moveaxis(last @ np.tri(last.shape[-1]).T, -1, axis or 0)


@_implements(np.diff)
def _difference(a: Any, n: int = 1, axis: int = -1) -> Any:
    for _ in range(n):
        a = np.delete(a, 0, axis) - np.delete(a, -1, axis)
    return a


@_implements(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    a, b = traced(a), traced(b)
    own = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = _axes(a, own[0]), _axes(b, own[1])
    if [a.shape[axis] for axis in left] != [b.shape[axis] for axis in right]:
        raise InputError(
            f"shapes {a.shape} and {b.shape} do not multiply, at {place()}; the summed axes must be "
            "equally long"
        )
    rows, columns = (
        [axis for axis in range(array.ndim) if axis not in summed]
        for array, summed in [(a, left), (b, right)]
    )
    inner = math.prod(a.shape[axis] for axis in left)
    product = a.transpose(rows + left).reshape(-1, inner) @ b.transpose(right + columns).reshape(inner, -1)
    return product.reshape([a.shape[axis] for axis in rows] + [b.shape[axis] for axis in columns])


def _contraction(axis: Callable[[Traced], int]) -> Any:
    def contracted(a: Any, b: Any) -> Traced:
        a, b = traced(a), traced(b)
        return _tensordot(a, b, (-1, axis(b))) if a.ndim and b.ndim else a * b

    return contracted


FUNCTIONS.update({np.dot: _contraction(lambda b: max(b.ndim - 2, 0)), np.inner: _contraction(lambda b: -1)})


@_implements(np.einsum)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Traced:
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    if "." in subscripts:
        unsupported("`np.einsum` with `...`", "name each axis")
    letters = sorted(set(given) - {","})
    wanted = wanted if arrow else "".join(letter for letter in letters if given.count(letter) == 1)

    def spread(own: str, operand: Any) -> Traced:
        kept = "".join(letter for letter in letters if letter in own)
        absent = [axis for axis, letter in enumerate(letters) if letter not in own]
        return moved(lambda indices: np.expand_dims(np.einsum(f"{own}->{kept}", indices), absent), operand)

    product: Any = math.prod(
        spread(own, operand) for own, operand in zip(given.split(","), operands, strict=True)
    )
    total = product.sum(tuple(axis for axis, letter in enumerate(letters) if letter not in wanted))
    return total.transpose([sorted(wanted).index(letter) for letter in wanted])


@_implements(np.where)
def _where(condition: Any, x: Any, y: Any) -> Traced:
    if not isinstance(condition, Traced):
        return moved(lambda *indices: np.where(condition, *indices), x, y)
    if not is_condition(condition):
        unsupported("`np.where` of a number", "give it a comparison, such as `x > 0`")
    return apply("select", condition, x, y)


@_implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (first if first is not None else second for first, second in [(a_min, min), (a_max, max)])
    low, high = (None if np.isscalar(end) and np.isinf(end) else end for end in [low, high])
    if np.isscalar(low) and np.isscalar(high):
        return apply("clip", a, low, high)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@_implements(np.pad)
def _pad(array: Traced, pad_width: Any, mode: Any = "constant", constant_values: float = 0.0) -> Traced:
    if mode == "constant":
        return moved(
            lambda own, fill: np.pad(own, pad_width, constant_values=fill), array, float(constant_values)
        )
    if mode not in ("edge", "reflect", "symmetric", "wrap"):
        unsupported(f"padding by {mode!r}", 'use "constant", "edge", "reflect", "symmetric" or "wrap"')
    return moved(lambda own: np.pad(own, pad_width, mode), array)


@_implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_vector = len(_axes(x, axis)) == 1
    if ord in (None, "fro") or ord == 2 and is_vector:
        return np.sqrt(np.sum(np.square(x), axis, keepdims=keepdims))
    if ord not in (1, np.inf) or not is_vector:
        unsupported(f"the norm of order {ord}", "use the default, or 1 or infinity along one axis")
    return _reduced("sum" if ord == 1 else "max", abs(x), axis, keepdims)


@_implements(np.polyval)
def _polynomial(p: Any, x: Any) -> Any:
    return sum(coefficient * x**power for power, coefficient in enumerate(list(p)[::-1]))
