"""What belongs to a graph and not to one operator: batches, element types, functions and constants."""

import sys

import numpy as np
import onnx
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy, uniform
from onnx import TensorProto, helper, numpy_helper
from onnx_models import chain, runtime, session, weights, whole

RECORDS = uniform(20, 4)
DENSE = ("MatMul", {}, weights(4, 3))


def assert_like_runtime(model, samples=RECORDS, records=RECORDS[:5], **options):
    assert_within(toy(model, samples, **options).simulate(records), runtime(model, records))


@pytest.mark.parametrize("batch", ["n", -1, 5])
def test_a_batch_may_have_any_length_or_a_fixed_one(batch):
    model = chain((4,), [DENSE, ("Mul", {}, "y0")], batch=batch)
    assert_like_runtime(model)
    assert_like_runtime(model, RECORDS[:5])
    assert_like_runtime(model, pd.DataFrame(RECORDS))
    assert_like_runtime(model, pd.DataFrame(RECORDS[:5]))


def test_a_length_of_zero_means_any():
    assert_within(toy(chain((4,), [("Neg", {})], batch=0), RECORDS).simulate(RECORDS), -RECORDS)


@pytest.mark.parametrize(
    "steps",
    [
        [("Reshape", {}, whole(5, 2, 2)), ("Tanh", {}), ("Reshape", {}, whole(5, -1)), DENSE],
        [("Reshape", {}, whole(10, 2)), ("Softmax", {}), ("Reshape", {}, whole(-1, 4))],
        [
            ("Transpose", {}),
            ("Reshape", {}, whole(2, 2, 5)),
            ("ReduceSum", {"keepdims": 0}, whole(0)),
            ("Transpose", {}),
        ],
        [("Concat", {"axis": 1}, np.ones((5, 1), "f4")), ("Sigmoid", {})],
    ],
)
def test_a_fixed_length_may_be_written_into_the_graph(steps):
    model = chain((4,), steps, batch=5)
    assert_within(encrypted(toy(model, RECORDS), RECORDS[:5]), runtime(model, RECORDS[:5]))


MEAN = ("ReduceMean", {}, whole(0))
ACROSS = {
    "mean": [MEAN, ("Sub", {}, "x")],
    "total": [("ReduceSum", {"keepdims": 0})],
    "softmax": [("Softmax", {"axis": 0})],
    "running sum": [("CumSum", {}, whole(0))],
    "reversal": [("Slice", {}, whole(-1), whole(-99), whole(0), whole(-1))],
    "first": [("Gather", {}, whole(0)), ("Add", {}, "x")],
    "pairs": [("Gemm", {"transB": 1}, "x")],
    "maximum": [("ReduceMax", {}, whole(0)), ("Max", {}, "x")],
    "behind a dead unit": [MEAN, ("Sub", {}, np.float32(50)), ("Relu", {}), ("Add", {}, "x")],
    "with a tiny weight": [MEAN, ("Mul", {}, np.float32(1e-30)), ("Add", {}, "x")],
    "far upstream": [MEAN, *[("Sigmoid", {})] * 60, ("Add", {}, "x")],
}


@pytest.mark.parametrize("batch", ["n", 5])
@pytest.mark.parametrize("name", ACROSS)
def test_mixing_records_is_refused(name, batch):
    model = chain((4,), ACROSS[name], batch=batch)
    refusal(vulkhe.UnsupportedError, lambda: toy(model, RECORDS), "across its batch axis", "one more axis")


def test_a_record_must_not_depend_on_its_place_or_on_the_count():
    by_place = chain((4,), [("Add", {}, weights(5, 4))], batch=5)
    refusal(vulkhe.UnsupportedError, lambda: toy(by_place, RECORDS), "its place")
    by_count = chain((4,), [("Size", {}), ("Cast", {"to": TensorProto.FLOAT}), ("Div", {}, "x", "_")])
    refusal(vulkhe.UnsupportedError, lambda: toy(by_count, RECORDS), "how many records")


