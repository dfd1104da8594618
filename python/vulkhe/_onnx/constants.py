"""Nodes whose inputs are all constants, such as those that work out shapes or unpack weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper
from onnx.reference import ReferenceEvaluator

from .kinds import FLOATS, ORDINARY, Value, constant, dtype, result_kind, rounded
from .nodes import Node, Refusal
from .operators import OPERATORS, compute, with_settings

# ONNX's own evaluator is wrong on many operators and older versions. It is asked only about these.
_EVALUATED_RIGHTLY = """BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor Cast Ceil Compress
    ConstantOfShape Det Equal EyeLike Floor IsInf IsNaN Mod NonZero OneHot QuantizeLinear Range Round
    TopK""".split()
_RANDOM = (
    "Bernoulli Dropout Multinomial RandomNormal RandomNormalLike RandomUniform RandomUniformLike".split()
)


def _literal(node: Node) -> Value:
    ((name, value),) = node.settings.items()
    return constant(np.asarray(value, np.float32) if name.startswith("value_float") else value)


def _by_our_operator(node: Node, inputs: Sequence[Value | None]) -> list[Value]:
    node, operands = with_settings(node, inputs)
    kind = result_kind(node, operands)
    if node.operator == "Cast" and not {kind, *(own.kind for own in operands if own)} <= set(ORDINARY):
        raise Refusal("of these types")
    results = compute(node, operands)
    if len(results) < len(np.trim_zeros([bool(name) for name in node.outputs], "b")):
        raise Refusal("with its further outputs")
    with np.errstate(all="ignore"):
        return [
            Value(rounded(own, kind) if kind in FLOATS else np.asarray(own).astype(dtype(kind)), kind)
            for own in results
        ]


def _alone(node: Node, inputs: Sequence[Value | None]) -> tuple[onnx.ModelProto, dict[str, Any]]:
    """A model of the one node, and its inputs."""
    given = {name: own for name, own in zip(node.inputs, inputs, strict=True) if own is not None}
    sources = [helper.make_tensor_value_info(name, own.kind, None) for name, own in given.items()]
    results = [helper.make_empty_tensor_value_info(name) for name in node.outputs if name]
    opsets = [helper.make_opsetid(node.proto.domain, node.version if node.schema else 1)]
    model = helper.make_model(
        helper.make_graph([node.proto], "node", sources, results), opset_imports=opsets, ir_version=8
    )
    return model, {name: np.asarray(own.array).astype(dtype(own.kind)) for name, own in given.items()}


def _by_onnxruntime(model: onnx.ModelProto, given: dict[str, Any]) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Its errors reach the user in ours, so it need not print them too.
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    if any("float8" in own.type for own in session.get_outputs()):
        raise ValueError("onnxruntime gives only the bits of a float8")
    return session.run(None, given)


def _by_another_evaluator(node: Node, inputs: Sequence[Value | None]) -> list[Value | None]:
    try:
        model, given = _alone(node, inputs)
        if node.operator in _EVALUATED_RIGHTLY and not node.get("broadcast"):
            results = ReferenceEvaluator(model).run(None, given)
        else:
            results = _by_onnxruntime(model, given)
    except ImportError:
        raise Refusal("of constants, unless you run `pip install onnxruntime`") from None
    except Exception as error:
        raise Refusal(f"of these constants ({' '.join(str(error).split())[:200]})") from error
    if not all(isinstance(own, np.ndarray | np.generic) for own in results):
        raise Refusal("with a result that is no tensor")
    rest = iter(results)
    return [constant(next(rest)) if name else None for name in node.outputs]


def folded(node: Node, inputs: Sequence[Value | None]) -> Sequence[Value | None]:
    if node.operator == "Constant":
        return [_literal(node)]
    if node.operator in OPERATORS:
        try:
            return _by_our_operator(node, inputs)
        except Refusal:
            pass  # What we lack, another may have.
    if node.operator in _RANDOM:
        raise Refusal("of constants, which may be random")
    return _by_another_evaluator(node, inputs)
