"""Whether a graph treats each record of a batch alone and alike, as a program does.

Real values would not tell: a ReLU that is off, or a small weight, hides a dependence on the records at hand.
So the graph is run on labels. A node's results are scrambled into new labels, and two labels are equal only
if the same formula made them from the same values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import Error

# Stands for a batch of any length.
SOME_RECORDS = 3
# With so few, sums of products of labels are exact, in whatever order they are added.
_LABEL_BITS = 20


def scrambled(values: Any, salt: int = 0) -> Any:
    """Labels between 1 and 2."""
    with np.errstate(all="ignore"):
        bits = np.asarray(values).astype(np.float32).reshape(-1).view(np.uint32).astype(np.uint64)
    mixed = (bits + np.uint64(salt + 1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return (1 + (mixed >> np.uint64(64 - _LABEL_BITS)) / 2**_LABEL_BITS).reshape(np.shape(values))


def blended(operands: Sequence[Any]) -> Any:
    """The labels of what is computed value by value from these."""
    return scrambled(sum(scrambled(own, place) for place, own in enumerate(operands)))


def first_part(array: Any, axis: int | None, count: int) -> Any:
    """The first record's part."""
    return array if axis is None else np.take(array, np.arange(array.shape[axis] // count), axis)


def axis_of_records(labels: Any, rotated: Any, copied: Any, count: int, mixing: Error) -> int | None:
    """Of an output, or None if it is the same whatever the records are. Raises `mixing` if it has none.

    It takes the labels for a batch, for that batch rolled by one, and for copies of its first record.
    If the first record's results ignore the others, and all move on with their records, then each record's
    are one function of that record.
    """
    is_same = np.array_equal(labels, rotated) and np.array_equal(labels, copied)
    if is_same and labels.shape[:1] != (count,):
        return None
    for axis, length in enumerate(labels.shape[:1] if is_same else labels.shape):
        follows = length % count == 0 and np.array_equal(np.roll(labels, length // count, axis), rotated)
        if follows and np.array_equal(first_part(labels, axis, count), first_part(copied, axis, count)):
            return axis
    raise mixing
