"""Operators that only move and copy values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._layers.moves import cropped, move, padded
from .nodes import Node, Refusal


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, *operands: move(lambda *parts: function(node, *parts), *operands)


def wholes(values: Any) -> list[int]:
    return [int(own) for own in np.ravel(values)]


def _pad(node: Node, x: Any, fill: Any = None) -> Any:
    widths = np.zeros((x.ndim, 2), int)
    pads = wholes(node.get("pads", node.get("paddings")))
    widths[wholes(node.get("axes", range(x.ndim)))] = np.reshape(pads, (2, -1)).T
    if node["mode"] == "constant":
        return padded(x, widths, np.array(node["value"]) if "value" in node.settings else fill)
    if node["mode"] not in ("edge", "reflect", "wrap"):
        raise Refusal(f"with the mode {node['mode']!r}")
    return move(lambda own: np.pad(cropped(own, widths), widths.clip(0), node["mode"]), x)


def _reshape(node: Node, x: Any) -> Any:
    lengths = enumerate(wholes(node["shape"]))
    return x.reshape(
        [length if length or node.get("allowzero") else x.shape[axis] for axis, length in lengths]
    )


def flattened(x: Any, axis: int) -> Any:
    """As a matrix, whose columns begin at this axis."""
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _slice(node: Node, x: Any) -> Any:
    starts, ends = wholes(node["starts"]), wholes(node["ends"])
    axes, steps = wholes(node.get("axes", range(len(starts)))), wholes(node.get("steps", [1] * len(starts)))
    key = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and end in (2**31 - 1, 2**63 - 1):
            raise Refusal("backward to the largest integer, on which runtimes differ")
        # Going backward from before the first value, Python takes none and ONNX takes that one.
        key[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(key)]


def _split(node: Node, x: Any) -> list[Any]:
    axis, count = node.get("axis", 0), len(node.outputs)
    lengths = wholes(node.get("split", [])) or [-(-x.shape[axis] // count)] * count
    places = np.split(np.arange(x.shape[axis]), np.cumsum(lengths)[:-1])
    return [move(lambda own, part=part: np.take(own, part, axis), x) for part in places]


def _concatenate(node: Node, *parts: Any) -> Any:
    # Runtimes pass over an empty part, whatever its shape.
    return np.concatenate([own for own in parts if own.size] or parts, node.get("axis", 1))


def _tile(node: Node, x: Any) -> Any:
    if "repeats" in node.settings:
        return np.tile(x, wholes(node["repeats"]))
    return np.concatenate([x] * wholes(node["tiles"])[0], wholes(node["axis"])[0])


def _depth_to_space(node: Node, x: Any) -> Any:
    (count, _, rows, columns), side = x.shape, node["blocksize"]
    if node.get("mode") == "CRD":
        blocks = x.reshape(count, -1, side, side, rows, columns).transpose(0, 1, 4, 2, 5, 3)
    else:
        blocks = x.reshape(count, side, side, -1, rows, columns).transpose(0, 3, 4, 1, 5, 2)
    return blocks.reshape(count, -1, rows * side, columns * side)


def _space_to_depth(node: Node, x: Any) -> Any:
    (count, channels, rows, columns), side = x.shape, node["blocksize"]
    blocks = x.reshape(count, channels, rows // side, side, columns // side, side)
    order = (0, 1, 3, 5, 2, 4) if node.get("mode") == "CRD" else (0, 3, 5, 1, 2, 4)
    return blocks.transpose(order).reshape(count, -1, rows // side, columns // side)


def _element_places(node: Node) -> tuple[Any, ...]:
    places = list(np.indices(node["indices"].shape))
    places[node["axis"]] = node["indices"]
    return tuple(places)


def _slice_places(node: Node) -> tuple[Any, ...]:
    shared = np.indices(node["indices"].shape[:-1])[: node.get("batch_dims", 0)]
    return (*shared, *np.moveaxis(node["indices"], -1, 0))


def _scatter(places: Callable[[Node], tuple[Any, ...]]) -> Callable[..., Any]:
    def scatter(node: Node, x: Any, updates: Any) -> Any:
        if node.get("reduction", "none") != "none":
            raise Refusal("with a reduction")
        result = x.copy()
        result[places(node)] = updates
        return result

    return _moving(scatter)


def _triangle(node: Node, x: Any) -> Any:
    rows, columns = np.indices(x.shape[-2:])
    offsets = columns - rows - wholes(node.get("k", 0))[0]
    is_kept = offsets >= 0 if node["upper"] else offsets <= 0
    return move(lambda own, zero: np.where(is_kept, own, zero), x, np.zeros((), x.dtype))


_OF_ONE_ARRAY: dict[str, Callable[[Node, Any], Any]] = {
    "DepthToSpace": _depth_to_space,
    "Expand": lambda node, x: np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(wholes(node["shape"])))),
    "Flatten": lambda node, x: flattened(x, node["axis"]),
    "Gather": lambda node, x: np.take(x, node["indices"], node["axis"]),
    "GatherElements": lambda node, x: x[_element_places(node)],
    "GatherND": lambda node, x: x[_slice_places(node)],
    "Reshape": _reshape,
    "Slice": _slice,
    "SpaceToDepth": _space_to_depth,
    "Squeeze": lambda node, x: np.squeeze(x, tuple(wholes(node.get("axes", []))) or None),
    "Tile": _tile,
    "Transpose": lambda node, x: x.transpose(node.get("perm")),
    "Unsqueeze": lambda node, x: np.expand_dims(x, tuple(wholes(node["axes"]))),
}

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _moving(function) for name, function in _OF_ONE_ARRAY.items()},
    "Concat": _moving(_concatenate),
    "Identity": lambda _, x: x,
    "Pad": _pad,
    "Scatter": _scatter(_element_places),
    "ScatterElements": _scatter(_element_places),
    "ScatterND": _scatter(_slice_places),
    "Split": _split,
    "Trilu": _triangle,
}
