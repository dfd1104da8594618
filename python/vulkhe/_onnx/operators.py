"""The table of operators. Each takes a node and its operands, which are plain or traced arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import elementwise, reductions, resizing, shaping, windows
from .kinds import BOOL, INTEGERS, Value, cast_kind
from .nodes import Node, Refusal


def _cast(node: Node, x: Any) -> Any:
    return np.not_equal(x, 0).astype(float) if cast_kind(node) == BOOL else x


OPERATORS: dict[str, Callable[..., Any]] = {
    **elementwise.OPERATORS,
    **reductions.OPERATORS,
    **resizing.OPERATORS,
    **shaping.OPERATORS,
    **windows.OPERATORS,
    "Cast": _cast,
}
# The inputs that say what to do, by their names in the standard. Many were attributes in earlier versions.
_SETTINGS = """axes axis ends indices k K pads repeats roi scales shape sizes split starts steps tiles
    training_mode""".split()


def with_settings(node: Node, inputs: Sequence[Value | None]) -> tuple[Node, list[Value | None]]:
    """Moves the inputs that are settings into the node, and leaves the operands."""
    settings, operands = dict(node.settings), []
    for place, value in enumerate(inputs):
        name = node.schema.inputs[min(place, len(node.schema.inputs) - 1)].name
        if name not in _SETTINGS:
            operands.append(value)
        elif value is not None and value.varies:
            raise Refusal(f"with encrypted `{name}`")
        elif value is not None:
            settings[name] = value.array
    return replace(node, settings=settings), operands


def _array(node: Node, value: Value, is_constant: bool) -> Any:
    is_kept = value.varies or is_constant and (value.kind in INTEGERS or node.operator in shaping.OPERATORS)
    return value.array if is_kept else value.array.astype(float)


def compute(node: Node, operands: Sequence[Value | None]) -> list[Any]:
    """The node's results in double precision, or exactly if its operands are integer constants."""
    is_constant = not any(own and own.varies for own in operands)
    arrays = [own and _array(node, own, is_constant) for own in operands]
    if node.operator in elementwise.OPERATORS:
        arrays = elementwise.aligned(node, arrays)
    with np.errstate(all="ignore"):
        result = OPERATORS[node.operator](node, *arrays)
    return result if isinstance(result, list) else [result]
