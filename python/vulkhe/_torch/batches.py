"""From a graph for a batch to the results of one record, if it treats each record alone and alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.fx import Node

from .._errors import Error, UnsupportedError
from .._layers.batches import axis_of_records, first_part, scrambled
from . import elementwise, moves, recurrent
from .graph import Compute, Graph, Values
from .operators import each, on_labels, on_traced
from .steps import Step
from .support import mixing

_RESHAPING = ("_unsafe_view", "expand", "view")
# Their constants line up with the result from the right.
_BROADCASTING = {*elementwise.OPERATORS, *moves.OPERANDS, "addmm", "baddbmm", "bmm", "matmul"}
_HINTS = {
    **dict.fromkeys(recurrent.OPERATORS, ", as it does without `batch_first=True`"),
    **dict.fromkeys(
        ["scaled_dot_product_attention", "bmm"], ", as attention does without `batch_first=True`"
    ),
}


def _first(labels: Any) -> Any:
    return labels[0] if isinstance(labels, list) else labels


def _separating_axis(labels: Any, rotated: Any, copied: Any) -> int | None:
    """The axis along which the first record's values lie apart from the other records'."""
    for axis in range(labels.ndim):
        others = tuple(own for own in range(labels.ndim) if own != axis)
        if ((labels != rotated).any(others) & (labels == copied).all(others)).any():
            return axis
    return None


class Batching:
    """`export_one` gives the graph for a batch of one record, where that can be had."""

    def __init__(
        self,
        graph: Graph,
        shapes: Sequence[tuple[int, ...]],
        count: int,
        export_one: Callable[[], Graph] | None,
    ) -> None:
        self._graph, self._count = graph, count
        # For each step whose lengths count the whole batch: the axis of records, and the shape.
        self._spread: dict[Node, tuple[int, tuple[int, ...]]] = {}
        random = np.random.default_rng(0)
        batch = [scrambled(random.random((count, *shape))) for shape in shapes]
        values = graph.run(batch, on_labels)
        labels = graph.results(values)
        self._shapes = [own.shape for own in labels]
        self._axes: list[int | None] = [0 if own[:1] == (1,) else None for own in self._shapes]
        if count == 1:
            return
        rotated = graph.run([np.roll(own, 1, 0) for own in batch], on_labels)
        copied = graph.run([np.repeat(own[:1], count, 0) for own in batch], on_labels)
        seen = {
            step: [np.asarray(_first(own[step.node])) for own in (values, rotated, copied)]
            for step in graph.steps
            if step.node in graph.varying
        }
        triples = zip(labels, graph.results(rotated), graph.results(copied), strict=True)
        fault = mixing("a record's results depend on the others, or on its place among them")
        try:
            self._axes = [axis_of_records(*own, count, fault) for own in triples]
        except Error:
            raise _blamed(seen) or fault from None
        for step, own in seen.items() if graph.is_fixed else ():
            if (axis := _separating_axis(*own)) is not None:
                self._spread[step.node] = axis, own[0].shape
        if self._agrees_alone(batch, labels):
            return
        if export_one:
            self._graph, self._spread = export_one(), {}
        if not (export_one and self._agrees_alone(batch, labels)):
            raise UnsupportedError(
                f"the module's graph for a batch of {count} does not work for one record, as a program "
                "must; make it take a batch of one in the same way, or export it with one"
            )

    def results(self, records: Sequence[Any]) -> list[Any]:
        return self._alone(records, on_traced)

    def part(self, outputs: Sequence[Any], record: int, count: int | None = None) -> list[Any]:
        """One record's results, from those of a batch of the usual length or of `count`."""
        return [
            own if axis is None else np.split(own, count or self._count, axis)[record].reshape(shape)
            for own, axis, shape in zip(outputs, self._axes, self._record_shapes(), strict=True)
        ]

    def _record_shapes(self) -> list[tuple[int, ...]]:
        def shrunk(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
            share = shape[axis] // self._count
            return shape[:axis] + (share,) * (share > 1) + shape[axis + 1 :]

        pairs = zip(self._shapes, self._axes, strict=True)
        return [shape if axis is None else shrunk(shape, axis) for shape, axis in pairs]

    def _alone(self, records: Sequence[Any], compute: Compute) -> list[Any]:
        values: Values = self._graph.run(
            [own[None] for own in records],
            lambda step, settings: compute(step, self._for_one(step, settings)),
        )
        outputs = self._graph.results(values)
        # A constant output still has the whole batch's length.
        return [
            (first_part(own, axis, self._count) if own.shape == whole else own).reshape(shape)
            for own, axis, whole, shape in zip(
                outputs, self._axes, self._shapes, self._record_shapes(), strict=True
            )
        ]

    def _agrees_alone(self, batch: Sequence[Any], labels: Sequence[Any]) -> bool:
        try:
            alone = self._alone([np.asarray(own[0]) for own in batch], on_labels)
        except (Error, ValueError):
            return False
        return all(map(np.array_equal, alone, self.part(labels, 0)))

    def _for_one(self, step: Step, settings: dict[str, Any]) -> dict[str, Any]:
        """Takes the batch's length out of the shapes and constants that the export wrote it into.

        That is a guess, which `_agrees_alone` checks.
        """
        if step.node not in self._spread:
            return settings
        axis, shape = self._spread[step.node]
        share = shape[axis] // self._count

        def narrowed(value: Any, place: int = axis - len(shape)) -> Any:
            is_whole = isinstance(value, torch.Tensor) and value.ndim >= -place
            return value.narrow(place, 0, share) if is_whole and value.shape[place] == shape[axis] else value

        if step.operator in _RESHAPING:
            return settings | {"size": [*shape[:axis], share, *shape[axis + 1 :]]}
        if step.operator in recurrent.OPERATORS:
            return settings | {"hx": each(lambda own: narrowed(own, -2), settings["hx"])}
        if step.operator in _BROADCASTING or step.operator == "scaled_dot_product_attention":
            return {name: each(narrowed, own) for name, own in settings.items()}
        return settings


def _blamed(seen: dict[Step, list[Any]]) -> UnsupportedError | None:
    """Names the first step whose labels cannot be told apart by record, or change with the records' order."""
    for step, (labels, rotated, copied) in seen.items():
        is_joined = (labels != copied).any() and _separating_axis(labels, rotated, copied) is None
        if is_joined or not np.array_equal(np.sort(labels, None), np.sort(rotated, None)):
            return mixing(f"{step.written} {step.place} works across them{_HINTS.get(step.operator, '')}")
    return None
