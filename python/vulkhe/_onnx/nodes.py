"""A model's file, read into plain nodes that have their operator set's defaults."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from .._errors import FileError

# A later version of an operator may mean something else.
NEWEST_OPSET = 29
_DEEPEST_NESTING = 40


class Refusal(Exception):
    """What about a node cannot be done, in words that follow its operator's name."""


@dataclass(eq=False)
class Node:
    # With its domain in front, unless that is ONNX's own.
    operator: str
    name: str
    inputs: list[str]
    outputs: list[str]
    # Its attributes. An operator also finds here the inputs that other versions have as attributes.
    settings: dict[str, Any]
    proto: onnx.NodeProto
    opsets: dict[str, int]
    schema: Any = None
    # If it calls one of the model's own functions.
    body: Body | None = None

    @property
    def version(self) -> int:
        return int(self.schema.since_version)

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    def get(self, name: str, otherwise: Any = None) -> Any:
        return self.settings.get(name, otherwise)


@dataclass
class Body:
    """A graph, a branch or a function."""

    inputs: list[str]
    nodes: list[Node]
    outputs: list[str]
    weights: dict[str, np.ndarray[Any, Any]] = field(default_factory=dict)


def invalid(fault: str) -> FileError:
    return FileError(f"this is not a readable ONNX model: {fault}; export it again")


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name


def _opsets(owner: Any) -> dict[str, int]:
    return {_domain(own.domain): own.version for own in owner.opset_import}


def _dense(sparse: onnx.SparseTensorProto) -> np.ndarray[Any, Any]:
    values, places = numpy_helper.to_array(sparse.values), numpy_helper.to_array(sparse.indices)
    dense = np.zeros(math.prod(sparse.dims), values.dtype)
    dense[np.ravel_multi_index(tuple(places.T), tuple(sparse.dims)) if places.ndim == 2 else places] = values
    return dense.reshape(tuple(sparse.dims))


@dataclass
class _Reader:
    functions: Mapping[tuple[str, str, str], onnx.FunctionProto]
    opsets: dict[str, int]
    # The attributes of the call whose function is being read.
    arguments: Mapping[str, onnx.AttributeProto] = field(default_factory=dict)
    callers: Sequence[str] = ()

    def graph(self, graph: onnx.GraphProto) -> Body:
        weights = {own.name: numpy_helper.to_array(own) for own in graph.initializer}
        weights |= {own.values.name: _dense(own) for own in graph.sparse_initializer}
        inputs = [own.name for own in graph.input if own.name not in weights]
        return Body(inputs, self.nodes(graph.node), [own.name for own in graph.output], weights)

    def call(
        self, function: onnx.FunctionProto, name: str, attributes: Sequence[onnx.AttributeProto]
    ) -> Body:
        if len(self.callers) > _DEEPEST_NESTING:
            raise invalid(f"the function {function.name} calls itself")
        arguments = {own.name: own for own in [*function.attribute_proto, *attributes]}
        inner = _Reader(self.functions, self.opsets | _opsets(function), arguments, [*self.callers, name])
        return Body(list(function.input), inner.nodes(function.node), list(function.output))

    def bound(self, written: onnx.NodeProto) -> onnx.NodeProto:
        """With the caller's attributes in place of the references to them."""
        proto = onnx.NodeProto(op_type=written.op_type, domain=_domain(written.domain))
        proto.input.extend(written.input)
        proto.output.extend(written.output)
        for own in written.attribute:
            source = self.arguments.get(own.ref_attr_name) if own.ref_attr_name else own
            if source is not None:
                proto.attribute.append(source)
                proto.attribute[-1].name = own.name
        return proto

    def setting(self, attribute: onnx.AttributeProto) -> Any:
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.GraphProto):
            return self.graph(value)
        if isinstance(value, onnx.TensorProto):
            return numpy_helper.to_array(value)
        if isinstance(value, onnx.SparseTensorProto):
            return _dense(value)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def nodes(self, written: Iterable[onnx.NodeProto]) -> list[Node]:
        nodes = list(map(self.node, written))
        softmaxes = {own.outputs[0]: own for own in nodes if own.operator == "Softmax" and own.schema}
        # Small probabilities are too near zero for a logarithm, so it is taken from the logits.
        return [
            replace(softmaxes[own.inputs[0]], operator="LogSoftmax", name=own.name, outputs=own.outputs)
            if own.operator == "Log" and own.schema and own.inputs[0] in softmaxes
            else own
            for own in nodes
        ]

    def node(self, written: onnx.NodeProto) -> Node:
        proto, own_name = self.bound(written), written.name or next(filter(None, written.output), "")
        operator, name = f"{proto.domain}.{proto.op_type}".lstrip("."), "/".join([*self.callers, own_name])
        node = Node(operator, name, list(proto.input), list(proto.output), {}, proto, self.opsets)
        function = self.functions.get((proto.domain, proto.op_type, getattr(written, "overload", "")))
        if function is not None:
            node.body = self.call(function, own_name, proto.attribute)
        elif onnx.defs.has(proto.op_type, proto.domain):
            node.schema = _schema(node)
            defaults = [
                own.default_value for own in node.schema.attributes.values() if own.default_value.type
            ]
            node.settings = {own.name: self.setting(own) for own in [*defaults, *proto.attribute]}
        return node


