"""Reading and writing through an index."""

from __future__ import annotations

import operator
from typing import Any, NoReturn

import numpy as np

from ._alignment import by_name, check_positional, with_labels
from ._order import looked_up
from ._origin import as_refusals, unsupported
from ._traced import (
    FUNCTIONS,
    Labels,
    Traced,
    fresh,
    has_traced,
    is_clear,
    labelled,
    labels_of,
    moved,
    overwrite,
    traced,
    value_of,
    viewed,
)


def _refuse_values() -> NoReturn:
    unsupported("indexing by a value", "use `np.where(condition, x, 0)`")


def _known(key: Any) -> Any:
    """The index, with NumPy's arrays for the traced ones that depend on no input."""
    if isinstance(key, tuple):
        return tuple(map(_known, key))
    return value_of(key).numbers().astype(key.dtype) if isinstance(key, Traced) and is_clear(key) else key


def _get(array: Traced, key: Any) -> Traced:
    check_positional([array, key])
    labels, given = labels_of(array), _known(key)
    index = by_name(given, labels.names)
    if isinstance(index, Traced) and index.dtype != bool and is_clear(array):
        return looked_up(array, index)
    if has_traced(index):
        _refuse_values()
    result = viewed(lambda places: places[index], array)
    if isinstance(key, str):
        return fresh(value_of(result).noted(is_lone=True), dtype=array.dtype)
    if not labels.names or result.ndim != 1:
        return result
    names = tuple(labels.names[number] for number in np.arange(array.size)[index])
    return with_labels(result, Labels(names, labels.are_meant or index is not given))


def _first_axis(parts: list[Any], number: int, ndim: int) -> int:
    """The first of the axes that this part of an index takes."""

    def taken(part: Any) -> int:
        if part is None or part is Ellipsis:
            return 0
        return np.ndim(part) if np.asarray(part).dtype == bool else 1

    if any(part is Ellipsis for part in parts[:number]):
        return ndim - sum(map(taken, parts[number:]))
    return sum(map(taken, parts[:number]))


def _set_where(array: Traced, parts: list[Any], value: Any) -> None:
    """Writes through an index that has one encrypted mask."""
    number, *others = (number for number, part in enumerate(parts) if has_traced(part))
    mask = parts[number]
    if others or not isinstance(mask, Traced) or mask.dtype != bool:
        _refuse_values()
    if any(np.ndim(part) for part in parts if part is not mask):
        unsupported("indexing by a mask and a list at once", "use `np.where(condition, a, b)`")
    nowhere, everywhere = (
        (*parts[:number], np.full(mask.shape, holds), *parts[number + 1 :]) for holds in (False, True)
    )
    value, written = traced(value), array.copy()
    with as_refusals("indexing by a mask", array.shape, mask.shape):
        places = np.empty(array.shape)
        places[everywhere] = 0
    try:
        # It must suit any number of chosen places.
        places[nowhere] = np.empty(value.shape)
    except (TypeError, ValueError):
        unsupported("assigning several values through a mask", "use `np.where(condition, new, old)`")
    overwrite(written, everywhere, value)
    after = array.ndim - _first_axis(list(everywhere), number, array.ndim) - mask.ndim
    if after:
        mask = moved(lambda own: own.reshape(own.shape + (1,) * after), mask)
    chosen = np.where(mask, written, array)
    if len(parts) == 1:
        overwrite(array, ..., chosen)
    else:
        overwrite(array, everywhere, chosen[everywhere])


def _set(array: Traced, key: Any, value: Any) -> None:
    index = by_name(_known(key), labels_of(array).names)
    if has_traced(index):
        check_positional([array, index, value])
        _set_where(labelled(array, None), list(index) if isinstance(index, tuple) else [index], value)
    else:
        check_positional([_get(array, key) if labels_of(array).names else array, value])
        overwrite(array, index, value)


def _copy_to(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    if not isinstance(dst, Traced):
        unsupported("copying into a plain array", "make it with `np.zeros_like(x, shape=...)`")
    check_positional([dst, src, where])
    overwrite(dst, ..., src if where is True else np.where(where, src, dst))


FUNCTIONS.update({operator.getitem: _get, operator.setitem: _set, np.copyto: _copy_to})
