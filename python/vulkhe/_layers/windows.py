"""Convolutions and pools of `(batch, channels, ...)`, on any number of spatial axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .. import nn
from .._traced import has_traced
from .moves import move, padded


@dataclass
class Axis:
    """How a window slides along one axis."""

    length: int
    taps: int
    stride: int
    dilation: int
    before: int = 0
    after: int = 0
    rounds_up: bool = False

    @property
    def reach(self) -> int:
        return (self.taps - 1) * self.dilation + 1

    @property
    def same_padding(self) -> int:
        """What gives a window for each stride. It is negative if they end before the values do."""
        return (self.length - 1) // self.stride * self.stride + self.reach - self.length

    def places(self) -> np.ndarray[Any, Any]:
        """Of each window's taps. Those in the padding are outside `range(length)`."""
        room = self.before + self.length + self.after - self.reach
        count = 1 + (-(-room // self.stride) if self.rounds_up else room // self.stride)
        # A window that rounding up adds must not begin in the padding.
        count -= self.rounds_up and (count - 1) * self.stride >= self.before + self.length
        if count < 1:
            raise ValueError(f"a window of {self.reach} does not fit in {room + self.reach} values")
        return np.arange(count)[:, None] * self.stride + np.arange(self.taps) * self.dilation - self.before

    def overhang(self) -> int:
        """How far the last window goes past the values."""
        return max(int(self.places().max()) + 1 - self.length, 0)

    def is_inside(self) -> np.ndarray[Any, Any]:
        return (self.places() >= 0) & (self.places() < self.length)


def _gathered(x: Any, places: Sequence[Any]) -> Any:
    """With the shape `(batch, channels, *windows, taps)`, from each axis's places."""

    def gather(own: Any) -> Any:
        count, key = len(places), []
        for number, part in enumerate(places):
            key.append(np.expand_dims(part, [axis for axis in range(2 * count) if axis % count != number]))
        windows = own[(slice(None), slice(None), *key)]
        return windows.reshape(*windows.shape[: 2 + count], -1)

    return move(gather, x)


def padded_windows(x: Any, axes: Sequence[Axis]) -> Any:
    """With zeros in the padding."""
    with_zeros = padded(x, [(0, 0), (0, 0)] + [(0, 1)] * len(axes))
    return _gathered(with_zeros, [np.where(own.is_inside(), own.places(), own.length) for own in axes])


def correlated(x: Any, filters: Any, axes: Sequence[Axis]) -> Any:
    if has_traced([x, filters]) and len(axes) == 1:
        return correlated(x[:, :, None], filters[:, :, None], [Axis(1, 1, 1, 1), *axes])[:, :, 0]
    if has_traced([x, filters]) and len(axes) == 2:
        return nn.conv2d(
            x,
            filters,
            stride=[own.stride for own in axes],
            dilation=[own.dilation for own in axes],
            padding=[own.before for own in axes] + [own.after for own in axes],
        )
    windows, groups = padded_windows(x, axes), x.shape[1] // filters.shape[1]
    lengths = windows.shape[2:-1]
    columns = np.moveaxis(windows, -1, 2).reshape(len(x), groups, -1, math.prod(lengths))
    return (filters.reshape(groups, len(filters) // groups, -1) @ columns).reshape(len(x), -1, *lengths)


def transposed(x: Any, filters: Any, axes: Sequence[Axis], groups: int) -> Any:
    """A convolution, by the mirrored filters, of the input with zeros between its values.

    The axes' padding is cropped from the result.
    """
    places, plain = [], []
    for axis in axes:
        full = (axis.length - 1) * axis.stride + axis.reach
        source, offset = np.divmod(np.arange(axis.before + 1 - axis.reach, full - axis.after), axis.stride)
        places.append(np.where((offset == 0) & (source >= 0) & (source < axis.length), source, axis.length))
        plain.append(Axis(len(source), axis.taps, 1, axis.dilation))

    def mirror(own: Any) -> Any:
        swapped = own.reshape(groups, -1, *own.shape[1:]).swapaxes(1, 2)
        return np.flip(swapped.reshape(-1, *swapped.shape[2:]), tuple(range(2, own.ndim)))

    with_zeros = padded(x, [(0, 0), (0, 0)] + [(0, 1)] * len(axes))
    spread = move(lambda own: own[(slice(None), slice(None), *np.ix_(*places))], with_zeros)
    return correlated(spread, move(mirror, filters), plain)


def max_pool(x: Any, axes: Sequence[Axis]) -> Any:
    if has_traced(x) and len(axes) == 1:
        return max_pool(x[:, :, None], [Axis(1, 1, 1, 1), *axes])[:, :, 0]
    if has_traced(x) and len(axes) == 2 and all(min(own.before, own.after) >= 0 for own in axes):
        return nn.max_pool2d(
            x,
            [own.taps for own in axes],
            stride=[own.stride for own in axes],
            dilation=[own.dilation for own in axes],
            padding=[own.before for own in axes] + [own.overhang() for own in axes],
        )

    def places(axis: Axis) -> Any:
        # A copy of a window's last value changes no maximum.
        inside = np.where(axis.is_inside(), axis.places(), -1)
        return np.where(inside < 0, inside.max(1, keepdims=True), inside)

    return _gathered(x, [places(own) for own in axes]).max(-1)


def counts(axes: Sequence[Axis], with_padding: bool) -> Any:
    """How many values each window averages. What it overhangs by rounding up is never counted."""
    counted = [own.places() < own.length + own.after if with_padding else own.is_inside() for own in axes]
    return reduce(np.multiply.outer, [own.sum(1) for own in counted])


def resampled(x: Any, axis: int, weights: Any) -> Any:
    """By weights with a row for each old value along the axis, and a column for each new one."""
    return np.moveaxis(np.moveaxis(x, axis, -1) @ weights, -1, axis)
