"""ONNX models, as NumPy functions of one record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from .. import _data
from .._errors import InputError, UnsupportedError
from .._model import Model, with_output
from .._origin import within
from .._tables.program import TableModel
from .._trees import onnx as ensembles
from . import kinds
from .batches import Batching
from .graph import Compute, Graph
from .kinds import Value
from .nodes import Body, Node, read
from .operators import compute

Shape = tuple[int, ...]


@dataclass
class _Input:
    name: str
    kind: int
    # With None for an axis of any length, or None if even the number of axes is left open.
    declared: list[int | None] | None
    # Its samples have the model's own type, so records are taken to need no rounding either.
    is_typed: bool = False

    def stored(self, record: Any) -> Any:
        return record if self.is_typed else kinds.rounded(record, self.kind)

    def fits(self, shape: Shape, skipped: int) -> bool:
        if self.declared is None:
            return skipped == 1
        lengths = zip(self.declared[skipped:], shape, strict=False)
        return len(shape) + skipped == len(self.declared) and all(
            own in (None, found) for own, found in lengths
        )

    def is_batched(self, record: Shape) -> bool:
        if not (self.fits(record, 0) or self.fits(record, 1)):
            usual = self.usual_record()
            raise InputError(
                f"input `{self.name}` has shape {self.declared} in the model, and a record has {record}; "
                f"give records of shape {usual if usual is not None else 'that, less the batch axis'}"
            )
        return self.fits(record, 1)

    def usual_record(self) -> Shape | None:
        """Its shape when no samples tell."""
        if self.declared is None:
            return None
        lengths = self.declared[1:] if self.declared[:1] in ([1], [None]) else self.declared
        return None if None in lengths else tuple(filter(None, lengths))


def _input(info: onnx.ValueInfoProto) -> _Input:
    tensor = info.type.tensor_type
    if not kinds.is_encryptable(tensor.elem_type):
        held = f"holds {kinds.kind_name(tensor.elem_type)}" if tensor.elem_type else "is no tensor"
        raise UnsupportedError(
            f"input `{info.name}` of the ONNX model {held}; export it with tensors of floats of 16 bits or "
            "more, integers or booleans"
        )
    lengths = [axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim]
    return _Input(info.name, tensor.elem_type, lengths if tensor.HasField("shape") else None)


def _exactly(node: Node, operands: list[Value | None], kind: int) -> list[Any]:
    return [kinds.guarded(node, operands, kind, own) for own in compute(node, operands)]


class _Importer:
    def __init__(self, model: onnx.ModelProto, body: Body, tolerance: float) -> None:
        self.graph, self.tolerance = Graph(body), tolerance
        self.inputs = [_input(own) for own in model.graph.input if own.name in body.inputs]
        if not self.inputs:
            raise InputError(
                "the ONNX model has no inputs, so there is nothing to encrypt; export it with one"
            )
        self._batchings: dict[tuple[Shape, ...], Batching] = {}

    def batching(self, shapes: tuple[Shape, ...]) -> Batching:
        if shapes not in self._batchings:
            is_batched = [own.is_batched(shape) for own, shape in zip(self.inputs, shapes, strict=True)]
            firsts = {
                own.name: own.declared[0]
                for own, has_axis in zip(self.inputs, is_batched, strict=True)
                if has_axis and own.declared and own.declared[0]
            }
            if len(set(firsts.values())) > 1:
                raise InputError(
                    "the samples make the inputs' first axes a batch, but those have the lengths "
                    f"{firsts}; give samples with one more axis for each input that has no batch axis"
                )
            length = next(iter(firsts.values()), None)
            batching = Batching(self.graph, [own.kind for own in self.inputs], is_batched, length)
            batching.settle(shapes)
            self._batchings[shapes] = batching
        return self._batchings[shapes]

    def record_shapes(self, samples: Sequence[Any]) -> list[Shape | None]:
        """A first axis of a fixed length may be a batch or a part of the record. The samples tell which."""
        usual = [own.usual_record() for own in self.inputs]
        shapes, fallbacks = list(usual), list(usual)
        for place, (own, data) in enumerate(zip(self.inputs, samples, strict=True)):
            if data is None:
                continue
            found = _data.samples(own.name, data, usual[place], ())[0].shape
            if found == (1, *(usual[place] or ())) and len(found) > 2 and np.ndim(data) < len(found):
                # This is one record alone, unless it is exactly one batch.
                shapes[place] = found[2:] if own.fits(found[1:], 0) else found[1:]
            elif found and (own.fits(found[1:], 0) or own.fits(found[1:], 1)):
                shapes[place] = fallbacks[place] = found[1:]
        if shapes != fallbacks:
            try:
                self.batching(tuple(own or () for own in shapes))
            except (InputError, UnsupportedError):
                return fallbacks
        return shapes

    def results(self, records: Sequence[Any], compute: Compute) -> tuple[Any, ...]:
        outputs = self.batching(tuple(own.shape for own in records)).results(records, compute)
        for name, own in zip(self.graph.body.outputs, outputs, strict=True):
            if own.kind not in kinds.ORDINARY or not own.array.size:
                raise UnsupportedError(
                    f"output `{name}` of the ONNX model holds {own.array.size} values of "
                    f"{kinds.kind_name(own.kind)}; export it with outputs that are numbers"
                )
        return tuple(own.array if own.varies else own.array.astype(float) for own in outputs)

    def function(self, *records: Any) -> tuple[Any, ...]:
        with within("the model's ends"):
            # A view is named after the place where it is read.
            return tuple(own.copy() for own in self.results(records, _exactly))

    def reference(self, *given: Any) -> tuple[Any, ...]:
        """The model in its own precision."""
        exact = [np.asarray(own, float) for own in given]
        records = [own.stored(record) for record, own in zip(exact, self.inputs, strict=True)]
        used = {own.kind for own in self.inputs}

        def as_stored(node: Node, operands: list[Value | None], kind: int) -> list[Any]:
            used.add(kind)
            is_kept = kind in kinds.HALF and not kinds.rounds_to_half(node, operands, kind)
            return [own if is_kept else kinds.rounded(own, kind) for own in compute(node, operands)]

        results = self.results(records, as_stored)
        if halves := [kinds.kind_name(kind) for kind in kinds.HALF if kind in used]:
            self._check_rounding(" and ".join(halves), records, self.function(*exact))
        return results

    def _check_rounding(self, names: str, records: Sequence[Any], exact: Sequence[Any]) -> None:
        """Samples may happen to round well, so every value is moved as far as rounding can move it."""
        random = np.random.default_rng(0)

        def disturbed(node: Node, operands: list[Value | None], kind: int) -> list[Any]:
            return [
                own + kinds.rounding_error(node, operands, kind, own) * random.choice([-1, 1], own.shape)
                for own in compute(node, operands)
            ]

        for own, other in zip(self.results(records, disturbed), exact, strict=True):
            error = np.max(abs(own - other), initial=0, where=np.isfinite(other))
            if error > self.tolerance / 2:
                raise UnsupportedError(
                    f"the ONNX model rounds to {names}, which a program cannot do. That can move a result by "
                    f"{error:.3g}, over half of the tolerance of {self.tolerance:g}; export it in "
                    "float32, or raise the tolerance"
                )


def convert(source: Any, samples: Any, tolerance: float, is_label: bool = False) -> Model | TableModel:
    model, body = read(source)
    if ensembles.has_trees(model):
        return ensembles.convert(model, samples, is_label)
    importer = _Importer(model, body, tolerance)
    names = [own.name for own in importer.inputs]
    each = [None] * len(names) if samples is None else _data.per_input(samples, names, "samples")
    for own, data in zip(importer.inputs, each, strict=True):
        own.is_typed = isinstance(data, np.ndarray) and data.dtype == kinds.dtype(own.kind)
    return with_output(
        Model(importer.function, importer.reference, names, importer.record_shapes(each)), is_label
    )
