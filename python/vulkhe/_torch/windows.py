"""Convolutions, pools and resampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .. import nn
from .._layers.statistics import by_channel
from .._layers.windows import Axis, correlated, counts, max_pool, padded_windows, resampled, transposed
from .._traced import has_traced
from .steps import Step, dtype_of


def _each(rank: int, values: Sequence[int]) -> list[int]:
    return [int(own) for own in np.broadcast_to(values, rank)]


def _axes(x: Any, taps: Any, stride: Any, padding: Any, dilation: Any, rounds_up: bool = False) -> list[Axis]:
    options = (_each(x.ndim - 2, own) for own in (taps, stride or taps, dilation, padding, padding))
    return [replace(Axis(*own), rounds_up=rounds_up) for own in zip(x.shape[2:], *options, strict=True)]


def _with_bias(result: Any, biases: Any) -> Any:
    return result if biases is None else result + by_channel(biases, result)


def _convolution(x: Any, filters: Any, biases: Any, stride: Any, padding: Any, dilation: Any, _: int) -> Any:
    axes = _axes(x, filters.shape[2:], stride, 0 if isinstance(padding, str) else padding, dilation)
    for axis in axes if padding == "same" else []:
        axis.before, axis.after = (axis.reach - 1) // 2, axis.reach // 2
    return _with_bias(correlated(x, filters, axes), biases)


def _transposed_convolution(
    x: Any, filters: Any, biases: Any, stride: Any, padding: Any, extras: Any, groups: int, dilation: Any
) -> Any:
    axes = _axes(x, filters.shape[2:], stride, padding, dilation)
    for axis, extra in zip(axes, _each(len(axes), extras), strict=True):
        axis.after -= extra
    return _with_bias(transposed(x, filters, axes, groups), biases)


def _either_convolution(
    x: Any, filters: Any, biases: Any, stride: Any, padding: Any, dilation: Any, *rest: Any
) -> Any:
    is_transposed, extras, groups = rest
    if is_transposed:
        return _transposed_convolution(x, filters, biases, stride, padding, extras, groups, dilation)
    return _convolution(x, filters, biases, stride, padding, dilation, groups)


def _means(x: Any, axes: list[Axis]) -> Any:
    """Of each window, without its padding."""
    if not has_traced(x) or len(axes) > 2:
        return padded_windows(x, axes).sum(-1) / counts(axes, with_padding=False)
    if len(axes) == 1:
        return _means(x[:, :, None], [Axis(1, 1, 1, 1), *axes])[:, :, 0]
    return nn.average_pool2d(
        x,
        [own.taps for own in axes],
        stride=[own.stride for own in axes],
        padding=[own.before for own in axes] + [own.overhang() for own in axes],
    )


def _average_pool(
    x: Any, taps: Any, stride: Any, padding: Any, rounds_up: bool, with_padding: bool, divisor: Any = None
) -> Any:
    axes = _axes(x, taps, stride, padding, 1, rounds_up)
    shares = counts(axes, with_padding=False) / (divisor or counts(axes, with_padding))
    return _means(x, axes) if (shares == 1).all() else _means(x, axes) * shares


def _max_pool(x: Any, *options: Any) -> Any:
    return max_pool(x, _axes(x, *options))


def _adaptive_windows(old: int, new: int) -> list[range]:
    return [range(own * old // new, math.ceil((own + 1) * old / new)) for own in range(new)]


def _adaptive_average_pool(x: Any, lengths: Sequence[int]) -> Any:
    pairs = list(zip(x.shape[2:], _each(x.ndim - 2, lengths), strict=True))
    if all(new == 1 for _, new in pairs):
        return x.mean(tuple(range(2, x.ndim)), keepdims=True)
    if all(old % new == 0 for old, new in pairs):
        return _means(x, [Axis(old, old // new, old // new, 1) for old, new in pairs])
    for axis, (old, new) in enumerate(pairs, 2):
        weights = [np.isin(np.arange(old), own) / len(own) for own in _adaptive_windows(old, new)]
        x = resampled(x, axis, np.transpose(weights))
    return x


def _adaptive_max_pool(x: Any, lengths: Sequence[int]) -> Any:
    for axis, new in enumerate(_each(x.ndim - 2, lengths), 2):
        windows = _adaptive_windows(x.shape[axis], new)
        # A copy of a window's value changes no maximum.
        places = [np.resize(own, max(map(len, windows))) for own in windows]
        x = np.take(x, np.array(places), axis).max(axis + 1)
    return x


def upsampled(step: Step, settings: dict[str, Any]) -> Any:
    """An axis at a time, by the weights that PyTorch's own operator shows on one-hot images."""
    slot, x = next(iter(settings.items()))
    lengths = x.shape[2:]
    # The precision decides which neighbour is the nearest.
    dtype = torch.promote_types(dtype_of(step.node), torch.float32)
    for axis, old in enumerate(lengths):
        spread = [old if own == axis else 1 for own in range(len(lengths))]
        images = torch.eye(old, dtype=dtype).reshape(old, 1, *spread).expand(old, 1, *lengths)
        found = np.moveaxis(step.called(settings | {slot: images.contiguous()}).double().numpy(), axis + 2, 1)
        weights = found.reshape(*found.shape[:2], -1)[:, :, 0]
        if np.isin(weights, (0, 1)).all():
            x = np.take(x, weights.argmax(0), axis + 2)
        else:
            x = resampled(x, axis + 2, weights)
    return x


def _on_any_batch(function: Callable[..., Any], rank: int, x: Any, *options: Any) -> Any:
    """PyTorch also takes channels with no batch axis before them."""
    return function(x, *options) if x.ndim == rank + 2 else function(x[None], *options)[0]


def _of_each_rank(functions: dict[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    return {
        name.format(rank): partial(_on_any_batch, function, rank)
        for name, function in functions.items()
        for rank in (1, 2, 3)
    }


UPSAMPLERS = {
    *(f"{kind}{rank}d" for kind in ("upsample_nearest", "_upsample_nearest_exact") for rank in (1, 2, 3)),
    *(f"upsample_{kind}" for kind in ("linear1d", "bilinear2d", "bicubic2d", "trilinear3d")),
    *("_upsample_bilinear2d_aa", "_upsample_bicubic2d_aa"),
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "convolution": _either_convolution,
    **_of_each_rank(
        {
            "_adaptive_avg_pool{}d": _adaptive_average_pool,
            "adaptive_avg_pool{}d": _adaptive_average_pool,
            "adaptive_max_pool{}d": _adaptive_max_pool,
            "avg_pool{}d": _average_pool,
            "conv{}d": _convolution,
            "conv_transpose{}d": _transposed_convolution,
            "max_pool{}d": _max_pool,
            "max_pool{}d_with_indices": _max_pool,
        }
    ),
}
# A maximum forgets all labels but one.
ON_LABELS = _of_each_rank(
    {
        "adaptive_max_pool{}d": _adaptive_average_pool,
        **dict.fromkeys(
            ["max_pool{}d", "max_pool{}d_with_indices"],
            lambda x, *options: padded_windows(x, _axes(x, *options)).sum(-1),
        ),
    }
)
