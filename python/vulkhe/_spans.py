"""The least and the greatest of values that are known to be whole numbers.

A trace computes with reals. That is NumPy's integer arithmetic only while every value is whole and fits its
dtype, which a span proves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ._arguments import Floats

Span: TypeAlias = tuple[int, int]
TRUTH: Span = (0, 1)
# Up to here a float holds every whole number.
_LARGEST = 2**53


def _hull(ends: Sequence[int]) -> Span | None:
    return (min(ends), max(ends)) if max(map(abs, ends)) <= _LARGEST else None


def is_within(span: Span | None, low: int, high: int) -> bool:
    return span is not None and low <= span[0] and span[1] <= high


def of_numbers(values: Floats) -> Span | None:
    if not values.size or not np.isfinite(values).all() or (values != np.rint(values)).any():
        return None
    return _hull([int(values.min()), int(values.max())])


def after(name: str, operands: Sequence[Span | None], terms: int) -> Span | None:
    """The span of a native operation's result. A sum or a matrix product adds `terms` values for each."""
    if name in ("greater", "greater_equal", "isin", "sign"):
        return (-1, 1) if name == "sign" else TRUTH
    if name in ("argmax", "look_up"):
        return (0, terms - 1) if name == "argmax" else operands[1]
    spans = [span for span in operands if span]
    if len(spans) < len(operands):
        return None
    (low, high), (other_low, other_high) = spans[0], spans[-1]
    match name:
        case "join" | "max" | "min" | "select" | "sort" | "top_k" | "whole" | "compared_as_whole":
            return _hull([end for span in spans[name == "select" :] for end in span])
        case "max_pool2d":
            return low, high
        case "add":
            return _hull([low + other_low, high + other_high])
        case "subtract":
            return _hull([low - other_high, high - other_low])
        case "multiply" | "matmul":
            return _hull([terms * left * right for left in (low, high) for right in (other_low, other_high)])
        case "sum":
            return _hull([terms * low, terms * high])
        case "maximum":
            return max(low, other_low), max(high, other_high)
        case "minimum":
            return min(low, other_low), min(high, other_high)
        case "clip":
            return spans[1][0], other_high
        case "relu":
            return max(low, 0), max(high, 0)
        case "absolute":
            return max(low, -high, 0), max(-low, high)
        case "power" if 0 <= other_low and other_high <= 64:
            reach = max(-low, high, 1) ** other_high
            return _hull([-reach if low < 0 else 0, reach])
    return None
