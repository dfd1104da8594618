"""Floats in order, as whole numbers, so that a search can end between two neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats

LOWEST, HIGHEST = np.finfo(float).min, np.finfo(float).max


def _flipped(bits: Any) -> Any:
    return bits ^ (bits >> 63 & np.iinfo(np.int64).max)


def above(values: Any) -> Floats:
    return np.nextafter(np.asarray(values, float), np.inf)


def below(values: Any) -> Floats:
    return np.nextafter(np.asarray(values, float), -np.inf)


def single(values: Any) -> Floats:
    """Rounded to float32."""
    with np.errstate(over="ignore"):
        return np.asarray(values, float).astype(np.float32).astype(float)


def single_edges(edges: Any) -> Floats:
    """For each edge, the least float that reaches it once it is rounded to float32."""
    with np.errstate(over="ignore"):
        near = np.asarray(edges, float).astype(np.float32)
        upper = np.where(near < np.asarray(edges, float), np.nextafter(near, np.float32(np.inf)), near)
        ends = np.clip(
            np.array([np.nextafter(upper, np.float32(-np.inf)), upper], float), -(2.0**128), 2.0**128
        )
    middle = ends.mean(0)
    return np.where(single(middle) == upper, middle, above(middle)) + 0.0


def first_where(holds: Callable[[Floats], Any], low: Floats, high: Floats) -> Floats:
    """The first float at which each condition holds. It fails at `low`, and changes once before `high`."""
    start, end = _flipped(low.view(np.int64)), _flipped(high.view(np.int64))
    while (start + 1 < end).any():
        middle = (start >> 1) + (end >> 1) + (start & end & 1)
        is_reached = holds(_flipped(middle).view(float)) & (middle > start)
        start, end = np.where(is_reached, start, middle), np.where(is_reached, middle, end)
    return np.asarray(_flipped(end).view(float) + 0.0)
