"""Operators that only move and copy values. PyTorch itself does each, to the values' places."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._layers.moves import move
from .steps import Step, is_one

# These give their operand, in whatever dtype their result has.
CASTS = {"_to_copy", "alias", "clone", "detach", "lift_fresh_copy"}
# These put a constant where no value goes.
_FILLING = "constant_pad_nd diag_embed im2col tril triu".split()
_OF_ONE = """_unsafe_view cat channel_shuffle diagonal expand flip gather index index_select permute
    pixel_shuffle pixel_unshuffle repeat roll select slice split_with_sizes squeeze unfold unsqueeze view
    reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d replication_pad2d
    replication_pad3d"""
# The places of the arguments whose values are moved. The others say where to.
OPERANDS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys([*CASTS, *_FILLING, *_OF_ONE.split()], (0,)),
    **dict.fromkeys(["copy", "diagonal_scatter", "select_scatter", "slice_scatter"], (0, 1)),
    "index_put": (0, 2),
}


def _on_places(step: Step, settings: dict[str, Any], slots: list[str]) -> Callable[..., Any]:
    def on_places(*parts: Any) -> Any:
        # Every operator takes floats, and they hold places exactly. Zero is left for what it fills in.
        tensors = [torch.tensor(np.array(own, np.float64, order="C") + 1) for own in parts]
        given = {slots[0]: tensors} if step.operator == "cat" else dict(zip(slots, tensors, strict=True))
        found = step.called(settings | given)
        dtype = np.result_type(*parts)
        if isinstance(found, list | tuple):
            return [(own.numpy() - 1).astype(dtype) for own in found]
        return np.asarray(found.numpy() - 1).astype(dtype)

    return on_places


def moved(step: Step, settings: dict[str, Any]) -> Any:
    """Its operands are arrays, and its other settings are as PyTorch has them."""
    slots = [list(settings)[place] for place in OPERANDS[step.operator]]
    operands = settings[slots[0]] if step.operator == "cat" else [settings[slot] for slot in slots]
    if step.operator in CASTS:
        return operands[0]
    if step.operator == "squeeze":
        # Which axes go is decided for the exported batch, so that a batch of one stays an axis.
        before, x = step.node.args[0].meta["val"].shape, operands[0]
        dims = np.ravel(settings.get("dim", range(x.ndim))).tolist() if x.ndim else []
        return move(lambda own: own.squeeze(tuple(dim for dim in dims if is_one(before[dim]))), x)
    if step.operator in _FILLING:
        on_places = _on_places(step, settings | ({"value": 0} if "value" in settings else {}), slots)

        def filled(own: Any, fill: Any) -> Any:
            found = on_places(own)
            return np.where(found == -1, fill, found)

        return move(filled, operands[0], np.array(float(settings.get("value", 0))))
    on_places = _on_places(step, settings, slots)
    if step.operator == "split_with_sizes":
        count = len(settings["split_sizes"])
        return [move(lambda own, part=part: on_places(own)[part], operands[0]) for part in range(count)]
    return move(on_places, *operands)
