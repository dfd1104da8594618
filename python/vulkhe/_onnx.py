"""ONNX models, as NumPy functions of one record."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from ._errors import FileError, InputError, UnsupportedError
from ._model import Model
from ._onnx_operators import MOVERS, OPERATORS, Attributes, objection
from ._origin import within
from ._traced import Traced, has_traced, moved

# These tell nothing about the values.
_OF_SHAPE = ("Shape", "Size")


def _loaded(path: Any) -> onnx.ModelProto:
    try:
        model = path if isinstance(path, onnx.ModelProto) else onnx.load(os.fspath(path))
        onnx.checker.check_model(model)
    except Exception as error:
        raise FileError(f"this is not a readable ONNX model: {error}") from error
    return model


class _Importer:
    def __init__(self, model: onnx.ModelProto) -> None:
        self.model, self.graph = model, model.graph
        self.opsets = {own.domain: own.version for own in model.opset_import}
        self.weights = {own.name: onnx.numpy_helper.to_array(own) for own in self.graph.initializer}
        self.inputs = [own for own in self.graph.input if own.name not in self.weights]

    def attributes(self, node: onnx.NodeProto) -> Attributes:
        values = {own.name: onnx.helper.get_attribute_value(own) for own in node.attribute}
        return {"opset": self.opsets.get("", 0)} | {
            name: own.decode() if isinstance(own, bytes) else own for name, own in values.items()
        }

    def fault(self, node: onnx.NodeProto, encrypted: set[str], used: set[str]) -> str | None:
        name = node.op_type
        if node.domain not in ("", "ai.onnx") or name not in OPERATORS and name not in MOVERS:
            return name
        if name in MOVERS - {"Concat"} and encrypted.intersection(node.input[1:]):
            return f"{name} by encrypted values"
        if name not in MOVERS and used.intersection(node.output[1:]):
            return f"{name} with its further outputs"
        fault = objection(name, self.attributes(node))
        return fault and f"{name} with {fault}"

    def check(self) -> None:
        encrypted, faults = {own.name for own in self.inputs}, dict[str, list[str]]()
        used = {name for node in self.graph.node for name in node.input if name} | {
            own.name for own in self.graph.output
        }
        for node in self.graph.node:
            has_graph = any(own.type == onnx.AttributeProto.GRAPH for own in node.attribute)
            if has_graph or node.op_type not in _OF_SHAPE and encrypted.intersection(node.input):
                if fault := self.fault(node, encrypted, used):
                    faults.setdefault(fault, []).append(node.name or node.output[0])
                encrypted.update(filter(None, node.output))
        if faults:
            listed = "; ".join(f"{fault} ({', '.join(names)})" for fault, names in faults.items())
            raise UnsupportedError(
                f"these ONNX operators cannot run on encrypted values: {listed}. Export the model "
                "without them, and apply any at its ends in the clear"
            )

    def in_the_clear(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        given = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        sources, results = (
            [onnx.helper.make_empty_tensor_value_info(name) for name in names]
            for names in [given, node.output]
        )
        return list(
            ReferenceEvaluator(
                onnx.helper.make_graph([node], "node", sources, results), opsets=self.opsets
            ).run(None, given)
        )

    def run(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        if node.op_type in _OF_SHAPE or not has_traced(inputs):
            return self.in_the_clear(
                node, [np.zeros(own.shape) if isinstance(own, Traced) else own for own in inputs]
            )
        if node.op_type in MOVERS:
            count = len(inputs) if node.op_type == "Concat" else 1
            return moved(
                lambda *indices: self.in_the_clear(node, [*indices, *inputs[count:]]), *inputs[:count]
            )
        while inputs[-1] is None:
            inputs.pop()
        exact = [
            own.astype(float) if isinstance(own, np.ndarray) and own.dtype.kind == "f" else own
            for own in inputs
        ]
        return [OPERATORS[node.op_type](self.attributes(node), *exact)]

    def declared(self, number: int) -> list[int | None]:
        return [axis.dim_value or None for axis in self.inputs[number].type.tensor_type.shape.dim]

    def batched(self, records: tuple[Any, ...]) -> tuple[dict[str, Any], bool]:
        """The records as the graph takes them, and whether that took an axis in front."""
        values, has_batch = {}, False
        for number, (own, record) in enumerate(zip(self.inputs, records, strict=True)):
            declared = self.declared(number)
            value = record[None] if record.ndim + 1 == len(declared) else record
            if value.ndim != len(declared) or any(
                length not in (None, found) for length, found in zip(declared, value.shape, strict=True)
            ):
                raise InputError(
                    f"input `{own.name}` has shape {declared} in the model, and a record has "
                    f"{record.shape}; give records of that shape, less a first axis of 1 or of any length"
                )
            values[own.name], has_batch = value, has_batch or value is not record
        return values, has_batch

    def function(self, *records: Any) -> tuple[Any, ...]:
        values, has_batch = self.batched(records)
        values |= self.weights
        for node in self.graph.node:
            with within(f"node {node.name or node.output[0]}"):
                values.update(
                    zip(
                        node.output,
                        self.run(node, [values[name] if name else None for name in node.input]),
                        strict=False,
                    )
                )
        with within("the model's end"):
            return _unbatched([values[own.name] for own in self.graph.output], has_batch)

    def reference(self, *records: Any) -> tuple[Any, ...]:
        values, has_batch = self.batched(records)
        kinds = {
            own.name: onnx.helper.tensor_dtype_to_np_dtype(own.type.tensor_type.elem_type)
            for own in self.inputs
        }
        given = {name: np.asarray(value, kinds[name]) for name, value in values.items()}
        return _unbatched(list(ReferenceEvaluator(self.model).run(None, given)), has_batch)


def _unbatched(outputs: list[Any], has_batch: bool) -> tuple[Any, ...]:
    return tuple(own[0] if has_batch and own.shape[:1] == (1,) else own for own in outputs)


def convert(path: Any) -> Model:
    importer = _Importer(_loaded(path))
    importer.check()
    shapes: list[tuple[int, ...] | None] = []
    for number in range(len(importer.inputs)):
        declared = importer.declared(number)
        record = declared[1:] if declared[:1] in ([1], [None]) else declared
        shapes.append(None if None in record else tuple(filter(None, record)))
    return Model(importer.function, importer.reference, [own.name for own in importer.inputs], shapes)
