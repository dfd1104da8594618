"""Data as people hold it, turned into arrays of floats, or refused by row and column."""

from __future__ import annotations

import decimal
import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arguments import Floats
from ._errors import InputError


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def column_names(table: Any) -> list[str]:
    return [str(name) for name in table.columns]


def _is_number(value: Any) -> bool:
    if isinstance(value, numbers.Integral):
        return abs(int(value)) < 1e308 and float(value) == int(value)
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _first_fault(array: np.ndarray[Any, Any]) -> tuple[tuple[int, ...], str] | None:
    """The position of the first entry that no float can stand for, and what to say of it."""
    if np.ma.is_masked(array):
        return tuple(
            map(int, np.argwhere(np.ma.getmaskarray(array))[0])
        ), "masked; fill in or drop missing values first"
    kind = array.dtype.kind
    if kind in "fb" or array.size == 0 or kind in "iu" and max(-int(array.min()), int(array.max())) <= 2**53:
        return None
    for position, value in np.ndenumerate(array):
        if kind in "mM" or not _is_number(value):
            if isinstance(value, str | bytes):
                return position, f"the text {str(value)!r}; turn text into numbers first"
            if value is None or type(value).__name__ in ("NAType", "NaTType"):
                return position, "missing; fill in or drop missing values first"
            return position, f"{value}, which no real float holds exactly; convert it yourself"
    return None


def _as_array(name: str, data: Any) -> np.ndarray[Any, Any]:
    try:
        array = np.asanyarray(data.toarray() if hasattr(data, "toarray") else data)
        # One string makes NumPy turn a whole list into text.
        return np.asarray(data, object) if array.dtype.kind in "US" else array
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{name} is no array ({error}); give rows of one length") from error


def floats(name: str, data: Any) -> Floats:
    """Any array of real numbers."""
    array = _as_array(name, data)
    if fault := _first_fault(array):
        raise InputError(f"{name} at {list(fault[0])} is {fault[1]}")
    return np.asarray(array, np.float64)


def complex_parts(name: str, data: Any, most_axes: int = 1) -> tuple[tuple[int, ...], bytes]:
    """Real or complex numbers, for the native module."""
    array = _as_array(name, data)
    array = array if array.dtype.kind == "c" else floats(name, array)
    if array.ndim > most_axes:
        raise InputError(f"{name} has shape {array.shape}; give at most {most_axes} axes, or use `ravel`")
    return array.shape, np.asarray(array, np.complex128).tobytes()


def _matched(name: str, found: Sequence[str], wanted: Sequence[str]) -> list[int]:
    counts = Counter(found)
    if missing := [column for column in wanted if not counts[column]]:
        raise InputError(f"{name} lacks the columns {missing}; it has {list(found)}")
    if repeated := [column for column in wanted if counts[column] > 1]:
        raise InputError(f"{name} has the column {repeated[0]!r} more than once; keep one")
    places = {column: place for place, column in enumerate(found)}
    return [places[column] for column in wanted]


def _from_table(name: str, table: Any, columns: Sequence[str]) -> Floats:
    found = column_names(table)
    places = _matched(name, found, columns) if columns else range(len(found))
    result = np.empty((len(table), len(places)))
    for target, place in enumerate(places):
        column = np.asarray(table.iloc[:, place] if hasattr(table, "iloc") else table[table.columns[place]])
        fault = _first_fault(column)
        if not fault:
            result[:, target] = column
            gaps = np.flatnonzero(np.isnan(result[:, target]))
            fault = ((int(gaps[0]),), "missing; fill in or drop missing values first") if len(gaps) else None
        if fault:
            (row,), what = fault
            label = str(table.index[row]) if hasattr(table, "index") else str(row)
            where = f"row {row}" if label == str(row) else f"row {row} (labelled {label})"
            raise InputError(f"{name} in {where}, column {found[place]!r}, is {what}", range(row, row + 1))
    return result


def records(name: str, data: Any, shape: tuple[int, ...] | None, columns: Sequence[str]) -> Floats:
    """An input with a first axis of records.

    One record alone gets that axis, if the shape of one is known.
    """
    name = f"input `{name}`"
    if is_table(data):
        array = _from_table(name, data, columns)
        return array[:, 0] if shape == () and array.shape[1] == 1 else array
    if columns and hasattr(data, "keys"):
        # A row of a table, or a dictionary of numbers or of columns.
        keys = list(data.keys())
        if not all(isinstance(key, numbers.Integral) for key in keys) or set(map(str, keys)) == set(columns):
            parts = [
                floats(f"{name}, column {keys[place]!r},", data[keys[place]])
                for place in _matched(name, list(map(str, keys)), columns)
            ]
            data = floats(name, parts).T
    array = floats(name, data)
    if array.shape == shape:
        return array[None]
    return array.reshape(0, *shape) if shape is not None and array.shape == (0,) else array


def per_input(data: Any, names: Sequence[str], what: str) -> list[Any]:
    """The data of each input: a tuple for several, and for one the data itself."""
    if len(names) == 1:
        is_wrapped = (
            isinstance(data, tuple)
            and len(data) == 1
            and (is_table(data[0]) or getattr(data[0], "ndim", 0) > 1)
        )
        return [data[0] if is_wrapped else data]
    if not isinstance(data, tuple) or len(data) != len(names):
        raise InputError(
            f"there are {len(names)} inputs; give the {what} as a tuple, with one for each of {list(names)}"
        )
    return list(data)
