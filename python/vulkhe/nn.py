"""What neural networks use and NumPy lacks. Each works on encrypted arrays in a model, and on plain ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arguments import several, whole
from ._order import looked_up
from ._traced import apply, has_traced

__all__ = ["average_pool2d", "conv2d", "gelu", "look_up", "max_pool2d", "relu", "sigmoid", "softmax", "top_k"]


def _apply(name: str, *operands: Any, axes: Sequence[int] = ()) -> Any:
    result = apply(name, *operands, axes=axes)
    return result if has_traced(operands) else result.values()


def _pair(name: str, value: Any) -> list[int]:
    return [whole(name, own) for own in several(name, [value] * 2 if np.ndim(value) == 0 else value, 2)]


def _window(stride: Any, dilation: Any, padding: Any) -> list[int]:
    sides = (
        [whole("padding", own) for own in padding] if np.size(padding) == 4 else 2 * _pair("padding", padding)
    )
    return _pair("stride", stride) + _pair("dilation", dilation) + sides


def relu(x: Any) -> Any:
    """`max(x, 0)`."""
    return _apply("relu", x)


def sigmoid(x: Any) -> Any:
    """`1 / (1 + exp(-x))`."""
    return _apply("sigmoid", x)


def gelu(x: Any) -> Any:
    """`x` times the normal distribution's probability below `x`."""
    return _apply("gelu", x)


def softmax(x: Any, axis: int = -1) -> Any:
    """`exp(x)` over its sum along an axis.

    A mask, plain or encrypted, may hide values with a very low number, as in `np.where(mask, x, -1e9)`.
    """
    return _apply("softmax", x, axes=[whole("axis", axis, -64, 64)])


def top_k(x: Any, count: int, axis: int = -1) -> Any:
    """The `count` largest values along an axis of up to 64, from the largest down."""
    return _apply("top_k", x, axes=[whole("count", count), whole("axis", axis, -64, 64)])


def look_up(table: Any, index: Any) -> Any:
    """`table[index]`, for a clear table of up to 1024 rows and whole numbers that count from 0."""
    result = looked_up(table, index)
    return result if has_traced(index) else result.values()


def conv2d(images: Any, filters: Any, *, stride: Any = 1, padding: Any = 0, dilation: Any = 1) -> Any:
    """Correlates `(…, channels, rows, columns)` with filters of `(outputs, channels, rows, columns)`.

    Filters with a fraction of the channels divide them into groups. Each option is a number or a pair;
    `padding` may also be the four for the top, left, bottom and right.
    """
    return _apply("conv2d", images, filters, axes=_window(stride, dilation, padding))


def average_pool2d(images: Any, size: Any, *, stride: Any = None, padding: Any = 0) -> Any:
    """The mean of each window on the last two axes, not counting padding.

    The stride is by default the size.
    """
    return _apply(
        "average_pool2d",
        images,
        axes=_pair("size", size) + _window(size if stride is None else stride, 1, padding),
    )


def max_pool2d(images: Any, size: Any, *, stride: Any = None, padding: Any = 0, dilation: Any = 1) -> Any:
    """The largest value of each window on the last two axes, not counting padding.

    The stride is by default the size.
    """
    window = _window(size if stride is None else stride, dilation, padding)
    return _apply("max_pool2d", images, axes=_pair("size", size) + window)