@pytest.mark.parametrize("batch", ["n", 5])
def test_a_whole_batch_may_be_one_record(batch):
    model, batches = chain((4,), ACROSS["mean"], batch=batch), RECORDS.reshape(4, 5, 4)
    assert_within(toy(model, batches).simulate(batches), [runtime(model, own) for own in batches])


def test_a_graph_exported_for_one_record_takes_records_one_at_a_time():
    model = chain((4,), [("Reshape", {}, whole(1, 4)), DENSE])
    assert_within(toy(model, RECORDS).simulate(RECORDS), [runtime(model, own[None])[0] for own in RECORDS])


WHOLE = np.arange(40).reshape(20, 2) % 11


def to(kind):
    return "Cast", {"to": kind}


@pytest.mark.parametrize(
    ("kind", "steps", "words"),
    [
        (TensorProto.INT32, [("Div", {}, np.int32(2))], "Div of int32"),
        (TensorProto.INT64, [("ReduceL2", {}, whole(1))], "ReduceL2 of int64"),
        (TensorProto.INT64, [("Pow", {}, np.float32(0.5))], "Pow of int64"),
        (TensorProto.FLOAT, [to(TensorProto.INT64)], "Cast from float32 to int64"),
        (TensorProto.FLOAT, [("CastLike", {}, whole(1))], "from float32 to int64"),
        (TensorProto.FLOAT, [to(TensorProto.BOOL)], "Cast from float32 to bool"),
        (TensorProto.FLOAT, [("Equal", {}, np.float32(1))], "Equal of float32"),
        (TensorProto.FLOAT, [to(TensorProto.FLOAT8E5M2), to(TensorProto.FLOAT)], "float8e5m2"),
        (TensorProto.FLOAT, [to(TensorProto.FLOAT16), to(TensorProto.FLOAT)], "rounds to float16"),
        (TensorProto.FLOAT, [to(TensorProto.BFLOAT16), to(TensorProto.FLOAT)], "rounds to bfloat16"),
        (TensorProto.FLOAT, [to(TensorProto.FLOAT16), ("Sign", {})], "Sign of values rounded to 16 bits"),
        (TensorProto.STRING, [("Identity", {})], "holds string"),
    ],
)
def test_rounding_is_refused_though_the_samples_hide_it(kind, steps, words):
    refusal(vulkhe.UnsupportedError, lambda: toy(chain((2,), steps, kind=kind), 2 * WHOLE + 100), words)


def test_half_precision_is_taken_within_the_tolerance():
    model = chain((4,), [("MatMul", {}, weights(4, 3).astype("f2")), ("Tanh", {})], kind=TensorProto.FLOAT16)
    assert_within(toy(model, RECORDS, 0.01).simulate(RECORDS), runtime(model, RECORDS), 0.01)


def test_an_input_in_half_precision_is_exact_if_its_samples_are_of_that_type():
    model, records = chain((4,), [("Neg", {})], kind=TensorProto.FLOAT16), (50 * RECORDS).astype("f2")
    assert_like_runtime(model, records, records)
    refusal(vulkhe.UnsupportedError, lambda: toy(model, 50 * RECORDS), "rounds to float16")


@pytest.mark.parametrize("kind", ["int64", "uint8"])
def test_integers_may_be_multiplied(kind):
    steps = [("Mul", {}, np.array([3, 15], kind)), to(TensorProto.FLOAT)]
    model = chain((2,), steps, kind=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))
    assert_within(encrypted(toy(model, WHOLE), WHOLE), runtime(model, WHOLE))


