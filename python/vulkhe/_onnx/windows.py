"""Convolutions and pools, on any number of spatial axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .. import nn
from .._traced import has_traced
from .nodes import Node, Refusal
from .reductions import by_channel, magnitude_power, root
from .shaping import move, padded


@dataclass
class _Axis:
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

    def is_inside(self) -> np.ndarray[Any, Any]:
        return (self.places() >= 0) & (self.places() < self.length)


def _given_axes(node: Node, x: Any, kernel: Sequence[int]) -> list[_Axis]:
    count = x.ndim - 2
    strides, dilations = (node.get(name) or [1] * count for name in ("strides", "dilations"))
    pads = node.get("pads") if node["auto_pad"] in ("NOTSET", "") else None
    pads = pads or [0] * 2 * count
    sides = zip(x.shape[2:], kernel, strides, dilations, pads[:count], pads[count:], strict=True)
    return [replace(_Axis(*side), rounds_up=bool(node.get("ceil_mode"))) for side in sides]


def _share_padding(node: Node, axis: _Axis, total: int) -> None:
    axis.before = total // 2 if node["auto_pad"] == "SAME_UPPER" else total - total // 2
    axis.after = total - axis.before


def _axes(node: Node, x: Any, kernel: Sequence[int]) -> list[_Axis]:
    axes = _given_axes(node, x, kernel)
    if node["auto_pad"].startswith("SAME"):
        for axis in axes:
            _share_padding(node, axis, max(axis.same_padding, 0))
    return axes


def _gathered(x: Any, places: Sequence[Any]) -> Any:
    """With the shape `(batch, channels, *windows, taps)`, from each axis's places."""

    def gather(own: Any) -> Any:
        count, key = len(places), []
        for number, part in enumerate(places):
            key.append(np.expand_dims(part, [axis for axis in range(2 * count) if axis % count != number]))
        windows = own[(slice(None), slice(None), *key)]
        return windows.reshape(*windows.shape[: 2 + count], -1)

    return move(gather, x)


def _windows(x: Any, axes: Sequence[_Axis]) -> Any:
    """With zeros in the padding."""
    with_zeros = padded(x, [(0, 0), (0, 0)] + [(0, 1)] * len(axes))
    return _gathered(with_zeros, [np.where(own.is_inside(), own.places(), own.length) for own in axes])


def _correlated(x: Any, filters: Any, axes: Sequence[_Axis]) -> Any:
    if has_traced([x, filters]) and len(axes) == 1:
        return _correlated(x[:, :, None], filters[:, :, None], [_Axis(1, 1, 1, 1), *axes])[:, :, 0]
    if has_traced([x, filters]) and len(axes) == 2:
        return nn.conv2d(
            x,
            filters,
            stride=[own.stride for own in axes],
            dilation=[own.dilation for own in axes],
            padding=[own.before for own in axes] + [own.after for own in axes],
        )
    windows, groups = _windows(x, axes), x.shape[1] // filters.shape[1]
    lengths = windows.shape[2:-1]
    columns = np.moveaxis(windows, -1, 2).reshape(len(x), groups, -1, math.prod(lengths))
    return (filters.reshape(groups, len(filters) // groups, -1) @ columns).reshape(len(x), -1, *lengths)


def _convolution(node: Node, x: Any, filters: Any, biases: Any = None) -> Any:
    if x.shape[1] != filters.shape[1] * node["group"]:
        raise ValueError(f"the filters take {filters.shape[1] * node['group']} channels")
    axes = _axes(node, x, filters.shape[2:])
    if node["auto_pad"].startswith("SAME") and any(own.same_padding < -2 for own in axes):
        raise Refusal("with SAME padding and a stride far beyond its filters, on which runtimes differ")
    result = _correlated(x, filters, axes)
    return result if biases is None else result + by_channel(biases, x)


def _transposed_convolution(node: Node, x: Any, filters: Any, biases: Any = None) -> Any:
    """A convolution, by the mirrored filters, of the input with zeros between its values."""
    axes, groups = _given_axes(node, x, filters.shape[2:]), node["group"]
    extras = node.get("output_padding") or [0] * len(axes)
    wanted = node.get("output_shape")
    if not wanted and node["auto_pad"].startswith("SAME"):
        wanted = [own.length * own.stride for own in axes]
    places, plain = [], []
    for number, (axis, extra) in enumerate(zip(axes, extras, strict=True)):
        full = (axis.length - 1) * axis.stride + axis.reach + extra
        if wanted:
            total = full - wanted[number - len(axes)]
            if total < 0 and node["auto_pad"].startswith("SAME"):
                raise Refusal("with SAME padding and a stride beyond its filters, on which runtimes differ")
            _share_padding(node, axis, max(total, 0))
            axis.after += min(total, 0)
        source, offset = np.divmod(np.arange(axis.before + 1 - axis.reach, full - axis.after), axis.stride)
        places.append(np.where((offset == 0) & (source >= 0) & (source < axis.length), source, axis.length))
        plain.append(_Axis(len(source), axis.taps, 1, axis.dilation))

    def mirror(own: Any) -> Any:
        swapped = own.reshape(groups, -1, *own.shape[1:]).swapaxes(1, 2)
        return np.flip(swapped.reshape(-1, *swapped.shape[2:]), tuple(range(2, own.ndim)))

    with_zeros = padded(x, [(0, 0), (0, 0)] + [(0, 1)] * len(axes))
    spread = move(lambda own: own[(slice(None), slice(None), *np.ix_(*places))], with_zeros)
    result = _correlated(spread, move(mirror, filters), plain)
    return result if biases is None else result + by_channel(biases, x)


def _pool_axes(node: Node, x: Any) -> list[_Axis]:
    axes = _axes(node, x, node["kernel_shape"])
    if node["auto_pad"].startswith("SAME") and any(
        own.reach > own.taps or own.same_padding < -1 for own in axes
    ):
        raise Refusal("with SAME padding and gaps in or between its windows, on which runtimes differ")
    if not node.get("count_include_pad") and not all(own.is_inside().any(1).all() for own in axes):
        raise Refusal("with a window that holds only padding")
    return axes


def _average_pool(node: Node, x: Any) -> Any:
    axes = _pool_axes(node, x)
    is_disputed = any(own.dilation > 1 and own.places().max() >= own.length + own.after for own in axes)
    if is_disputed and node.get("count_include_pad"):
        raise Refusal("with dilations, ceil_mode and count_include_pad, on which runtimes differ")
    # What a window overhangs by rounding up is never counted.
    counted = [
        own.places() < own.length + own.after if node.get("count_include_pad") else own.is_inside()
        for own in axes
    ]
    return _windows(x, axes).sum(-1) / reduce(np.multiply.outer, [own.sum(1) for own in counted])


def _max_pool(node: Node, x: Any) -> Any:
    def places(axis: _Axis) -> Any:
        # A copy of a window's last value changes no maximum.
        inside = np.where(axis.is_inside(), axis.places(), -1)
        return np.where(inside < 0, inside.max(1, keepdims=True), inside)

    return _gathered(x, [places(own) for own in _pool_axes(node, x)]).max(-1)


def _lp_pool(node: Node, x: Any) -> Any:
    return root(_windows(magnitude_power(x, node["p"]), _pool_axes(node, x)).sum(-1), node["p"])


OPERATORS: dict[str, Callable[..., Any]] = {
    "AveragePool": _average_pool,
    "Conv": _convolution,
    "ConvTranspose": _transposed_convolution,
    "LpPool": _lp_pool,
    "MaxPool": _max_pool,
}
