"""Whether an ONNX graph treats each record of a batch alone and alike, as `_layers.batches` finds out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError, UnsupportedError
from .._layers.batches import SOME_RECORDS, axis_of_records, blended, first_part, scrambled
from . import elementwise, shaping
from .graph import Compute, Graph
from .kinds import PLACES, Value
from .nodes import Node
from .operators import compute

# A maximum forgets all values but one, and a product underflows.
_AS_SUMS = {
    **{f"Reduce{name}": "ReduceSum" for name in ("Max", "Min", "Prod")},
    "GlobalMaxPool": "GlobalAveragePool",
    "MaxPool": "AveragePool",
}


def _on_labels(node: Node, operands: list[Value | None], _: int) -> list[Any]:
    labels = [
        own and (own if own.varies else Value(scrambled(own.array), own.kind, True)) for own in operands
    ]
    if node.operator in elementwise.OPERATORS:
        arrays = elementwise.aligned(node, [own.array for own in labels if own])
        return [blended(arrays)]
    if node.operator in PLACES:
        node = replace(
            node, operator="ReduceSum", settings={"axes": [node["axis"]], "keepdims": node["keepdims"]}
        )
    if node.operator == "TopK":
        labels = [
            own and replace(own, array=own.array + own.array.sum(node["axis"], keepdims=True))
            for own in labels
        ]
    results = compute(replace(node, operator=_AS_SUMS.get(node.operator, node.operator)), labels)
    return results if node.operator in shaping.OPERATORS else [scrambled(own) for own in results]


def _for_one_of(count: int, inner: Compute) -> Compute:
    """Takes the batch's length out of the shapes and constants that an exporter wrote it into.

    That is a guess, which `Batching.settle` checks.
    """

    def first_row(value: Value, rank: int) -> Value:
        has_rows = not value.varies and value.array.ndim == rank and value.array.shape[:1] == (count,)
        return replace(value, array=value.array[:1]) if has_rows else value

    def shrunk(node: Node, operands: list[Value | None], kind: int) -> list[Any]:
        shape = shaping.wholes(node["shape"]) if node.operator == "Reshape" else []
        if shape and shape[0] > 0 and shape[0] % count == 0:
            node = replace(node, settings=node.settings | {"shape": [shape[0] // count, *shape[1:]]})
        if node.operator == "Concat" or node.operator in elementwise.OPERATORS:
            rank = max(own.array.ndim for own in operands if own and own.varies)
            operands = [own and first_row(own, rank) for own in operands]
        return inner(node, operands, kind)

    return shrunk


@dataclass
class Batching:
    """How to get one record's results from a graph."""

    graph: Graph
    input_kinds: Sequence[int]
    # For each input, whether it has a first axis that a record lacks.
    is_batched: Sequence[bool]
    # The length of that axis, if the model fixes it.
    length: int | None
    # If the graph runs on nothing but a full batch: the axis of records in each output.
    full_batch_axes: Sequence[int | None] | None = None

    def _run(self, inputs: Sequence[Any], compute: Compute) -> list[Value]:
        values = [Value(own, kind, varies=True) for own, kind in zip(inputs, self.input_kinds, strict=True)]
        return self.graph.run(values, compute)

    def _each(self, inputs: Sequence[Any], change: Callable[[Any], Any]) -> list[Any]:
        return [
            change(own) if has_axis else own for own, has_axis in zip(inputs, self.is_batched, strict=True)
        ]

    def _alone(self, records: Sequence[Any], compute: Compute) -> list[Value]:
        return self._run(self._each(records, lambda own: own[None]), _for_one_of(self.length or 1, compute))

    def results(self, records: Sequence[Any], compute: Compute) -> list[Value]:
        if not any(self.is_batched):
            return self._run(records, compute)
        if self.full_batch_axes is None:
            outputs = self._alone(records, compute)
        else:
            count = self.length or 1
            copies = self._each(records, lambda own: np.repeat(own[None], count, 0))
            outputs = [
                own if axis is None else replace(own, array=first_part(own.array, axis, count))
                for own, axis in zip(self._run(copies, compute), self.full_batch_axes, strict=True)
            ]
        return [replace(own, array=own.array[0]) if own.array.shape[:1] == (1,) else own for own in outputs]

    def settle(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Refuses a graph that mixes records of these shapes, and finds whether it needs a full batch."""
        if not any(self.is_batched) or self.length == 1:
            return
        count, random = self.length or SOME_RECORDS, np.random.default_rng(0)
        batch = [
            scrambled(random.random((count, *shape) if has_axis else shape))
            for shape, has_axis in zip(shapes, self.is_batched, strict=True)
        ]
        try:
            outputs = self._run(batch, _on_labels)
        except InputError:
            if self.length:
                raise
            # It claims to take any batch, and was exported for one record.
            return
        rotated = self._run(self._each(batch, lambda own: np.roll(own, 1, 0)), _on_labels)
        copied = self._run(self._each(batch, lambda own: np.repeat(own[:1], count, 0)), _on_labels)
        names = self.graph.body.outputs
        axes = [_axis_of_records(*own, count) for own in zip(names, outputs, rotated, copied, strict=True)]
        if self._agrees_alone(self._each(batch, lambda own: own[0]), outputs, axes, count):
            return
        if not self.length:
            raise _mixing("its results depend on how many records the batch has")
        self.full_batch_axes = axes

    def _agrees_alone(
        self, records: Sequence[Any], outputs: Sequence[Value], axes: Sequence[int | None], count: int
    ) -> bool:
        try:
            alone = self._alone(records, _on_labels)
        except InputError:
            return False
        return all(
            np.array_equal(np.ravel(own.array), np.ravel(first_part(whole.array, axis, count)))
            for own, whole, axis in zip(alone, outputs, axes, strict=True)
        )


def _axis_of_records(name: str, output: Value, rotated: Value, copied: Value, count: int) -> int | None:
    fault = f"a record's part of output `{name}` depends on the other records, or on its place among them"
    return axis_of_records(output.array, rotated.array, copied.array, count, _mixing(fault))


def _mixing(fault: str) -> UnsupportedError:
    return UnsupportedError(
        f"the ONNX model works across its batch axis: {fault}, and a program takes each record alone. Export "
        "it without that, or give samples with one more axis, so that a whole batch is one record"
    )