def test_integers_that_wrap_around_are_refused():
    for step in [("Add", {}, np.uint8(250)), ("Sub", {}, np.uint8(5)), ("Mul", {}, np.uint8(30))]:
        model = chain((2,), [step], kind=TensorProto.UINT8)
        refusal(
            vulkhe.PlanError, lambda model=model: toy(model, WHOLE), "uint8", "cast to a float", "node n0"
        )
    narrowing = chain((2,), [to(TensorProto.INT8)], kind=TensorProto.INT64)
    refusal(vulkhe.PlanError, lambda: toy(narrowing, 20 * WHOLE), "-128 to 127")
    # No sample wraps, and a record within the inputs' ranges does.
    difference = chain(
        (2,), [("Gather", {"axis": 1}, whole(1, 1)), ("Sub", {}, "x")], kind=TensorProto.UINT32
    )
    samples = np.stack([np.arange(20), np.arange(20) + 3], 1)
    refusal(vulkhe.Error, lambda: encrypted(toy(difference, samples), [[15, 4]]))


def test_booleans_are_combined_and_counted():
    steps = [("Xor", {}, np.array([True, False])), ("Or", {}, "x"), ("And", {}, "y0")]
    records = WHOLE[:, ::-1] % 3 == 0
    for last in [
        [],
        [to(TensorProto.INT64), ("ReduceSum", {}, whole(1))],
        [("Where", {}, weights(2), weights(1))],
    ]:
        assert_like_runtime(chain((2,), steps + last, kind=TensorProto.BOOL), records, records)
    assert_like_runtime(chain((4,), [("Greater", {}, np.float32(2)), ("Not", {}), to(TensorProto.FLOAT)]))


def with_folded_weight(step, value, opset):
    """Adds what this step makes of a constant to the input."""
    operator, attributes, *inputs = step
    steps = [
        ("Identity", {}),
        (operator, attributes, "w", *inputs),
        to(TensorProto.FLOAT),
        ("Flatten", {"axis": 0}),
    ]
    model = chain((1,), [*steps, ("Add", {}, "x")], opset)
    del model.graph.node[1].input[0]
    model.graph.initializer.append(numpy_helper.from_array(value, "w"))
    return model


@pytest.mark.parametrize(
    ("opset", "step", "value"),
    [
        (11, ("Softmax", {"axis": 1}), weights(2, 2, 3)),
        (11, ("Hardmax", {"axis": 1}), weights(2, 2, 3)),
        (11, ("Unsqueeze", {"axes": [2, 1]}), weights(2, 3)),
        (9, ("BatchNormalization", {}, *[weights(2, low=1)] * 4), weights(2, 2, 3)),
        (13, ("LpNormalization", {"p": 1}), weights(2, 3)),
        (13, ("Div", {}, whole(2)), whole(-7, 7)),
        (13, ("Mod", {}, whole(3)), whole(-7, 7)),
        (13, ("ReduceMean", {}), whole(-7, 2)),
        (14, ("Add", {}, np.uint8(200)), np.uint8([100, 1])),
        (13, ("Cast", {"to": TensorProto.INT32}), np.float32([-2.7, 2.7])),
        (
            13,
            ("DequantizeLinear", {"axis": 0}, np.float32([0.1, 0.2]), np.uint8([9, 200])),
            np.uint8([[1], [7]]),
        ),
    ],
)
def test_constants_are_what_onnxruntime_makes_them(opset, step, value):
    assert_like_runtime(with_folded_weight(step, value, opset), RECORDS[:, :1], RECORDS[:5, :1])


