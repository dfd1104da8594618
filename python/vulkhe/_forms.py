"""The three forms that records come in: plain values, labelled columns, and labelled rows.

Each gives the names that it carries, and reads itself as floats along a first axis of records.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from . import _cells, _labels
from ._arguments import Floats
from ._cells import Array
from ._errors import InputError
from ._labels import Fields, Labels

# Of one record, if it is known.
Shape: TypeAlias = "tuple[int, ...] | None"
# What is wrong with each bad record, by its number.
Faults: TypeAlias = dict[int, str]


@dataclass
class Plain:
    """Values that are read by position."""

    data: Any

    def names(self) -> list[str]:
        return []

    def read(self, name: str, shape: Shape, columns: Sequence[str], faults: Faults) -> Floats:
        array = _cells.as_array(name, self.data)
        values, is_bad = _cells.to_floats(array)
        if array.shape == shape:
            if is_bad.any():
                faults.setdefault(0, _cells.first_fault(name, array, is_bad))
            return values[None]
        if is_bad.any():
            if array.ndim == 0 or shape not in (None, array.shape[1:]):
                raise InputError(_cells.first_fault(name, array, is_bad))
            # NaN is otherwise left to the native module, which these records may now not reach.
            is_bad = np.isnan(values)
            for row in map(int, np.flatnonzero(is_bad.reshape(len(array), -1).any(axis=1))):
                faults.setdefault(row, _cells.first_fault(name, array, is_bad, (row,)))
        return values.reshape(0, *shape) if shape is not None and array.shape == (0,) else values


def _column(name: str, label: Any, cells: Array, index: list[Any] | None, faults: Faults) -> Floats:
    values = _cells.to_floats(cells)[0]
    for row in map(int, np.flatnonzero(np.isnan(values))):
        if row not in faults:
            is_labelled = index is not None and str(index[row]) != str(row)
            where = f"row {row} (labelled {index[row]})" if index and is_labelled else f"row {row}"
            faults[row] = f"{name} in {where}, column {str(label)!r}, is {_cells.fault_of(cells[row])}"
    return values


@dataclass
class Table:
    """Labelled columns."""

    fields: Fields
    # A table has one index and one length by construction; a dictionary of columns may not.
    source: Any

    def names(self) -> list[str]:
        return list(map(str, self.fields.labels))

    def chosen(self, name: str, columns: Sequence[str]) -> list[tuple[Any, Any]]:
        labels, values = self.fields
        if not columns:
            _labels.require_one_order(name, [labels])
            return list(zip(labels, values, strict=True))
        chosen = []
        for place in _labels.places(labels, columns):
            if isinstance(place, str):
                raise InputError(f"{name} {place}")
            chosen.append((labels[place], values[place]))
        return chosen

    def read(self, name: str, shape: Shape, columns: Sequence[str], faults: Faults) -> Floats:
        chosen = [(label, _cells.unwrapped(column)) for label, column in self.chosen(name, columns)]
        if not chosen:
            raise InputError(f"{name} has no columns; give one for each value of a record")
        if _labels.is_table(self.source):
            index = _labels.row_labels(self.source)
        else:
            indexes = {str(label): own for label, column in chosen if (own := _labels.row_labels(column))}
            _labels.require_one_index(f"in {name}, the columns", indexes, may_be_disjoint=False)
            index = next(iter(indexes.values()), None)
        arrays = [
            _cells.as_array(f"{name}, column {label!r},", own.values() if isinstance(own, dict) else own)
            for label, own in chosen
        ]
        for (label, _), array in zip(chosen, arrays, strict=True):
            if array.ndim != 1 or array.shape != arrays[0].shape:
                raise InputError(
                    f"{name} has shape {array.shape} in column {str(label)!r} and {arrays[0].shape} in "
                    f"{str(chosen[0][0])!r}; give columns of one length, with one number in each row"
                )
        pairs = zip(chosen, arrays, strict=True)
        return np.stack([_column(name, label, array, index, faults) for (label, _), array in pairs], axis=1)


@dataclass
class Rows:
    """Records, some or all of which label their values."""

    rows: Sequence[Any]
    fields: list[Fields | None]

    def names(self) -> list[str]:
        return _labels.columns_of(own.labels for own in self.fields if own)

    def read(self, name: str, shape: Shape, columns: Sequence[str], faults: Faults) -> Floats:
        if not columns:
            _labels.require_one_order(name, (own.labels for own in self.fields if own))
            rows = [own.values if own else row for row, own in zip(self.rows, self.fields, strict=True)]
            return Plain(rows).read(name, shape or None, columns, faults)
        cells: list[Any] = []
        matches: dict[Labels, list[int | str]] = {}
        has_plain_rows = False
        for number, (row, own) in enumerate(zip(self.rows, self.fields, strict=True)):
            if own is None or _labels.is_series(row) and _labels.only_count(own.labels, columns):
                cells.extend(self._by_position(f"{name} in row {number}", row, columns))
                has_plain_rows = True
                continue
            if own.labels not in matches:
                matches[own.labels] = _labels.places(own.labels, columns)
            for place in matches[own.labels]:
                if isinstance(place, str):
                    faults.setdefault(number, f"{name} in row {number} {place}")
                cells.append(None if isinstance(place, str) else own.values[place])
        # A column that no row has is a fault of the whole table.
        for found in [] if has_plain_rows else zip(*matches.values(), strict=True):
            if all(isinstance(place, str) for place in found):
                raise InputError(f"{name} {found[0]}")
        table = np.fromiter(cells, object, len(cells)).reshape(-1, len(columns))
        return np.stack(
            [_column(name, *own, None, faults) for own in zip(columns, table.T, strict=True)], axis=1
        )

    @staticmethod
    def _by_position(name: str, row: Any, columns: Sequence[str]) -> Array:
        array = _cells.as_array(name, [None] * len(columns) if row is None else row)
        if array.shape != (len(columns),):
            raise InputError(
                f"{name} has shape {array.shape}; give a value for each of {_labels.listed(columns)}"
            )
        return array


Form: TypeAlias = Plain | Table | Rows


def is_flat(found: Fields) -> bool:
    return all(map(_cells.is_scalar, found.values))


def _labels_records(data: Any, found: Fields, shape: Shape, columns: Sequence[str]) -> bool:
    """Whether the labels of a Series or of a named tuple are those of records, and not of columns."""
    if any(isinstance(place, int) for place in _labels.places(found.labels, columns)):
        if not (_labels.is_series(data) and _labels.only_count(found.labels, columns)):
            return False
    if is_flat(found):
        return shape in (None, ()) and (_labels.is_series(data) or isinstance(data, tuple))
    return _labels.is_series(data)


def form_of(data: Any, shape: Shape, columns: Sequence[str]) -> Form:
    data = _cells.unwrapped(data)
    if not columns and shape is not None and len(shape) > 1:
        return Plain(data)
    if found := _labels.fields(data):
        if _labels.is_table(data):
            return Table(found, data)
        if _labels_records(data, found, shape, columns):
            data = found.values
        elif is_flat(found):
            return Rows([data], [found])
        else:
            return Table(found, data)
    elif not _cells.is_list(data) and not isinstance(data, np.ndarray) and hasattr(data, "__array__"):
        # Another library's column may hold dictionaries.
        data = _cells.unwrapped(_cells.as_array("the data", data))
    if not _cells.is_list(data):
        return Plain(data)
    data = list(map(_cells.unwrapped, data))
    each = [None if _labels.is_table(row) else _labels.fields(row) for row in data]
    if not any(each) or not columns and not all(is_flat(own) for own in each if own):
        return Plain(data)
    return Rows(data, each)
