"""Element types. Encrypted values are reals, so whatever rounds or wraps them is refused or guarded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from .._traced import has_traced, mapped
from . import shaping
from .nodes import Node, Refusal

BOOL = TensorProto.BOOL
# With their significant bits.
HALF: dict[int, int] = {TensorProto.FLOAT16: 11, TensorProto.BFLOAT16: 8}
FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, *HALF)
INTEGERS = tuple(
    TensorProto.DataType.Value(f"{sign}INT{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64)
)
ORDINARY = (BOOL, *FLOATS, *INTEGERS)
_COUNTING = (BOOL, *INTEGERS)

_COMPARISONS = ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")
PLACES = ("ArgMax", "ArgMin")
_STEPS = (*_COMPARISONS, *PLACES, "Shrink", "Sign", "ThresholdedRelu")
# Each result is one of the operands, or a small number.
_CHOOSING = {*shaping.OPERATORS, *"Clip Max MaxPool Min ReduceMax ReduceMin Relu Sign TopK Where".split()}
# Integers give integers, which may be too large.
_WHOLE = """Abs Add CumSum Einsum MatMul Mul Neg PRelu ReduceL1 ReduceProd ReduceSum ReduceSumSquare Sub
    Sum""".split()


@dataclass(eq=False)
class Value:
    # If it varies, a traced array or one of float64, whatever the kind.
    array: Any
    # One of `TensorProto`'s types.
    kind: int
    # Whether it depends on the model's inputs.
    varies: bool = False
    # Whether the model has rounded it, or something before it, to 16 bits.
    is_coarse: bool = False


def dtype(kind: int) -> np.dtype[Any]:
    return np.dtype(helper.tensor_dtype_to_np_dtype(kind))


def kind_name(kind: int) -> str:
    return "float32" if kind == TensorProto.FLOAT else str(TensorProto.DataType.Name(kind)).lower()


def is_encryptable(kind: int) -> bool:
    """Besides the ordinary kinds, integers of under 8 bits, which a model then casts or dequantizes."""
    return kind in ORDINARY or "int" in kind_name(kind)


def constant(array: Any) -> Value:
    array = np.asarray(array)
    is_text = array.dtype.kind in "OSU"
    return Value(array, TensorProto.STRING if is_text else helper.np_dtype_to_tensor_dtype(array.dtype))


def rounded(array: Any, kind: int) -> Any:
    """The nearest values that a float of this kind has, as float64. Other kinds are left as they are."""
    with np.errstate(all="ignore"):
        if kind == TensorProto.BFLOAT16:
            fraction, exponent = np.frexp(np.asarray(array, float))
            return np.ldexp(np.rint(np.ldexp(fraction, HALF[kind])), exponent - HALF[kind])
        return np.asarray(array, dtype(kind)).astype(float) if kind in FLOATS else array


def rounds_to_half(node: Node, operands: Sequence[Any], kind: int) -> bool:
    keeps_values = node.operator in (*_CHOOSING, "Abs", "Cast", "Dropout", "Neg")
    return kind in HALF and not (keeps_values and operands[0].kind in (kind, BOOL))


def rounding_error(node: Node, operands: Sequence[Any], kind: int, result: Any) -> Any:
    """The most that storing the node's result in 16 bits can change each value."""
    if not rounds_to_half(node, operands, kind):
        return 0.0
    return np.ldexp(np.sign(result), np.frexp(result)[1] - HALF[kind] - 1)


def cast_kind(node: Node) -> int:
    return int(TensorProto.DataType.Value(node["to"]) if isinstance(node["to"], str) else node["to"])


def result_kind(node: Node, operands: Sequence[Any]) -> int:
    if node.operator in (*_COMPARISONS, "IsNaN"):
        return int(BOOL)
    if node.operator in PLACES:
        return int(TensorProto.INT64)
    if node.operator == "Cast":
        return cast_kind(node)
    if node.operator == "DequantizeLinear":
        return int(node.get("output_dtype") or operands[1].kind)
    return int(operands[node.operator == "Where"].kind)


def _keeps_integers(node: Node, operands: Sequence[Any]) -> bool:
    if node.operator == "Pow":
        exponent = operands[1]
        return not exponent.varies and bool(np.all((exponent.array >= 0) & (exponent.array % 1 == 0)))
    if node.operator == "Div":
        return not operands[1].varies and bool(np.all(abs(operands[1].array) == 1))
    if node.operator == "Gemm":
        return bool(node["alpha"] % 1 == node["beta"] % 1 == 0)
    return node.operator in (*_WHOLE, *_CHOOSING, *PLACES) or node.get("mode") == "nearest"


def check_exact(node: Node, operands: Sequence[Any], kind: int) -> None:
    """Refuses a node on varying values whose result is not what real numbers give."""
    source = operands[0].kind
    if node.operator in _STEPS and any(own.is_coarse for own in operands):
        raise Refusal("of values rounded to 16 bits, which may fall on the other side of its edge")
    if node.operator == "Cast":
        is_exact = kind in (*FLOATS, source) or kind in _COUNTING and source in _COUNTING
        if not is_exact:
            raise Refusal(f"from {kind_name(source)} to {kind_name(kind)}, which rounds")
    elif node.operator == "Equal" and source not in _COUNTING:
        raise Refusal(f"of {kind_name(source)}, which encryption makes a little noisy")
    elif kind not in ORDINARY:
        raise Refusal(f"to {kind_name(kind)}")
    elif kind in INTEGERS and not _keeps_integers(node, operands):
        raise Refusal(f"of {kind_name(kind)}, which rounds unless it is cast to a float first")


def guarded(node: Node, operands: Sequence[Any], kind: int, result: Any) -> Any:
    """The result, as a function that exists only where integers of its kind do not wrap around.

    The compiler then proves or guards that range, as it does a logarithm's.
    """
    # No plan has the precision for values that overflow int64.
    if (
        kind not in INTEGERS
        or kind == TensorProto.INT64
        or node.operator in _CHOOSING
        or not has_traced(result)
    ):
        return result
    if node.operator == "Cast" and np.can_cast(dtype(operands[0].kind), dtype(kind)):
        return result
    limits = np.iinfo(dtype(kind))
    return mapped(
        result,
        f"{kind_name(kind)} arithmetic (which wraps outside {limits.min} to {limits.max}, unless you cast to "
        "a float first)",
        lambda value: value if limits.min - 1 < value < limits.max + 1 else math.nan,
    )
