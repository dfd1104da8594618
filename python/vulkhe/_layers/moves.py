"""Moving and copying values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._traced import has_traced, moved


def move(function: Callable[..., Any], *operands: Any) -> Any:
    """What a function that only moves values makes of plain or traced operands."""
    if not has_traced(operands):
        return function(*operands)
    # A traced array cannot be empty, so empty operands and results stay plain.
    full = [own for own in operands if own.size]

    def on_full(*indices: Any) -> Any:
        rest = iter(indices)
        return function(*(next(rest) if own.size else np.zeros(own.shape, int) for own in operands))

    outline = on_full(*(np.zeros(own.shape, bool) for own in full))
    return moved(on_full, *full) if outline.size else outline


def padded(x: Any, widths: Any, fill: Any = None) -> Any:
    """With a pair of widths for each axis. Negative ones crop."""
    fill = np.zeros((), x.dtype) if fill is None else fill

    def pad(own: Any, filler: Any) -> Any:
        return cropped(np.pad(own, np.clip(widths, 0, None), constant_values=filler.item()), widths)

    return move(pad, x, fill)


def cropped(x: Any, widths: Any) -> Any:
    sides = zip(widths, x.shape, strict=True)
    return x[tuple(slice(max(-before, 0), length + min(after, 0)) for (before, after), length in sides)]
