import numpy as np
import onnx
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy, uniform
from onnx_models import chain, runtime, weights, whole

IMAGE, SIGNAL, FLAT = (2, 5, 6), (2, 7), (6,)


def normalization(count):
    return (
        "BatchNormalization",
        {},
        weights(count),
        weights(count, low=0),
        weights(count),
        weights(count, low=0.5),
    )


CASES = [
    (
        FLAT,
        [
            ("Gemm", {"transB": 1, "alpha": 0.5, "beta": 2.0}, weights(4, 6), weights(4)),
            ("Relu", {}),
            ("MatMul", {}, weights(4, 3)),
            ("Softmax", {}),
        ],
    ),
    (
        IMAGE,
        [
            ("Conv", {"pads": [1, 0, 2, 1], "strides": [2, 1]}, weights(3, 2, 3, 2), weights(3)),
            normalization(3),
            ("Tanh", {}),
            ("Flatten", {}),
        ],
    ),
    (IMAGE, [("Conv", {"group": 2, "dilations": [1, 2]}, weights(4, 1, 2, 2)), ("GlobalAveragePool", {})]),
    (
        IMAGE,
        [
            ("Conv", {"auto_pad": "SAME_UPPER"}, weights(1, 2, 2, 3)),
            ("Conv", {"auto_pad": "SAME_LOWER"}, weights(1, 1, 2, 2)),
        ],
    ),
    (
        SIGNAL,
        [
            ("Conv", {"pads": [1, 2]}, weights(3, 2, 3)),
            ("AveragePool", {"kernel_shape": [2], "strides": [2]}),
        ],
    ),
    (IMAGE, [("AveragePool", {"kernel_shape": [3, 2], "pads": [1, 1, 1, 0], "strides": [2, 2]})]),
    (IMAGE, [("AveragePool", {"kernel_shape": [3, 3], "pads": [1, 1, 1, 1], "count_include_pad": 1})]),
    (IMAGE, [("MaxPool", {"kernel_shape": [2, 2], "strides": [2, 2]})]),
    (
        FLAT,
        [
            ("Mul", {}, "x"),
            ("Add", {}, np.float32(1)),
            ("Log", {}),
            ("Sub", {}, "x"),
            ("Exp", {}),
            ("Sqrt", {}),
            ("Div", {}, weights(6, low=1)),
            ("Reciprocal", {}),
        ],
    ),
    (
        FLAT,
        [
            ("Pow", {}, np.float32(3)),
            ("Neg", {}),
            ("Sum", {}, "x", "x"),
            ("Mean", {}, "x"),
            ("Max", {}, "x"),
            ("Sin", {}),
        ],
    ),
    (
        IMAGE,
        [
            ("Transpose", {"perm": [0, 3, 1, 2]}),
            ("Reshape", {}, whole(0, -1, 5)),
            ("Slice", {}, whole(1, 4), whole(9, 0), whole(1, 2), whole(2, -1)),
            ("Unsqueeze", {}, whole(1)),
            ("Squeeze", {}, whole(1)),
        ],
    ),
    (
        FLAT,
        [
            ("Concat", {"axis": 1}, "x"),
            ("Gather", {"axis": 1}, whole(11, 0, 3)),
            ("Tile", {}, whole(1, 2)),
            ("Pad", {}, whole(0, 1, 0, 2), np.float32(3)),
            ("Identity", {}),
            ("Dropout", {}),
            ("Cast", {"to": 1}),
        ],
    ),
    (
        IMAGE,
        [
            ("ReduceMean", {"keepdims": 0}, whole(-1)),
            ("ReduceSum", {}, whole(1)),
            ("ReduceMax", {}, whole(2)),
        ],
    ),
    (SIGNAL, [("LayerNormalization", {}, weights(7), weights(7))]),
    (IMAGE, [("InstanceNormalization", {}, weights(2), weights(2, low=0))]),
    (
        SIGNAL,
        [("LpNormalization", {}), ("CumSum", {"reverse": 1}, whole(2)), ("ReduceLogSumExp", {}, whole(2))],
    ),
    (IMAGE, [("ConvTranspose", {"strides": [2, 1]}, weights(2, 1, 2, 2)), ("Celu", {"alpha": 2.0})]),
    (FLAT, [("Clip", {}, "", np.float32(0.25))]),
    (FLAT, [("PRelu", {}, weights(6))]),
    (FLAT, [("Gelu", {"approximate": "tanh"})]),
    (FLAT, [("Greater", {}, np.float32(0.1)), ("Where", {}, "x", weights(6))]),
    *(
        (FLAT, [(name, {})])
        for name in "Abs Atan Cos Elu Erf Gelu HardSigmoid HardSwish LeakyRelu LogSoftmax Mish Selu".split()
        + "Sigmoid Sign Softplus Softsign".split()
    ),
]


@pytest.mark.parametrize(
    ("shape", "steps"), CASES, ids=["-".join(step[0] for step in steps) for _, steps in CASES]
)
def test_the_importer_agrees_with_onnxruntime(tmp_path, shape, steps):
    model, records = chain(shape, steps), uniform(20, *shape, low=-2, high=2).astype("f4")
    onnx.save(model, tmp_path / "model.onnx")
    assert_within(encrypted(toy(tmp_path / "model.onnx", records), records[:3]), runtime(model, records[:3]))


def test_shapes_may_be_computed_as_exporters_do():
    model = chain(
        SIGNAL,
        [
            ("Shape", {}),
            ("Slice", {}, whole(0), whole(1)),
            ("Concat", {"axis": 0}, whole(-1)),
            ("Reshape", {}, "x"),
        ],
    )
    model.graph.node[-1].input[:] = ["x", "y2"]
    assert_within(toy(model, ranges=(0, 1)).simulate(np.ones(SIGNAL)), np.ones((1, 14)))


def test_all_unsupported_operators_are_listed_at_once(tmp_path):
    steps = [
        ("Floor", {}),
        ("Round", {}),
        ("Relu", {}),
        ("Floor", {}),
        ("Hardmax", {}),
    ]
    refusal(
        vulkhe.UnsupportedError,
        lambda: toy(chain(IMAGE, steps), ranges=(0, 1)),
        "Floor (n0, n3)",
        "Round (n1)",
        "Hardmax",
    )
    refusal(vulkhe.PlanError, lambda: toy(chain(FLAT, [("Log", {})]), uniform(5, 6)), "node n0")
    refusal(vulkhe.InputError, lambda: toy(chain(FLAT, [("Relu", {})]), uniform(5, 7)), "(7,)", "(6,)")
    (tmp_path / "text.onnx").write_text("not a model")
    for name in ["text.onnx", "absent.onnx"]:
        refusal(vulkhe.FileError, lambda name=name: toy(str(tmp_path / name), ranges=(0, 1)), "ONNX")


@pytest.mark.parametrize("steps", [[("LogSoftmax", {})], [("Softmax", {}), ("Log", {})]])
def test_log_softmax_takes_logits_that_are_far_apart(steps):
    model, records = chain((5,), steps), uniform(30, 5, low=-40, high=40)
    expected = runtime(model, records[:4])
    assert expected.min() < -60
    assert_within(encrypted(toy(model, records), records[:4]), expected)
