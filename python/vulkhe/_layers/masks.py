"""Sums and choices that may bring in minus infinity, as a mask does.

No program can hold that, so a very low number stands for it, which the compiler's softmax knows for a mask.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._traced import has_traced
from .activations import where

# Sums and multiples of it stay finite.
_LOWEST = -1e30


def _finite(values: Any) -> Any:
    if has_traced(values):
        return values
    return np.maximum(values, _LOWEST) if np.any(values < _LOWEST) else np.asarray(values)


def added(left: Any, right: Any) -> Any:
    return _finite(left) + _finite(right) if has_traced([left, right]) else left + right


def chosen(condition: Any, x: Any, y: Any) -> Any:
    return (
        where(condition, _finite(x), _finite(y)) if has_traced([condition, x, y]) else where(condition, x, y)
    )
