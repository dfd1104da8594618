"""Nested values as an array of floats, with the cells that no float can stand for."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence, ValuesView
from typing import Any, TypeAlias

import numpy as np

from . import _labels
from ._arguments import Floats
from ._errors import InputError

Array: TypeAlias = "np.ndarray[Any, Any]"

PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}
# Stands for a masked cell, since NumPy reads through the masks of arrays in a list.
MASKED = object()


def is_number(value: Any) -> bool:
    if isinstance(value, np.timedelta64) or not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return False
    try:
        nearest = float(value)
    except (OverflowError, ValueError):
        return False
    return not isinstance(value, numbers.Integral) or nearest == int(value)


def is_scalar(value: Any) -> bool:
    if type(value) in PLAIN_NUMBERS or isinstance(value, str | bytes):
        return True
    if _labels.fields(value) is not None:
        return False
    return getattr(value, "shape", None) == () or not hasattr(value, "__len__")


def is_list(data: Any) -> bool:
    return isinstance(data, Sequence) and not isinstance(data, str | bytes | bytearray | memoryview)


def _from_tensor(tensor: Any) -> Array:
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.detach()
    try:
        # NumPy lacks most of the narrow floats.
        is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_narrow else tensor).to_dense().numpy(force=True)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"a tensor of {tensor.dtype} on {tensor.device} cannot be read ({error}); give an ordinary one"
        ) from error


def unwrapped(data: Any) -> Any:
    """Data in a form that can be read twice, and whose labels NumPy will not drop unseen."""
    if isinstance(data, Iterator | ValuesView):
        return list(data)
    if isinstance(data, np.ndarray):
        holds_rows = data.dtype == object and data.ndim > 0 and not all(map(is_scalar, data.flat))
        return data.tolist() if holds_rows else data
    # Whoever has a tensor has imported PyTorch.
    if isinstance(data, getattr(sys.modules.get("torch"), "Tensor", ())):
        return _from_tensor(data)
    kind = type(data)
    if hasattr(kind, "toarray"):
        return data.toarray()
    # An array of xarray's, with coordinates.
    if hasattr(kind, "indexes") and hasattr(kind, "ndim") and data.indexes and data.ndim <= 2:
        return data.to_pandas()
    # A column of Polars' structs.
    if hasattr(kind, "struct") and hasattr(kind, "to_list") and getattr(data.dtype, "fields", None):
        return data.to_list()
    return data


def _unmasked(data: Any, depth: int, labels: dict[int, list[_labels.Labels]]) -> Any:
    """Marks the masked cells, and gathers the labels along each axis."""
    if type(data) in PLAIN_NUMBERS:
        return data
    data = unwrapped(data)
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biufcO" and np.ma.is_masked(data):
        cells = np.where(np.ma.getmaskarray(data), np.array(MASKED), np.asarray(data).astype(object))
        return cells[()]
    if found := _labels.fields(data):
        labels[depth + _labels.is_table(data)].append(found.labels)
    if is_list(data) and not PLAIN_NUMBERS.issuperset(map(type, data)):
        return [_unmasked(part, depth + 1, labels) for part in data]
    return data


def as_array(name: str, data: Any, keeps_complex: bool = False) -> Array:
    """Reads by position. What is labelled inside `data` must therefore agree on an order."""
    labels: dict[int, list[_labels.Labels]] = defaultdict(list)
    try:
        data = _unmasked(data, 0, labels)
        array = np.asarray(data)
        # One string or complex number makes NumPy convert the whole of a list.
        if array.dtype.kind in ("US" if keeps_complex else "USc"):
            array = np.asarray(data, object)
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{name} is no array ({error}); give rows of one length") from error
    for depth, rows in labels.items():
        if depth > 0:
            _labels.require_one_order(name, rows)
    return array


def _scalar(value: Any) -> Any:
    if value is np.ma.masked or isinstance(value, np.ma.MaskedArray) and value.ndim == 0 and value.mask:
        return MASKED
    return np.asarray(unwrapped(value))[()] if getattr(value, "shape", None) == () else value


def to_floats(array: Array) -> tuple[Floats, Array]:
    """The floats, and where a NaN has taken the place of something else."""
    kind = array.dtype.kind
    if kind in "fb" or array.size == 0 or kind in "iu" and max(-int(array.min()), int(array.max())) <= 2**53:
        values = np.asarray(array, np.float64) if array.size else np.empty(array.shape)
        return values, np.zeros(array.shape, bool)
    cells = [value if type(value) is float else _scalar(value) for value in array.flat]
    is_bad = [type(value) is not float and not is_number(value) for value in cells]
    values = np.array([np.nan if bad else float(value) for value, bad in zip(cells, is_bad, strict=True)])
    return values.reshape(array.shape), np.reshape(is_bad, array.shape)


def fault_of(cell: Any) -> str:
    """What to say of a cell that became NaN."""
    value = _scalar(cell)
    if value is MASKED:
        return "masked; fill in or drop missing values first"
    if isinstance(value, str | bytes):
        return f"the text {str(value)!r}; turn text into numbers first"
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    if value is None or is_nan or type(value).__name__ in ("NAType", "NaTType"):
        return "missing; fill in or drop missing values first"
    if isinstance(value, numbers.Number | np.datetime64):
        shown = "a huge integer" if isinstance(value, int) and value.bit_length() > 1024 else value
        return f"{shown}, which no real float holds exactly; convert it yourself"
    return f"a {type(value).__name__}, not a number; convert it yourself"


def first_fault(name: str, array: Array, is_bad: Array, start: tuple[int, ...] = ()) -> str:
    position = (*start, *map(int, np.argwhere(is_bad[start])[0]))
    return f"{name} at {list(position)} is {fault_of(array[position])}"
