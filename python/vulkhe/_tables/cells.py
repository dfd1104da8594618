"""A table's cells, with their text and gaps, as the floats that stand for them in a record."""

from __future__ import annotations

import struct
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _cells, _labels, _native
from .._arguments import Floats
from .._cells import Array
from .._errors import InputError
from .._forms import Faults, Rows, Table, form_of

# A NaN that is refused even where a value may be missing.
_UNREADABLE: float = struct.unpack("d", struct.pack("Q", _native.UNREADABLE))[0]
UNKNOWN_CODE = -1


@dataclass(frozen=True)
class Reader:
    """How one column is read."""

    is_read: bool
    # By category, if it holds text.
    codes: Mapping[str, int]
    takes_missing: bool
    takes_unknown: bool
    # Those of the floats whose rounding its tests follow, or 0.
    float_bits: int = 0


@dataclass(frozen=True)
class _Absent:
    """Stands for a cell that its row lacks."""

    reason: str


def is_missing(cell: Any) -> bool:
    is_nan = isinstance(cell, float | np.floating) and cell != cell
    return is_nan or cell is None or cell is _cells.MASKED or type(cell).__name__ in ("NAType", "NaTType")


def _of_rows(name: str, form: Rows, columns: Sequence[str], count: int) -> list[Array]:
    if not columns:
        _labels.require_one_order(name, (own.labels for own in form.fields if own))
    cells = np.empty((len(form.rows), count), object)
    for number, (row, own) in enumerate(zip(form.rows, form.fields, strict=True)):
        if own and columns and not (_labels.is_series(row) and _labels.only_count(own.labels, columns)):
            places = _labels.places(own.labels, columns)
            cells[number] = [
                _Absent(place) if isinstance(place, str) else own.values[place] for place in places
            ]
            continue
        values = _cells.as_array(name, own.values if own else row)
        if values.shape != (count,):
            raise InputError(f"{name} has shape {values.shape} in row {number}; give {count} values")
        cells[number] = values
    return list(cells.T)


def columns_of(
    name: str, data: Any, columns: Sequence[str], count: int, unread: Sequence[int] = ()
) -> list[Any]:
    """Each column's cells, as the data has them.

    A table may lack those that are `unread`, which give None.
    """
    if hasattr(type(data), "toarray"):
        raise InputError(
            f"{name} is a sparse matrix, whose gaps are zeros to some models and missing to XGBoost; give a "
            "dense one, with NaN for what is missing"
        )
    form = form_of(data, (count,), columns)
    if isinstance(form, Rows):
        return _of_rows(name, form, columns, count)
    if isinstance(form, Table):
        spare = {columns[own] for own in unread} - set(form.names()) if columns else set()
        kept = [own for own in columns if own not in spare]
        found = dict(zip(kept or range(len(form.names())), form.chosen(name, kept), strict=True))
        if columns or len(found) == count:
            return [found[own][1] if own in found else None for own in columns or range(count)]
        raise InputError(f"{name} has {len(found)} columns, and the model takes {count}; give that many")
    array = _cells.as_array(name, form.data)
    array = array.reshape(-1, count) if array.shape in ((count,), (0,)) else array
    if array.shape[1:] != (count,):
        raise InputError(
            f"{name} has shape {array.shape}, and a record has {count} values; give rows of that many"
        )
    return list(array.T)


def _value(cell: Any, reader: Reader) -> float | str:
    """What stands for a cell, or else what is wrong with it."""
    if isinstance(cell, _Absent):
        return f"absent, since the row {cell.reason}"
    if is_missing(cell):
        return np.nan if reader.takes_missing else _cells.fault_of(cell)
    if not reader.codes:
        return float(cell) if _cells.is_number(cell) else _cells.fault_of(cell)
    if not isinstance(cell, str):
        return f"{cell!r}, and the column holds text; give one of {_labels.listed(reader.codes)}"
    if cell in reader.codes or reader.takes_unknown:
        return reader.codes.get(cell, UNKNOWN_CODE)
    known = _labels.listed(reader.codes)
    return f"the unknown category {str(cell)!r}, which the model refuses; give one of {known}"


def _warn_of_other_floats(name: str, arrays: Mapping[int, Array], readers: Sequence[Reader]) -> None:
    for number, array in arrays.items():
        expected, found = readers[number].float_bits, 32 if array.dtype == np.float32 else 64
        if expected not in (0, found):
            warnings.warn(
                f"{name} would be scaled in float{found} by its model, and the program follows "
                f"float{expected}, so a value at a tree's threshold may take the other side; convert the "
                "records, or compile with samples of their dtype",
                stacklevel=5,
            )
            return


def read(name: str, data: Any, columns: Sequence[str], readers: Sequence[Reader], faults: Faults) -> Floats:
    """Records, with a message in `faults` for each that has a cell which the program will refuse."""
    name, unread = f"input `{name}`", [number for number, own in enumerate(readers) if not own.is_read]
    given = columns_of(name, data, columns, len(readers), unread)
    arrays = {
        number: _cells.as_array(name, own.values() if isinstance(own, dict) else own)
        for number, own in enumerate(given)
        if own is not None
    }
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise InputError(f"{name} has columns of shapes {sorted(shapes)}; give columns of one length")
    records = np.zeros((max(shapes, default=(0,))[0], len(readers)))
    _warn_of_other_floats(name, arrays, readers)
    for number, array in arrays.items():
        if not readers[number].is_read:
            continue
        if array.dtype.kind == "f" and not readers[number].codes:
            records[:, number] = array
            continue
        for row, cell in enumerate(array):
            value = _value(cell, readers[number])
            records[row, number] = _UNREADABLE if isinstance(value, str) else value
            if isinstance(value, str):
                label = repr(columns[number]) if columns else number
                faults.setdefault(row, f"{name} in row {row}, column {label}, is {value}")
    return records
