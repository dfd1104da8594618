"""NumPy's functions that make, view, join and pad traced arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._alignment import check_positional
from ._calls import Rule, bare, cast, check_not_across_records, computes
from ._origin import unsupported
from ._traced import FUNCTIONS, Traced, fresh, has_traced, moved, stand_in, traced, value_of, viewed

_VIEWERS = """reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims broadcast_to flip fliplr
    flipud roll rot90 tile repeat take_along_axis diagonal delete split array_split hsplit vsplit dsplit copy
    real"""


def _viewer(function: Any) -> Rule:
    def view(array: Any, *arguments: Any, **options: Any) -> Any:
        if has_traced([*arguments, *options.values()]):
            unsupported(f"`np.{function.__name__}` by a value", "use `np.where`")
        if function in (np.flip, np.roll):
            check_not_across_records(f"np.{function.__name__}", [array])
        check_positional([array, *arguments, *options.values()])
        return viewed(lambda places: function(places, *arguments, **options), array)

    return view


def _widener(function: Any) -> Rule:
    def widen(*arrays: Any) -> Any:
        found = [viewed(function, own) if isinstance(own, Traced) else function(own) for own in arrays]
        return found[0] if len(found) == 1 else tuple(found)

    return widen


def _register_joiner(function: Any) -> None:
    @computes(function)
    def join(arrays: Any, axis: Any = 0, out: Any = None, *, dtype: Any = None, casting: Any = None) -> Any:
        options = {"axis": axis} if function in (np.concatenate, np.stack) else {}
        parts = [cast(part, dtype) if dtype is not None and np.size(part) else part for part in arrays]
        return moved(lambda *places: function(places, **options), *map(_kept_if_empty, parts))


def _kept_if_empty(part: Any) -> Any:
    return np.asarray(part) if isinstance(part, list | tuple) and not part else part


def _full_like(array: Traced, fill_value: Any, *arguments: Any, **options: Any) -> Traced:
    check_positional([array, fill_value])
    like = np.empty_like(stand_in(array), *arguments, **options)
    return fresh(value_of(bare(fill_value)), like)


def _filler(number: float) -> Rule:
    return lambda array, *arguments, **options: _full_like(array, number, *arguments, **options)


FUNCTIONS.update({getattr(np, name): _viewer(getattr(np, name)) for name in _VIEWERS.split()})
FUNCTIONS.update({own: _widener(own) for own in [np.atleast_1d, np.atleast_2d, np.atleast_3d]})
for _function in [np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack]:
    _register_joiner(_function)
FUNCTIONS.update(
    {
        np.lib.stride_tricks.sliding_window_view: _viewer(np.lib.stride_tricks.sliding_window_view),
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: np.size(stand_in(a), axis),
        np.full_like: _full_like,
        np.zeros_like: _filler(0),
        np.empty_like: _filler(0),
        np.ones_like: _filler(1),
    }
)


@computes(np.take)
def _take(a: Any, indices: Any, axis: Any = None, out: Any = None, mode: Any = "raise") -> Any:
    if has_traced(indices):
        unsupported("`np.take` by a value", "use `np.where` or `vulkhe.nn.look_up`")
    return moved(lambda places: np.take(places, indices, axis, mode=mode), a)


@computes(np.append)
def _append(arr: Any, values: Any, axis: Any = None) -> Any:
    return moved(lambda own, more: np.append(own, more, axis), _kept_if_empty(arr), _kept_if_empty(values))


@computes(np.pad)
def _pad(array: Traced, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Traced:
    if mode == "constant":
        fill = traced(constant_values).astype(array.dtype)
        return moved(lambda own, ends: np.pad(own, pad_width, constant_values=ends), array, fill)
    if mode not in ("edge", "reflect", "symmetric", "wrap"):
        unsupported(f"padding by {mode!r}", 'use "constant", "edge", "reflect", "symmetric" or "wrap"')
    return moved(lambda own: np.pad(own, pad_width, mode), array)
