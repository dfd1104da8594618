"""What texts and images have in common, as a caller gives them."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from .. import _labels
from .._errors import InputError, UnsupportedError


class Unfit(Exception):
    """Why one record cannot be prepared, in words that follow "record 3"."""


def described(value: Any) -> str:
    if value is None or isinstance(value, float) and value != value:
        return "missing"
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    return f"of type {type(value).__name__}"


def listed(data: Any, wanted: str) -> list[Any]:
    """The items of a collection, or the rows of a table. One column gives its cells."""
    if _labels.is_table(data) or isinstance(data, np.ndarray) and data.dtype.kind in "OUT":
        table = np.atleast_1d(np.asarray(data, object))
        return (table[:, 0] if table.shape[1:] == (1,) else table).tolist()
    if hasattr(data, "to_pylist"):
        return data.to_pylist()
    is_scalar = getattr(data, "ndim", None) == 0
    if is_scalar or isinstance(data, Mapping | Set | bytes) or not isinstance(data, Iterable):
        raise InputError(f"the records are {described(data)}; give a list of {wanted}")
    return list(data)


def library(module: str, package: str, wanted: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnsupportedError(
            f"preparing {wanted} takes the `{package}` package; run `pip install 'vulkhe[client]'`"
        ) from error
