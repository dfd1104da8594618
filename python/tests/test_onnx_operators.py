"""Random attributes, in every operator set that onnxruntime runs. The traces are compared in the clear."""

import os

import numpy as np
import onnx
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from onnx_models import chain, runtime, weights, whole
from vulkhe import _onnx
from vulkhe._traced import traced, value_of

TRIALS = 1500 if os.environ.get("VULKHE_ALL_ONNX_CASES") == "1" else 40
OPSETS = range(7, 25)


def pick(random, options):
    return options[random.integers(len(options))]


def some(random, low, high, count):
    return random.integers(low, high + 1, count).tolist()


def some_axes(random, rank, opset):
    """In any order, and none of them the batch's."""
    axes = random.permutation(np.arange(1, rank))[: random.integers(1, rank)]
    return [int(axis - rank * (opset >= 11 and random.integers(2))) for axis in axes]


def window(random, rank):
    kernel = some(random, 1, 3, rank)
    attributes = {"kernel_shape": kernel, "strides": some(random, 1, 4, rank)}
    if random.integers(3):
        attributes["pads"] = [int(random.integers(taps)) for taps in 2 * kernel]
    else:
        attributes["auto_pad"] = pick(random, ["VALID", "SAME_UPPER", "SAME_LOWER"])
    if random.integers(2):
        attributes["dilations"] = some(random, 1, 2, rank)
    return attributes


def pool(random, shape, opset):
    options = {"ceil_mode": some(random, 0, 1, None), "count_include_pad": some(random, 0, 1, None), "p": 3}
    return pick(random, ["AveragePool", "MaxPool", "LpPool"]), window(random, len(shape) - 1) | options


