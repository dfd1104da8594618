"""NumPy's sorting, places of extremes, sets and look-ups on traced arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._calls import computes, real
from ._casts import whole
from ._origin import unsupported
from ._traced import FUNCTIONS, Traced, apply, fresh, has_traced, is_clear, traced, value_of
from ._values import applied


def _along(name: str, a: Any, axis: Any) -> Traced:
    a = real(a)
    if axis is not None and np.ndim(axis):
        kept = [own for own in range(a.ndim) if own not in np.mod(axis, a.ndim)]
        return _along(name, a.transpose(*kept, *axis).reshape(*(a.shape[own] for own in kept), -1), -1)
    return apply(name, a.reshape(-1), axes=[0]) if axis is None or not a.ndim else apply(name, a, axes=[axis])


def _keeping(result: Traced, a: Any, axis: Any, keepdims: bool) -> Any:
    return result.reshape(np.sum(np.empty(a.shape), axis, keepdims=True).shape) if keepdims else result


@computes(np.argmax, reduces=1)
def _argmax(a: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    return _keeping(_along("argmax", a, axis), a, axis, keepdims)


@computes(np.argmin, reduces=1)
def _argmin(a: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    return _keeping(_along("argmax", -real(a), axis), a, axis, keepdims)


@computes(np.sort, reduces=1)
def _sort(a: Any, axis: Any = -1, kind: Any = None, order: None = None, *, stable: Any = None) -> Any:
    return _along("sort", a, axis)


@computes(np.median, reduces=1)
def _median(
    a: Any, axis: Any = None, out: Any = None, overwrite_input: bool = False, keepdims: bool = False
) -> Any:
    return _keeping(_along("median", a, axis), a, axis, keepdims)


def _clear_table(name: str, table: Any) -> Traced:
    if has_traced(table) and not is_clear(traced(table)):
        unsupported(f"`{name}` in encrypted values", "write it with `==` and a sum")
    return real(table)


@computes(np.isin)
def _is_in(
    element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False, *, kind: Any = None
) -> Any:
    members = value_of(_clear_table("np.isin", test_elements))
    found = fresh(applied("isin", whole(value_of(element), "`np.isin`"), members))
    return 1.0 - found if invert else found


def looked_up(table: Any, index: Any) -> Any:
    entries: Any = _clear_table("a look-up", table)
    if entries.ndim != 1:
        return np.stack([looked_up(own, index) for own in np.moveaxis(entries, -1, 0)], -1)
    return fresh(applied("look_up", whole(value_of(index), "a look-up"), value_of(entries)))


def _choose(a: Any, choices: Any, out: None = None, mode: str = "raise") -> Any:
    if mode == "wrap" or out is not None or np.ndim(choices) != 1:
        unsupported("`np.choose` with these arguments", "give it a list of numbers, and no `out`")
    return looked_up(choices, np.clip(a, 0, len(choices) - 1) if mode == "clip" else a)


FUNCTIONS[np.choose] = _choose
