"""Softmax and attention, and the sums that bring masks to them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._layers.masks import added, chosen
from .._layers.statistics import log_softmax, softmax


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
        scores = added(scores, as_sum(np.tri(*scores.shape[-2:], dtype=bool)))
    return softmax(scores if mask is None else added(scores, mask), scores.ndim - 1) @ value


def as_sum(is_seen: Any) -> Any:
    """What a boolean mask adds to the scores."""
    return chosen(is_seen, np.zeros(()), np.array(-np.inf))


def _product_added(base: Any, left: Any, right: Any, beta: float, alpha: float) -> Any:
    product = left @ right if alpha == 1 else left @ right * alpha
    return added(product, base if beta == 1 else base * beta) if beta else product


OPERATORS: dict[str, Callable[..., Any]] = {
    "addmm": _product_added,
    "baddbmm": _product_added,
    "_log_softmax": lambda x, axis, _: log_softmax(x, range(x.ndim)[axis]),
    "_softmax": lambda x, axis, _: softmax(x, range(x.ndim)[axis]),
    "scaled_dot_product_attention": _attention,
}
