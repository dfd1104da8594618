"""Runs a graph, on plain or traced arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx

from .._errors import Error, InputError, UnsupportedError
from .._origin import within
from . import kinds
from .constants import folded
from .kinds import Value, constant
from .nodes import NEWEST_OPSET, Body, Node, Refusal, definition, has_definition, invalid
from .operators import OPERATORS, with_settings

# Gives the results of a node with a varying operand, which are of the given kind.
Compute = Callable[[Node, list[Value | None], int], list[Any]]
# These tell nothing about the values.
_OF_SHAPE = ("EyeLike", "Shape", "Size")


@dataclass
class _Blocked:
    """Stands for a value that cannot be had, so that the run goes on and one error lists every cause."""

    # Pairs of a fault and a node's name, in order.
    faults: dict[tuple[str, str], None]
    varies: bool


_Slot = Value | _Blocked | None


def _blocked(node: Node, inputs: Sequence[_Slot], fault: str | None) -> _Blocked:
    faults = {own: None for slot in inputs if isinstance(slot, _Blocked) for own in slot.faults}
    if fault is not None:
        faults[f"{node.operator} {fault}".strip(), node.name] = None
    return _Blocked(faults, node.operator not in _OF_SHAPE and any(own and own.varies for own in inputs))


def _is_known(node: Node) -> bool:
    return (
        node.operator in OPERATORS or node.operator in (*_OF_SHAPE, "CastLike", "If") or has_definition(node)
    )


def _of_shape(node: Node, value: Value) -> Sequence[_Slot]:
    shape = np.array(value.array.shape, np.int64)
    if node.operator == "EyeLike":
        return folded(node, [Value(np.zeros(shape), value.kind)])
    return [constant(shape.prod() if node.operator == "Size" else shape[node.get("start") : node.get("end")])]


def _as_cast(node: Node, kind: int) -> Node:
    proto = onnx.helper.make_node("Cast", node.inputs[:1], node.outputs, to=kind)
    proto.attribute.extend(node.proto.attribute)
    return replace(node, operator="Cast", inputs=node.inputs[:1], settings={"to": kind}, proto=proto)


class Graph:
    """A model's graph, which remembers what its constants came to."""

    def __init__(self, body: Body) -> None:
        self.body = body
        self.weights = {name: constant(own) for name, own in body.weights.items()}
        self._folded: dict[Node, tuple[list[Value | None], Sequence[_Slot]]] = {}
        self._definitions: dict[tuple[Node, bytes], Body] = {}

    def run(self, inputs: Sequence[Value], compute: Compute) -> list[Value]:
        given = self.weights | dict(zip(self.body.inputs, inputs, strict=True))
        outputs = self._run(self.body, given, compute)
        faults = dict[str, list[str]]()
        for fault, name in {
            own: None for slot in outputs if isinstance(slot, _Blocked) for own in slot.faults
        }:
            faults.setdefault(fault, []).append(name)
        if faults:
            listed = "; ".join(f"{fault} ({', '.join(names)})" for fault, names in faults.items())
            raise UnsupportedError(
                f"these ONNX operators cannot run on encrypted values: {listed}. Export the model "
                "without them, and apply any at its ends in the clear"
            )
        values = [own for own in outputs if isinstance(own, Value)]
        if len(values) < len(outputs):
            raise invalid("one of its outputs is not computed")
        return values

    def _run(self, body: Body, given: Mapping[str, _Slot], compute: Compute) -> list[_Slot]:
        scope = {**given, "": None}

        def found(names: Sequence[str]) -> list[_Slot]:
            if missing := [name for name in names if name not in scope]:
                raise invalid(f"`{missing[0]}` is used before any node computes it")
            return [scope[name] for name in names]

        for node in body.nodes:
            inputs = found(node.inputs)
            try:
                results = list(self._results(node, inputs, scope, compute))
                absent = "with its further outputs"
            except Refusal as refusal:
                results, absent = [], str(refusal)
            results += [_blocked(node, inputs, absent) for _ in node.outputs[len(results) :]]
            scope.update((name, own) for name, own in zip(node.outputs, results, strict=False) if name)
        return found(body.outputs)

    def _call(self, body: Body, inputs: Sequence[_Slot], compute: Compute) -> list[_Slot]:
        given = dict.fromkeys(body.inputs) | dict(zip(body.inputs, inputs, strict=False))
        return self._run(body, given, compute)

    def _results(
        self, node: Node, slots: list[_Slot], scope: Mapping[str, _Slot], compute: Compute
    ) -> Sequence[_Slot]:
        if node.body:
            return self._call(node.body, slots, compute)
        if any(isinstance(own, _Blocked) for own in slots):
            is_at_fault = not _is_known(node) and any(own and own.varies for own in slots)
            return [_blocked(node, slots, "" if is_at_fault else None)] * len(node.outputs)
        if node.schema and node.version > NEWEST_OPSET:
            raise Refusal(f"from an operator set after {NEWEST_OPSET}")
        inputs = [own if isinstance(own, Value) else None for own in slots]
        try:
            with within(f"node {node.name}"):
                return self._dispatched(node, inputs, scope, compute)
        except Error:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            shapes = ", ".join(str(own.array.shape) for own in inputs if own)
            raise InputError(
                f"node {node.name}, a {node.operator}, cannot take inputs of shapes {shapes}: {error}; "
                "check that the model runs on a record of this shape"
            ) from error

    def _dispatched(
        self, node: Node, inputs: list[Any], scope: Mapping[str, _Slot], compute: Compute
    ) -> Sequence[_Slot]:
        if node.operator in _OF_SHAPE:
            return _of_shape(node, inputs[0])
        if node.operator == "CastLike":
            cast = _as_cast(node, inputs[1].kind)
            return _varying(cast, inputs[:1], compute) if inputs[0].varies else folded(cast, inputs[:1])
        varies = any(own and own.varies for own in inputs)
        if node.operator == "If" and not varies:
            branch = node["then_branch" if inputs[0].array.item() else "else_branch"]
            weights = {name: constant(own) for name, own in branch.weights.items()}
            return self._run(branch, {**scope, **weights}, compute)
        if any(isinstance(own, Body) for own in node.settings.values()):
            raise Refusal("")
        if not varies:
            return self._constants(node, inputs, compute)
        if node.operator in OPERATORS:
            return _varying(node, inputs, compute)
        return self._by_definition(node, inputs, compute)

    def _constants(self, node: Node, inputs: list[Value | None], compute: Compute) -> Sequence[_Slot]:
        if node not in self._folded or self._folded[node][0] != inputs:
            try:
                results: Sequence[_Slot] = folded(node, inputs)
            except Refusal:
                if node.operator in OPERATORS or not has_definition(node):
                    raise
                results = self._by_definition(node, inputs, compute)
            self._folded[node] = inputs, results
        return self._folded[node][1]

    def _by_definition(self, node: Node, inputs: list[Value | None], compute: Compute) -> Sequence[_Slot]:
        if not has_definition(node):
            raise Refusal("")
        types = [
            onnx.helper.make_tensor_type_proto(own.kind, own.array.shape) if own else onnx.TypeProto()
            for own in inputs
        ]
        key = node, b"".join(own.SerializeToString() for own in types)
        if key not in self._definitions:
            self._definitions[key] = definition(node, types)
        # The user knows the operator, and not its parts.
        return [
            _blocked(node, inputs, f"by way of {next(iter(own.faults))[0]}")
            if isinstance(own, _Blocked)
            else own
            for own in self._call(self._definitions[key], inputs, compute)
        ]


def _varying(node: Node, inputs: list[Value | None], compute: Compute) -> list[Value]:
    node, operands = with_settings(node, inputs)
    kind = kinds.result_kind(node, operands)
    kinds.check_exact(node, operands, kind)
    is_coarse = kinds.rounds_to_half(node, operands, kind) or any(own and own.is_coarse for own in operands)
    return [
        Value(own, kind, True, is_coarse) if own.size else Value(np.zeros(own.shape, kinds.dtype(kind)), kind)
        for own in compute(node, operands, kind)
    ]
