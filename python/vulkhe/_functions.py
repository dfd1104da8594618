"""NumPy's functions that work value by value on traced arrays. Importing this fills all the tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _indexing, _order, _products, _reductions, _shaping, _ufuncs  # noqa: F401
from ._alignment import with_labels
from ._calls import cast, checked, computes, real
from ._origin import unsupported
from ._traced import FUNCTIONS, Traced, apply, is_clear, labels_of, moved, traced, value_of


def _select(condition: Any, x: Any, y: Any) -> Traced:
    condition = traced(condition)
    if is_clear(condition):
        return moved(lambda *places: np.where(value_of(condition).numbers(), *places), real(x), real(y))
    return apply("select", cast(condition, bool), x, y)


def _where(condition: Any, *sides: Any) -> Any:
    if not sides:
        unsupported("`np.where` of a condition alone", "give it two sides, as in `np.where(x > 0, a, b)`")
    return checked(np.where, _select)(condition, *sides)


def _clip_between(a: Any, low: Any, high: Any, out: Any = None, *, dtype: Any = None) -> Any:
    a = cast(a, dtype)
    low, high = (
        None if np.isscalar(end) and end == far else end for end, far in [(low, -np.inf), (high, np.inf)]
    )
    if np.isscalar(low) and np.isscalar(high) and np.less_equal(low, high):
        return apply("clip", a, low, high)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
    **options: Any,
) -> Any:
    low, high = (first if first is not None else second for first, second in [(a_min, min), (a_max, max)])
    if low is None and high is None:
        return np.positive(a, out=out, **options)
    result = checked(np.clip, _clip_between)(a, low, high, out, **options)
    return with_labels(result, labels_of(a)) if out is None else result


FUNCTIONS.update({np.where: _where, np.clip: _clip})


@computes(np.diff)
def _difference(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = traced(a)
    if n and (prepend is not None or append is not None):
        edge = [1 if own == axis % a.ndim else length for own, length in enumerate(a.shape)]
        parts = [traced(part) for part in (prepend, a, append) if part is not None]
        a = np.concatenate([part if part.ndim else np.broadcast_to(part, edge) for part in parts], axis)
    for _ in range(n):
        a = (np.not_equal if a.dtype == bool else np.subtract)(np.delete(a, 0, axis), np.delete(a, -1, axis))
    return a


@computes(np.polyval)
def _polynomial(p: Any, x: Any) -> Any:
    x = real(x)
    return sum(coefficient * x**power for power, coefficient in enumerate(list(real(p))[::-1]))
