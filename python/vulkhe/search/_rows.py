"""Vectors, payloads and rows' numbers, for the native module."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _data
from .._arguments import outgoing
from .._errors import InputError
from .._program import Interface

Outgoing = tuple[tuple[int, ...], bytes]


def whole_numbers(name: str, values: Any) -> Any:
    """As unsigned words. Python's own integers are not rounded on the way, as floats would be."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} are no array ({error}); give whole numbers, as many for each row") from None
    if array.dtype.kind == "f":
        is_exact = abs(array) <= 2 ** (np.finfo(array.dtype).nmant + 1) - 1
        is_good = is_exact & (array >= 0) & (array == np.floor(array))
    else:
        is_good = array >= 0 if array.dtype.kind in "iu" else np.zeros(array.shape, bool)
    if not is_good.all():
        raise InputError(
            f"{name} have {array[~is_good].tolist()[0]!r}; give whole numbers from 0 on, as integers"
        )
    return array.astype(np.uint64)


def vectors_of(interface: Interface, name: str, vectors: Any) -> Any:
    """With a first axis, which one alone gets."""
    return _data.records(name, vectors, interface._require("search").inputs[0].shape, ())


def one_vector(interface: Interface, vector: Any) -> Outgoing:
    array = vectors_of(interface, "query", vector)
    if array.shape != (1, interface.plan.dimension):
        raise InputError(
            f"the query has shape {array.shape}; give one vector of {interface.plan.dimension} values"
        )
    return outgoing(array[0])


def rows_of(interface: Interface, vectors: Any, payloads: Any) -> tuple[Outgoing, bytes]:
    array, each = vectors_of(interface, "vectors", vectors), interface.plan.payloads
    count = len(array) if array.ndim else 0
    numbers = np.zeros((count, 0), np.uint64) if payloads is None else whole_numbers("the payloads", payloads)
    # Only an axis of length 1 may be left out, so that a transposed array is not taken.
    if [own for own in numbers.shape if own != 1] != [own for own in (count, each) if own != 1]:
        found = "are missing" if payloads is None else f"have shape {numbers.shape}"
        raise InputError(
            f"the payloads {found}, and the plan has {each} for each of the {count} rows; give those, or "
            "plan with other `payloads`"
        )
    return outgoing(array), numbers.tobytes()
