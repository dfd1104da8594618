"""Resize and Upsample, an axis at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._layers.windows import resampled
from .nodes import Node, Refusal
from .shaping import wholes

_ROUNDINGS: dict[str, Callable[[Any], Any]] = {
    "ceil": np.ceil,
    "floor": np.floor,
    "round_prefer_ceil": lambda places: np.floor(places + 0.5),
    "round_prefer_floor": lambda places: np.ceil(places - 0.5),
}


def _sources(node: Node, old: int, new: int, scale: np.float32) -> Any:
    """Where each new value lies among the old. In single precision, which decides ties as runtimes do."""
    places, mode = np.arange(new, dtype=np.float32), node.get("coordinate_transformation_mode", "asymmetric")
    if mode == "asymmetric":
        return places / scale
    if mode == "tf_half_pixel_for_nn":
        return (places + 0.5) / scale
    if mode == "align_corners":
        if abs(old * scale - new) > 1e-4:
            raise Refusal(
                "with align_corners and a scale that gives no whole length, on which runtimes differ"
            )
        return places * (old - 1) / max(new - 1, 1)
    if mode == "pytorch_half_pixel" and new == 1:
        return places
    if mode in ("half_pixel", "pytorch_half_pixel"):
        return (places + 0.5) / scale - 0.5
    raise Refusal(f"with {mode}")


def _cubic(distances: Any, a: float) -> Any:
    """Keys' kernel (IEEE Transactions on Acoustics, Speech and Signal Processing, 1981)."""
    near, far = np.polyval([a + 2, -a - 3, 0, 1], distances), a * np.polyval([1, -5, 8, -4], distances)
    return np.where(distances <= 1, near, far)


def _weights(node: Node, sources: Any, old: int) -> Any:
    """A row for each old value, and a column for each new one."""
    is_cubic = node["mode"] == "cubic"
    taps = np.floor(sources).astype(int) + np.array([[-1], [0], [1], [2]] if is_cubic else [[0], [1]])
    distances = abs(taps - sources)
    shares = _cubic(distances, node["cubic_coeff_a"]) if is_cubic else 1 - distances
    if node.get("exclude_outside"):
        shares = shares * ((taps >= 0) & (taps < old))
    weights = np.zeros((old, len(sources)))
    np.add.at(weights, (taps.clip(0, old - 1), np.arange(len(sources))), shares / shares.sum(0))
    return weights


def _targets(node: Node, shape: tuple[int, ...]) -> list[tuple[int, int, np.float32]]:
    """Each resized axis, its new length and its scale."""
    axes = node.get("axes", range(len(shape)))
    if sizes := wholes(node.get("sizes", [])):
        if node.get("keep_aspect_ratio_policy", "stretch") != "stretch":
            raise Refusal("that keeps the aspect ratio")
        return [(axis, new, np.float32(new / shape[axis])) for axis, new in zip(axes, sizes, strict=True)]
    given = node["scales"] if "scales" in node.settings else [1, 1, node["height_scale"], node["width_scale"]]
    scales = zip(axes, np.asarray(given, np.float32), strict=True)
    return [(axis, int(np.float32(shape[axis]) * scale), scale) for axis, scale in scales]


def _resize(node: Node, x: Any) -> Any:
    if node.get("antialias"):
        raise Refusal("with antialias")
    if node.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise Refusal("with tf_crop_and_resize")
    for axis, new, scale in _targets(node, x.shape):
        if scale == 1:
            continue
        old = x.shape[axis]
        if new == old:
            raise Refusal("by a scale that changes no length, on which runtimes differ")
        sources = _sources(node, old, new, scale)
        if node["mode"] == "nearest":
            rounding = _ROUNDINGS[node.get("nearest_mode", "floor" if scale > 1 else "ceil")]
            x = np.take(x, rounding(sources).astype(int).clip(0, old - 1), axis)
        else:
            x = resampled(x, axis, _weights(node, sources, old))
    return x


OPERATORS: dict[str, Callable[..., Any]] = {"Resize": _resize, "Upsample": _resize}