def convolution(random, shape, opset):
    attributes, groups = window(random, len(shape) - 1), pick(random, [1, 2])
    filters = weights(6, shape[0] // groups, *attributes["kernel_shape"])
    return "Conv", attributes | {"group": groups}, filters, weights(6)


def transposed_convolution(random, shape, opset):
    attributes, groups = window(random, len(shape) - 1), pick(random, [1, 2])
    attributes["output_padding"] = [int(random.integers(step)) for step in attributes["strides"]]
    if not random.integers(4):
        attributes["output_shape"] = [
            own * step for own, step in zip(shape[1:], attributes["strides"], strict=True)
        ]
    filters = weights(shape[0], 3, *attributes["kernel_shape"])
    return "ConvTranspose", attributes | {"group": groups}, filters, weights(3 * groups)


def resize(random, shape, opset):
    scales = np.float32([1, 1, *(pick(random, [0.5, 0.7, 1, 1.1, 1.5, 2, 3]) for _ in shape[1:])])
    attributes = {
        "mode": pick(random, ["nearest", "linear", "cubic"][: 2 + (opset >= 11)]),
        "coordinate_transformation_mode": pick(
            random, ["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"]
        ),
        "nearest_mode": pick(random, ["floor", "ceil", "round_prefer_floor", "round_prefer_ceil"]),
    }
    attributes["exclude_outside"] = int(attributes["mode"] == "cubic" and random.integers(2))
    if opset < 9:
        return "Upsample", attributes | {"scales": scales.clip(1).tolist()}
    if opset < 11:
        return ("Upsample", attributes, scales.clip(1)) if opset == 9 else ("Resize", attributes, scales)
    if opset >= 18 and random.integers(2):
        sizes = whole(*some(random, 1, 9, len(shape) - 1))
        return "Resize", attributes | {"axes": list(range(2, len(shape) + 1))}, "", "", sizes
    return "Resize", attributes, np.float32([]), scales


def with_axes(operator, attributes, axes, opset):
    """As an attribute or as an input, whichever this version has."""
    if "axes" in onnx.defs.get_schema(operator, opset).attributes:
        return operator, attributes | {"axes": axes}
    return operator, attributes, whole(*axes)


def reduction(random, shape, opset):
    name = pick(random, "L1 L2 LogSumExp Max Mean Min Prod Sum SumSquare".split())
    attributes = {"keepdims": some(random, 0, 1, None)}
    return with_axes(f"Reduce{name}", attributes, some_axes(random, len(shape) + 1, opset), opset)


def normalization(random, shape, opset):
    channels, axis = shape[0], some_axes(random, len(shape) + 1, opset)[0]
    trailing = (1, *shape)[axis:]
    per_channel = [
        weights(channels),
        weights(channels, low=0),
        weights(channels, low=1),
        weights(channels, low=2),
    ]
    per_group = [own[: channels if opset >= 21 else 2] for own in per_channel[:2]]
    steps = [
        ("BatchNormalization", {"epsilon": 0.1}, *per_channel),
        ("InstanceNormalization", {}, *per_channel[:2]),
        ("GroupNormalization", {"num_groups": 2}, *per_group),
        ("LayerNormalization", {"axis": axis}, weights(*trailing)),
        ("RMSNormalization", {"axis": axis}, weights(*trailing)),
        ("LpNormalization", {"axis": axis, "p": pick(random, [1, 2])}),
        ("LRN", {"size": 3, "alpha": 0.5}),
        ("MeanVarianceNormalization", {"axes": list(range(1, len(shape) + 1))}),
        ("GlobalLpPool", {"p": 3}),
        ("GlobalMaxPool", {}),
        *((name, attributes) for name in ["Softmax", "LogSoftmax"] for attributes in [{}, {"axis": axis}]),
    ]
    return pick(random, steps)


def movement(random, shape, opset):
    rank = len(shape) + 1
    axes = some_axes(random, rank, opset)
    starts, ends = (some(random, -9, 9, len(axes)) for _ in range(2))
    steps = whole(*(pick(random, [-2, -1, 1, 2]) for _ in axes))
    pads = [0, *some(random, -1, 2, rank - 1), 0, *some(random, -1, 2, rank - 1)]
    mode = {"mode": pick(random, ["constant", "edge", "reflect", "wrap"][: 3 + (opset >= 19)])}
    options = [
        with_axes("Unsqueeze", {}, axes if min(axes) > 0 else [own for own in axes if own < 0], opset),
        ("Slice", {}, whole(*starts), whole(*ends), whole(*axes), steps)
        if opset >= 10
        else ("Slice", {"starts": starts, "ends": ends, "axes": axes}),
        ("Pad", mode, whole(*pads), np.float32(2))
        if opset >= 11
        else ("Pad", mode | {"pads": pads, "value": 2.0}),
        ("Gather", {"axis": axes[0]}, whole(1, -1, 0, 0).reshape(2, 2)),
        (
            "CumSum",
            {"exclusive": some(random, 0, 1, None), "reverse": some(random, 0, 1, None)},
            whole(axes[0]),
        ),
        ("Trilu", {"upper": some(random, 0, 1, None)}, np.int64(random.integers(-2, 3))),
        ("Einsum", {"equation": pick(random, ["...i,ij", "b...i,ik->bk..."])}, weights(shape[-1], 2)),
    ]
    return pick(random, options)


def activation(random, shape, opset):
    ends = some(random, -1, 1, 2)
    with_alpha = "Celu Elu HardSigmoid LeakyRelu Selu Swish ThresholdedRelu".split()
    options = [
        *((name, attributes) for name in with_alpha for attributes in [{}, {"alpha": 0.7}]),
        *((name, {}) for name in "Asinh Cosh Dropout HardSwish Mish Shrink Sinh Softplus".split()),
        ("Shrink", {"bias": 0.5}),
        ("PRelu", {}, weights(shape[-1])),
        ("Clip", {}, *np.float32(ends)) if opset >= 11 else ("Clip", {"min": ends[0] - 0.5}),
    ]
    return pick(random, options)


def trace_in_the_clear(model, records):
    function = _onnx.convert(model, records, 1e-3).function
    return np.array([value_of(function(traced(record))[0]).numbers() for record in records])


@pytest.mark.parametrize(
    "make",
    [pool, convolution, transposed_convolution, resize, reduction, normalization, movement, activation],
)
def test_an_operator_gives_what_onnxruntime_does(make):
    right = 0
    for seed in range(TRIALS):
        random = np.random.default_rng(seed)
        shape, opset = (4, *some(random, 4, 6, random.integers(1, 4))), pick(random, OPSETS)
        operator, attributes, *inputs = make(random, shape, opset)
        records = uniform(2, *shape, low=-1.5, high=1.5)
        try:
            known = onnx.defs.get_schema(operator, opset).attributes
            step = operator, {name: own for name, own in attributes.items() if name in known}, *inputs
            model = chain(shape, [step], opset)
            expected = runtime(model, records)
        except Exception:
            # This operator set or onnxruntime lacks it. The count below shows that most remain.
            continue
        try:
            found = trace_in_the_clear(model, records)
        except vulkhe.Error as error:
            is_fair = "runtimes differ" in str(error) or "does not fit" in str(error) or not expected.size
            assert is_fair, (seed, opset, shape, step)
            continue
        assert found.shape == expected.shape, (seed, opset, shape, step)
        assert np.allclose(found, expected, 1e-4, 1e-4), (seed, opset, shape, step)
        right += 1
    assert right >= 0.4 * TRIALS


@pytest.mark.parametrize("operator", ["ArgMax", "ArgMin", "TopK"])
@pytest.mark.parametrize("flag", [0, 1])
def test_orders_break_ties_as_onnxruntime_does_and_keep_records_apart(operator, flag):
    def model(axis):
        options = {"largest": flag} if operator == "TopK" else {"select_last_index": flag, "keepdims": flag}
        step = operator, options | {"axis": axis}, *[whole(2)] * (operator == "TopK")
        built = chain((2, 4), [step], kind=onnx.TensorProto.INT64)
        built.graph.node[0].output.extend(["places"] * (operator == "TopK"))
        return built

    records = np.random.default_rng(0).integers(0, 3, (20, 2, 4))
    assert_within(toy(model(-1), records).simulate(records), runtime(model(-1), records))
    refusal(vulkhe.UnsupportedError, lambda: toy(model(0), records), "across its batch axis")


FIRST = uniform(3, 2, 2)


@pytest.mark.parametrize(
    ("opset", "step", "expected"),
    [
        (6, ("Sub", {"broadcast": 1, "axis": 1}, np.float32([1, 5])), FIRST - [[1], [5]]),
        (6, ("Mul", {"broadcast": 1}, np.float32([1, 5])), FIRST * [1, 5]),
        (6, ("PRelu", {}, np.float32([0, 2])), np.where(FIRST < 0, FIRST * [[0], [2]], FIRST)),
        (6, ("Dropout", {"is_test": 1}), FIRST),
        (5, ("Cast", {"to": "DOUBLE"}), FIRST),
        (4, ("Reshape", {"shape": [0, -1]}), FIRST.reshape(3, 4)),
        (3, ("Concat", {}, "x"), np.concatenate([FIRST, FIRST], 1)),
        (1, ("Pad", {"paddings": [0, 1, 0, 0, 0, 0]}), np.pad(FIRST, [(0, 0), (1, 0), (0, 0)])),
        (1, ("Tile", {}, np.float32(2), np.float32(2)), np.tile(FIRST, 2)),
    ],
)
def test_operator_sets_that_onnxruntime_lacks_follow_the_standard(opset, step, expected):
    assert_within(toy(chain((2, 2), [step], opset), FIRST).simulate(FIRST), expected)