def test_onnxruntime_is_needed_only_for_rare_operators_on_constants(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    column = RECORDS[:, :1]
    assert_like_runtime(with_folded_weight(("Floor", {}), weights(3), 13), column, column)
    rare = with_folded_weight(("Hardmax", {}), weights(3), 13)
    refusal(vulkhe.UnsupportedError, lambda: toy(rare, column), "Hardmax", "pip install onnxruntime")


def test_a_sparse_weight_may_give_its_places_either_way():
    for places in [whole(1, 11), whole(0, 1, 3, 2).reshape(2, 2)]:
        model = chain((4,), [("MatMul", {}, "w")])
        parts = numpy_helper.from_array(np.float32([3, -2]), "w"), numpy_helper.from_array(places)
        model.graph.sparse_initializer.append(helper.make_sparse_tensor(*parts, [4, 3]))
        assert_like_runtime(model)


def test_a_model_may_call_its_own_functions():
    leaky = helper.make_node("LeakyRelu", ["a"], ["b"])
    leaky.attribute.append(helper.make_attribute_ref("alpha", onnx.AttributeProto.FLOAT))
    leaky.attribute[0].ref_attr_name = "slope"
    model = chain((4,), [("Relu", {"domain": "own", "slope": 0.5}), DENSE, ("Relu", {"domain": "own"})])
    default = [helper.make_attribute("slope", -2.0)]
    model.functions.append(
        helper.make_function("own", "Relu", ["a"], ["b"], [leaky], model.opset_import, [], default)
    )
    model.opset_import.append(helper.make_opsetid("own", 1))
    hidden = np.where(RECORDS < 0, RECORDS / 2, RECORDS) @ DENSE[2]
    assert_within(toy(model, RECORDS).simulate(RECORDS), np.where(hidden < 0, -2 * hidden, hidden))
    del model.functions[:]
    refusal(vulkhe.UnsupportedError, lambda: toy(model, RECORDS), "own.Relu (n0, n2)")


def test_an_operator_may_be_taken_by_the_standards_formula():
    records = uniform(10, 1, 3, 2)
    assert_like_runtime(chain((1, 3, 2), [("Attention", {}, "x", "x")], 23), records, records)


def test_a_branch_may_depend_on_shapes_but_not_on_values():
    def branch(operator):
        result = helper.make_empty_tensor_value_info(operator)
        return helper.make_graph([helper.make_node(operator, ["x"], [operator])], operator, [], [result])

    choice = ("If", {"then_branch": branch("Neg"), "else_branch": branch("Tanh")})
    for width in [4, 5]:
        assert_like_runtime(chain((4,), [("Shape", {"start": 1}), ("Equal", {}, whole(width)), choice]))
    by_value = chain((1,), [("Greater", {}, np.float32(0)), choice], batch=1)
    refusal(vulkhe.UnsupportedError, lambda: toy(by_value, RECORDS[:, :1]), "If (n1)")


def test_an_input_may_lack_the_batch_axis():
    model = chain((4,), [("Mul", {}, "w")])
    model.graph.input.append(helper.make_tensor_value_info("w", TensorProto.FLOAT, [4]))
    samples = RECORDS.astype("f4"), RECORDS[::-1].astype("f4")
    expected = [session(model).run(None, {"x": x[None], "w": w})[0][0] for x, w in zip(*samples, strict=True)]
    assert_within(toy(model, samples).simulate(samples), expected)


def test_training_and_further_outputs_are_refused_only_if_they_matter():
    training = chain((4,), [("Dropout", {}, np.float32(0.5), np.True_)])
    refusal(vulkhe.UnsupportedError, lambda: toy(training, RECORDS), "Dropout in training mode")
    model, records = chain((1, 4), [("MaxPool", {"kernel_shape": [2]})]), RECORDS[:, None]
    model.graph.node[0].output.append("places")
    assert_like_runtime(model, records, records)
    model.graph.output[0].name = "places"
    refusal(vulkhe.UnsupportedError, lambda: toy(model, records), "MaxPool with its further outputs")


def test_a_faulty_graph_gets_an_error_that_names_the_node():
    for step, kind, words in [
        (("Relu", {"alpha": 1.0}), vulkhe.FileError, ["n0", "alpha"]),
        (("Add", {}), vulkhe.FileError, ["n0", "1 inputs"]),
        (("Add", {}, "absent"), vulkhe.FileError, ["absent"]),
        (("Reshape", {}, whole(7)), vulkhe.InputError, ["n0", "(1, 4)"]),
        (("Gather", {}, "x"), vulkhe.UnsupportedError, ["Gather with encrypted `indices` (n0)"]),
    ]:
        refusal(kind, lambda step=step: toy(chain((4,), [step]), RECORDS), *words)
