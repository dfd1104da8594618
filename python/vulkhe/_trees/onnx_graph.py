"""The nodes around an ONNX ensemble: scalers and imputers before it, and those that hand its scores on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import onnx

from .._errors import UnsupportedError
from .._tables import keys
from .._tables.features import Row

_MOVES = ("Identity", "Cast", "ZipMap")
_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    found = {}
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        value = onnx.numpy_helper.to_array(value).tolist() if isinstance(value, onnx.TensorProto) else value
        found[attribute.name.removesuffix("_as_tensor")] = (
            value.decode() if isinstance(value, bytes) else value
        )
    return found


def refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"the ONNX model has {what} beside its trees; export the trees with only scalers and imputers, or "
        "give the model that it was made from"
    )


def _in_floats(dtype: Any, function: Any, operand: Any, values: Any) -> Any:
    return function(values.astype(dtype), operand).astype(dtype).astype(float)


def _each(row: Row, dtype: Any, function: Any, operands: Any, edges: Any = ()) -> Row:
    """A function of each feature and its own operand, in floats of this type."""
    operands = np.broadcast_to(np.asarray(operands, dtype), (1, len(row)))[0]
    if function in (np.multiply, np.divide) and not operands.all():
        refuse("a factor of zero")
    return [
        replace(own, exact=own.exact and own.exact.then(partial(_in_floats, dtype, function, operand), edges))
        for own, operand in zip(row, operands, strict=True)
    ]


def _rounded(row: Row, dtype: Any) -> Row:
    return _each(row, dtype, np.add, 0)


def _step(node: onnx.NodeProto, constants: dict[str, Any], row: Row, dtype: Any) -> tuple[Row, Any]:
    """The features after it, and their type."""
    own = attributes(node)
    if node.op_type == "Identity":
        return row, dtype
    if node.op_type == "Cast" and (cast := onnx.helper.tensor_dtype_to_np_dtype(own["to"])).kind == "f":
        return _rounded(_rounded(row, dtype), cast), cast
    if node.op_type == "Scaler":
        row = _each(row, dtype, np.subtract, own["offset"])
        return _rounded(_each(row, dtype, np.multiply, own["scale"]), np.float32), np.float32
    if node.op_type == "Imputer":
        marker = own.get("replaced_value_float", 0.0)

        def imputed(values: Any, fill: Any) -> Any:
            return np.where(np.isnan(values) if np.isnan(marker) else values == marker, fill, values)

        edges = [] if np.isnan(marker) else [marker, keys.above(marker)]
        return _each(_rounded(row, dtype), dtype, imputed, own["imputed_value_floats"], edges), dtype
    if node.op_type in _ARITHMETIC and node.input[1] in constants:
        return _each(row, dtype, _ARITHMETIC[node.op_type], constants[node.input[1]]), dtype
    refuse(node.op_type)


def features(graph: onnx.GraphProto, ensemble: onnx.NodeProto, row: Row, dtype: Any) -> tuple[Row, Any]:
    """What the ensemble gets of the graph's one input, and its type."""
    constants = {own.name: onnx.numpy_helper.to_array(own) for own in graph.initializer}
    rest, before = [own for own in graph.node if own != ensemble], [ensemble]
    while maker := next((own for own in rest if before[-1].input[0] in own.output), None):
        rest.remove(maker)
        before.append(maker)
    for node in rest:
        is_by_one = node.op_type in ("Mul", "Div") and np.all(constants.get(node.input[1], 0) == 1)
        if node.op_type not in _MOVES and not is_by_one:
            refuse(node.op_type)
    for node in before[:0:-1]:
        row, dtype = _step(node, constants, row, dtype)
    return row, dtype
