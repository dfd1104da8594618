"""Softmax and attention, whose scores may be hidden by a constant mask.

A mask is written as minus infinity or the like, which no program can hold. So it is kept beside the scores,
and the softmax leaves out those that it hides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._layers.activations import where
from .._layers.moves import move
from .._layers.statistics import log_softmax, softmax
from .._origin import unsupported
from .._traced import has_traced

# Beside any score that a softmax can take, one this low has no share.
_HIDDEN = -1e6


@dataclass
class Masked:
    """The sum of two arrays of one shape."""

    scores: Any
    # Zero where a score counts.
    mask: np.ndarray[Any, Any]


def _hides(value: Any) -> bool:
    return not has_traced(value) and not isinstance(value, Masked) and bool(np.any(value <= _HIDDEN))


def unmasked(value: Any) -> Any:
    if not isinstance(value, Masked):
        return value
    if np.isinf(value.mask).any():
        unsupported(
            "using minus infinity", "give masked scores straight to a softmax, or use a finite number"
        )
    return value.scores + value.mask


def added(left: Any, right: Any) -> Any:
    for scores, mask in [(left, right), (right, left)]:
        if isinstance(scores, Masked):
            total = added(scores.scores, mask)
            total = total if isinstance(total, Masked) else Masked(total, np.zeros(total.shape))
            return Masked(total.scores, total.mask + scores.mask)
        if has_traced(scores) and _hides(mask):
            total = scores + np.where(mask <= _HIDDEN, 0.0, mask)
            return Masked(total, np.where(mask <= _HIDDEN, mask, np.zeros(total.shape)))
    return left + right


def scaled(function: Callable[[Any, Any], Any], x: Any, factor: Any) -> Any:
    """A product or a quotient."""
    if isinstance(x, Masked) and not isinstance(factor, Masked) and not has_traced(factor):
        mask = function(x.mask, factor)
        if np.all((mask <= _HIDDEN) == (x.mask != 0)):
            return Masked(function(x.scores, factor), mask)
    return function(unmasked(x), unmasked(factor))


def chosen(condition: Any, x: Any, y: Any) -> Any:
    if has_traced(condition):
        if any(_hides(own) and np.isinf(own).any() for own in (x, y)):
            unsupported(
                "choosing minus infinity by an encrypted mask",
                "make the mask a constant, or fill with a moderate number such as -30",
            )
        return where(condition, unmasked(x), unmasked(y))
    (x, x_mask), (y, y_mask) = _split(x), _split(y)
    scores, mask = where(condition, x, y), np.where(condition, x_mask, y_mask)
    return Masked(scores, np.broadcast_to(mask, scores.shape)) if mask.any() else scores


def _split(value: Any) -> tuple[Any, Any]:
    if isinstance(value, Masked):
        return value.scores, value.mask
    if has_traced(value):
        return value, 0.0
    return np.where(value <= _HIDDEN, 0.0, value), np.where(value <= _HIDDEN, value, 0.0)


def _softmax(x: Any, axis: int) -> Any:
    if not isinstance(x, Masked):
        return softmax(x, range(x.ndim)[axis])
    places = np.moveaxis(np.arange(x.mask.size).reshape(x.mask.shape), axis, -1)
    places = places.reshape(-1, places.shape[-1])
    is_seen = x.mask.ravel()[places] == 0
    counts = is_seen.sum(1)
    if not counts.all():
        unsupported("a softmax of scores that are all masked", "leave at least one in each row")
    # Rows that see equally many scores share a softmax.
    groups = [places[is_seen & (counts == own)[:, None]].reshape(-1, own) for own in np.unique(counts)]
    shares = [
        softmax(np.take(x.scores, own), -1) if own.shape[1] > 1 else np.ones(own.shape) for own in groups
    ]

    def put_back(zero: Any, *parts: Any) -> Any:
        result = np.full(x.mask.size, zero)
        for group, part in zip(groups, parts, strict=True):
            result[group] = part
        return result.reshape(x.mask.shape)

    return move(put_back, np.zeros(()), *shares)


def _attention(
    query: Any,
    key: Any,
    value: Any,
    mask: Any,
    dropout: float,
    is_causal: bool,
    scale: float | None,
    shares_heads: bool,
) -> Any:
    if shares_heads:
        key, value = (np.repeat(own, query.shape[-3] // own.shape[-3], -3) for own in (key, value))
    scores = query @ np.swapaxes(key, -1, -2) * (query.shape[-1] ** -0.5 if scale is None else scale)
    if is_causal:
        scores = added(scores, np.where(np.tri(*scores.shape[-2:]), 0.0, -np.inf))
    if mask is not None:
        scores = added(scores, np.where(mask, 0.0, -np.inf) if mask.dtype == bool else mask)
    return _softmax(scores, -1) @ value


def _product_added(base: Any, left: Any, right: Any, beta: float, alpha: float) -> Any:
    product = left @ right if alpha == 1 else left @ right * alpha
    return added(product, base if beta == 1 else base * beta) if beta else product


OPERATORS: dict[str, Callable[..., Any]] = {
    "addmm": _product_added,
    "baddbmm": _product_added,
    "_log_softmax": lambda x, axis, _: log_softmax(x, range(x.ndim)[axis]),
    "_softmax": lambda x, axis, _: _softmax(x, axis),
    "scaled_dot_product_attention": _attention,
}