def _schema(node: Node) -> Any:
    """Also checks that the node follows it."""
    opset = node.opsets.get(node.proto.domain, 0)
    try:
        schema = onnx.defs.get_schema(node.proto.op_type, opset, node.proto.domain)
    except onnx.defs.SchemaError:
        raise invalid(f"operator set {opset} has no {node.operator}, which node {node.name} uses") from None
    given = {own.name for own in node.proto.attribute if not own.name.startswith("_")}
    if strange := given - set(schema.attributes):
        raise invalid(
            f"node {node.name} has {sorted(strange)}, unlike {node.operator} in operator set {opset}"
        )
    if missing := {name for name, own in schema.attributes.items() if own.required} - given:
        raise invalid(f"node {node.name} lacks the attributes {sorted(missing)}")
    if not schema.min_input <= len(node.inputs) <= schema.max_input:
        raise invalid(
            f"node {node.name} has {len(node.inputs)} inputs, unlike {node.operator} in set {opset}"
        )
    return schema


def read(source: Any) -> tuple[onnx.ModelProto, Body]:
    """From a path or a `ModelProto`."""
    # ONNX's checker is not asked, since it turns down models that runtimes take, such as for a missing shape.
    try:
        model = source if isinstance(source, onnx.ModelProto) else onnx.load(os.fspath(source))
        opsets = _opsets(model)
        if not model.graph.output or not opsets:
            raise invalid("it has no outputs, or no operator set")
        if opsets.get("", 0) > (known := onnx.defs.onnx_opset_version()):
            raise FileError(
                f"the ONNX model has operator set {opsets['']}, and the `onnx` package knows only {known}; "
                "run `pip install --upgrade onnx`"
            )
        functions = {
            (_domain(own.domain), own.name, getattr(own, "overload", "")): own for own in model.functions
        }
        return model, _Reader(functions, opsets).graph(model.graph)
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"this is not a readable ONNX model: {error}") from error


def has_definition(node: Node) -> bool:
    return bool(node.schema and (node.schema.has_function or node.schema.has_context_dependent_function))


def definition(node: Node, types: Sequence[onnx.TypeProto]) -> Body:
    """The standard's own formula for an operator, for inputs of these types."""
    schema, function = node.schema, onnx.FunctionProto()
    if schema.has_function:
        function = schema.function_body
    else:
        written = [own.SerializeToString() for own in types]
        try:
            function.ParseFromString(
                schema.get_context_dependent_function(node.proto.SerializeToString(), written)
            )
        except (ValueError, RuntimeError) as error:
            raise Refusal("with these attributes") from error
    if not function.node:
        raise Refusal("with these attributes")
    defaults = [own.default_value for own in schema.attributes.values() if own.default_value.type]
    body = _Reader({}, node.opsets).call(function, node.name, [*defaults, *node.proto.attribute])
    # It computes only the outputs that the node asks for.
    body.outputs = [asked and name for asked, name in zip(node.outputs, body.outputs, strict=False)]
    return body
