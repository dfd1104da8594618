"""Attention with an encrypted mask, as exporters write it."""

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy, uniform
from onnx import TensorProto, helper, numpy_helper
from onnx_models import session, weights, whole

TOKENS, WIDTH = 4, 4
CONSTANTS = {
    "w": weights(WIDTH, WIDTH),
    "gains": weights(WIDTH, low=0.5),
    "axis": whole(1),
    "none": whole(0),
    "zero": np.float32(0),
    "one": np.float32(1),
    "root": np.float32(2**0.5),
    "lowest": np.finfo("f4").min,
    "endless": np.float32("-inf"),
}
# Each makes `masked` of `scores` and `keys`.
MASKS = {
    "added": [
        ("Cast", "keys", "seen", {"to": TensorProto.FLOAT}),
        ("Sub", "one seen", "hidden", {}),
        ("Mul", "hidden lowest", "bias", {}),
        ("Add", "scores bias", "masked", {}),
    ],
    "boolean": [
        ("Cast", "keys", "seen", {"to": TensorProto.BOOL}),
        ("Where", "seen zero endless", "bias", {}),
        ("Add", "scores bias", "masked", {}),
    ],
    "filled": [("Equal", "keys none", "hidden", {}), ("Where", "hidden lowest scores", "masked", {})],
}


def attention(mask):
    steps = [
        ("MatMul", "x w", "queries", {}),
        ("Transpose", "x", "turned", {"perm": [0, 2, 1]}),
        ("MatMul", "queries turned", "scores", {}),
        ("Unsqueeze", "mask axis", "keys", {}),
        *MASKS[mask],
        ("Softmax", "masked", "raw", {}),
        ("IsNaN", "raw", "lost", {}),
        ("Where", "lost zero raw", "shares", {}),
        ("MatMul", "shares x", "mixed", {}),
        ("Add", "mixed x", "sum", {}),
        ("LayerNormalization", "sum gains", "normal", {}),
        ("Div", "normal root", "scaled", {}),
        ("Erf", "scaled", "gate", {}),
        ("Mul", "gate normal", "y", {}),
    ]
    graph = helper.make_graph(
        [helper.make_node(kind, inputs.split(), [output], **rest) for kind, inputs, output, rest in steps],
        "attention",
        [
            helper.make_tensor_value_info("x", TensorProto.FLOAT, ["batch", TOKENS, WIDTH]),
            helper.make_tensor_value_info("mask", TensorProto.INT64, ["batch", TOKENS]),
        ],
        [helper.make_empty_tensor_value_info("y")],
        [numpy_helper.from_array(np.asarray(own), name) for name, own in CONSTANTS.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=10)


@pytest.mark.parametrize("name", MASKS)
def test_an_encrypted_mask(name):
    x = (uniform(12, TOKENS, WIDTH) + np.arange(WIDTH) - 1.5).astype("f4")
    model, mask = attention(name), (np.arange(TOKENS) <= np.arange(12)[:, None] % TOKENS).astype("i8")
    program = toy(model, (x, mask), 0.05)
    found = encrypted(program, (x, mask)) if name == "boolean" else program.simulate((x, mask))
    assert_within(found, session(model).run(None, {"x": x, "mask": mask})[0], 0.05)
    refusal(vulkhe.ResultError, lambda: program.simulate((x[:1], 0 * mask[:1])), "node")
