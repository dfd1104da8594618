"""Convolutions and pools, on any number of spatial axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from .._layers.statistics import by_channel, magnitude_power, root
from .._layers.windows import Axis, correlated, counts, max_pool, padded_windows, transposed
from .nodes import Node, Refusal


def _given_axes(node: Node, x: Any, kernel: Sequence[int]) -> list[Axis]:
    count = x.ndim - 2
    strides, dilations = (node.get(name) or [1] * count for name in ("strides", "dilations"))
    pads = node.get("pads") if node["auto_pad"] in ("NOTSET", "") else None
    pads = pads or [0] * 2 * count
    sides = zip(x.shape[2:], kernel, strides, dilations, pads[:count], pads[count:], strict=True)
    return [replace(Axis(*side), rounds_up=bool(node.get("ceil_mode"))) for side in sides]


def _share_padding(node: Node, axis: Axis, total: int) -> None:
    axis.before = total // 2 if node["auto_pad"] == "SAME_UPPER" else total - total // 2
    axis.after = total - axis.before


def _axes(node: Node, x: Any, kernel: Sequence[int]) -> list[Axis]:
    axes = _given_axes(node, x, kernel)
    if node["auto_pad"].startswith("SAME"):
        for axis in axes:
            _share_padding(node, axis, max(axis.same_padding, 0))
    return axes


def _convolution(node: Node, x: Any, filters: Any, biases: Any = None) -> Any:
    if x.shape[1] != filters.shape[1] * node["group"]:
        raise ValueError(f"the filters take {filters.shape[1] * node['group']} channels")
    axes = _axes(node, x, filters.shape[2:])
    if node["auto_pad"].startswith("SAME") and any(own.same_padding < -2 for own in axes):
        raise Refusal("with SAME padding and a stride far beyond its filters, on which runtimes differ")
    result = correlated(x, filters, axes)
    return result if biases is None else result + by_channel(biases, x)


def _transposed_convolution(node: Node, x: Any, filters: Any, biases: Any = None) -> Any:
    axes, groups = _given_axes(node, x, filters.shape[2:]), node["group"]
    extras = node.get("output_padding") or [0] * len(axes)
    wanted = node.get("output_shape")
    if not wanted and node["auto_pad"].startswith("SAME"):
        wanted = [own.length * own.stride for own in axes]
    for number, (axis, extra) in enumerate(zip(axes, extras, strict=True)):
        full = (axis.length - 1) * axis.stride + axis.reach + extra
        if wanted:
            total = full - wanted[number - len(axes)]
            if total < 0 and node["auto_pad"].startswith("SAME"):
                raise Refusal("with SAME padding and a stride beyond its filters, on which runtimes differ")
            _share_padding(node, axis, max(total, 0))
            axis.after += min(total, 0)
        axis.after -= extra
    result = transposed(x, filters, axes, groups)
    return result if biases is None else result + by_channel(biases, x)


def _pool_axes(node: Node, x: Any) -> list[Axis]:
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
    return padded_windows(x, axes).sum(-1) / counts(axes, bool(node.get("count_include_pad")))


def _max_pool(node: Node, x: Any) -> Any:
    return max_pool(x, _pool_axes(node, x))


def _lp_pool(node: Node, x: Any) -> Any:
    return root(padded_windows(magnitude_power(x, node["p"]), _pool_axes(node, x)).sum(-1), node["p"])


OPERATORS: dict[str, Callable[..., Any]] = {
    "AveragePool": _average_pool,
    "Conv": _convolution,
    "ConvTranspose": _transposed_convolution,
    "LpPool": _lp_pool,
    "MaxPool": _max_pool,
}
