"""Data as people hold it, turned into arrays of floats, or refused by row and column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _cells, _labels
from ._arguments import Floats, several
from ._cells import Array
from ._errors import InputError
from ._forms import Faults, Form, Plain, Rows, Shape, Table, form_of, is_flat
from ._labels import Fields


def floats(name: str, data: Any) -> Floats:
    """Any array of real numbers."""
    return _checked(name, _cells.as_array(name, data))


def complex_parts(name: str, data: Any, most_axes: int = 1) -> tuple[tuple[int, ...], bytes]:
    """Real or complex numbers, for the native module."""
    array = _cells.as_array(name, data, keeps_complex=True)
    array = array if array.dtype.kind == "c" else _checked(name, array)
    if array.ndim > most_axes:
        raise InputError(f"{name} has shape {array.shape}; give at most {most_axes} axes, or use `ravel`")
    return array.shape, np.asarray(array, np.complex128).tobytes()


def _checked(name: str, array: Array) -> Floats:
    values, is_bad = _cells.to_floats(array)
    if is_bad.any():
        raise InputError(_cells.first_fault(name, array, is_bad))
    return values


def _read(name: str, form: Form, shape: Shape, columns: Sequence[str], faults: Faults | None) -> Floats:
    found: Faults = {}
    array = form.read(name, shape, columns, found)
    if faults is None and found:
        raise InputError.of_records(found)
    if faults is not None:
        faults.update({row: message for row, message in found.items() if row not in faults})
    is_one_column = not isinstance(form, Plain) and shape == () and array.shape[1:] == (1,)
    return array[:, 0] if is_one_column else array


def records(
    name: str, data: Any, shape: Shape, columns: Sequence[str], faults: Faults | None = None
) -> Floats:
    """An input with a first axis of records. One record alone gets that axis, if the shape of one is known.

    Given `faults`, a cell that is no number becomes NaN and its row gets a message there; else it raises.
    """
    return _read(f"input `{name}`", form_of(data, shape, columns), shape, columns, faults)


def samples(name: str, data: Any, shape: Shape, columns: Sequence[str]) -> tuple[Floats, Sequence[str]]:
    """Records, and their columns: those given, or else the names that they carry."""
    form = form_of(data, shape, columns)
    columns = columns or form.names()
    return _read(f"input `{name}`", form, shape, columns, None), columns


def ends(
    name: str, pair: Any, shape: Shape, columns: Sequence[str], may_name: bool
) -> tuple[tuple[Floats, Floats], Sequence[str]]:
    """The low and the high end of a range, and its columns. With `may_name`, its names can become those."""
    what = f"the range of `{name}`"
    if _labels.is_table(pair) or isinstance(pair, dict):
        both, found = samples(name, pair, shape, columns)
        if len(both) != 2:
            raise InputError(f"{what} has {len(both)} rows; give two, the low ends and then the high ones")
        return (both[0], both[1]), found if may_name else columns
    given = [_cells.unwrapped(end) for end in several(f"the range of {name}", pair, 2)]
    each = [_labels.fields(end) for end in given]
    if not columns:
        labels = [own.labels for own in each if own and is_flat(own)]
        columns = _labels.columns_of(labels) if may_name and len(shape or ()) <= 1 else ()
    if not columns:
        _labels.require_one_order(what, (own.labels for own in each if own))

    def read(end: Any, found: Fields | None) -> Floats:
        if found is None or not columns and not is_flat(found):
            return floats(what, end)
        own_shape = (len(columns) or len(found.labels),) if shape is None else shape
        form = Table(found, end) if _labels.is_table(end) else Rows([end], [found])
        faults: Faults = {}
        array = _read(what, form, own_shape, columns, faults)
        if faults or len(array) != 1:
            raise InputError(faults.get(0, f"an end of {what} has {len(array)} rows; give one"))
        return np.asarray(array[0])

    low, high = map(read, given, each)
    return (low, high), columns


def rereadable(data: Any) -> Any:
    """Samples with their generators read, for an importer that looks at them before the compiler does."""
    return tuple(map(_cells.unwrapped, data)) if type(data) is tuple else _cells.unwrapped(data)


def _index_of_records(data: Any, shape: Shape) -> list[Any] | None:
    """The labels along the axis of records, which one record alone does not have."""
    if _labels.is_table(data):
        return _labels.row_labels(data) if len(shape or ()) <= 1 else None
    found = _labels.fields(data)
    if found is None or is_flat(found) and not (_labels.is_series(data) and shape in (None, ())):
        return None
    if _labels.is_series(data):
        return _labels.row_labels(data)
    return next(filter(None, map(_labels.row_labels, found.values)), None)


def _by_input(data: Any, names: Sequence[str], what: str) -> list[Any]:
    found = None if _labels.is_table(data) or _labels.is_series(data) else _labels.fields(data)
    if found:
        places = _labels.places(found.labels, names)
        matched = [place for place in places if isinstance(place, int)]
        if len(matched) == len(names):
            return [found.values[place] for place in matched]
        is_in_order = all(isinstance(place, str) or place == own for own, place in enumerate(places))
        if not (isinstance(data, tuple) and is_in_order):
            raise InputError(
                f"the {what} are named {_labels.listed(found.labels)}, and the inputs {list(names)}; "
                "use the inputs' names, or give a plain tuple"
            )
    if not isinstance(data, tuple) or len(data) != len(names):
        raise InputError(
            f"there are {len(names)} inputs; give the {what} as a tuple, with one for each of {list(names)}"
        )
    return list(data)


def per_input(data: Any, names: Sequence[str], what: str, shapes: Sequence[Shape] = ()) -> list[Any]:
    """The data of each input: a tuple for several, and for one the data itself.

    `shapes` tell a Series that is one record from one that is a column, whose index must match the others'.
    """
    if len(names) == 1:
        is_wrapped = (
            type(data) is tuple
            and len(data) == 1
            and (_labels.is_table(data[0]) or getattr(data[0], "ndim", 0) > 1)
        )
        return [data[0] if is_wrapped else data]
    parts = [_cells.unwrapped(part) for part in _by_input(data, names, what)]
    indexes = map(_index_of_records, parts, shapes or [None] * len(names))
    labelled = {name: index for name, index in zip(names, indexes, strict=True) if index}
    _labels.require_one_index(f"the {what} of", labelled, may_be_disjoint=True)
    return parts
