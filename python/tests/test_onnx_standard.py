"""The node cases that the onnx package generates, each with more records than the one it supplies.

A case may be refused, but must not be wrong or raise another's exception. The small cases are traced in the
clear, and a seeded few are compiled. With VULKHE_ALL_ONNX_CASES=1 all are; add `-s` to see the counts.
"""

import os
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import onnx
import pytest
import vulkhe
from conftest import toy
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases
from onnx.reference import ReferenceEvaluator
from onnx_models import session
from vulkhe import _onnx
from vulkhe._onnx.graph import Graph
from vulkhe._onnx.nodes import read
from vulkhe._traced import traced, value_of

IS_WHOLE = os.environ.get("VULKHE_ALL_ONNX_CASES") == "1"
RECORDS, TOLERANCE = 6 if IS_WHOLE else 2, 1e-3
# Larger cases take long and show nothing more.
MOST_QUICK_VALUES, MOST_QUICK_NODES = 500, 3


@dataclass
class Case:
    name: str
    model: onnx.ModelProto
    inputs: list
    outputs: list

    def with_constants(self, first):
        """With the inputs from this one on as weights."""
        model = onnx.ModelProto()
        model.CopyFrom(self.model)
        for info, value in zip(model.graph.input[first:], self.inputs[first:], strict=True):
            model.graph.initializer.append(numpy_helper.from_array(value, info.name))
        del model.graph.input[first:]
        return Case(f"{self.name} with {first} encrypted", model, self.inputs[:first], self.outputs)

    @property
    def has_tensors(self):
        return all(isinstance(own, np.ndarray) for own in [*self.inputs, *self.outputs])

    @property
    def is_small(self):
        sizes = [own.size for own in [*self.inputs, *self.outputs] if isinstance(own, np.ndarray)]
        return sum(sizes) <= MOST_QUICK_VALUES and len(self.model.graph.node) <= MOST_QUICK_NODES


def as_array(value):
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.asarray(value) if isinstance(value, np.generic | int | float) else value


@cache
def supplied_cases():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = collect_testcases(None)
    cases = [
        Case(own.name, own.model, *(list(map(as_array, part)) for part in own.data_sets[0])) for own in found
    ]
    return [own for own in cases if IS_WHOLE or own.is_small]


def cases():
    """As supplied, and with all but the first input as weights, as a real model has its axes and shapes."""
    fixed = [own.with_constants(1) for own in supplied_cases() if own.has_tensors and len(own.inputs) > 1]
    return supplied_cases() + fixed


def agree(found, expected, share=1e-5):
    return len(found) == len(expected) and all(
        np.shape(own) == np.shape(other)
        and np.allclose(np.asarray(own, float), np.asarray(other, float), share, TOLERANCE, equal_nan=True)
        for own, other in zip(found, expected, strict=True)
    )


def expected_results(case, records):
    """onnxruntime's. For what that cannot run, the supplied ones and then those of ONNX's own evaluator."""
    feeds = [
        {info.name: own for info, own in zip(case.model.graph.input, record, strict=True)}
        for record in records
    ]
    # It gives only the bits of a float8.
    if not any(own.dtype.name.startswith("float8") for own in case.outputs):
        with suppress(Exception):
            runtime = session(case.model)
            return [runtime.run(None, feed) for feed in feeds]
    return [case.outputs] + [ReferenceEvaluator(case.model).run(None, feed) for feed in feeds[1:]]


def varied(value, random):
    """Other values of the same type, and within the supplied ones' span, so that they suit the operator."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf" or not value.size:
        return value
    mixed = random.permutation(value.ravel()).reshape(value.shape)
    if value.dtype.kind != "f":
        return mixed
    with np.errstate(all="ignore"):
        return np.asarray(value + (mixed - value) * random.random(value.shape), value.dtype)


def records_of(case):
    random = np.random.default_rng(list(case.name.encode()))
    return [case.inputs] + [
        [varied(own, random) for own in case.inputs] for _ in range(RECORDS - 1 if case.inputs else 0)
    ]


def as_samples(records):
    def column(values):
        is_numeric = isinstance(values[0], np.ndarray) and values[0].dtype.kind not in "OSUc"
        return np.array(values, float) if is_numeric else list(values)

    columns = tuple(map(column, zip(*records, strict=True)))
    return columns[0] if len(columns) == 1 else columns


def traced_in_the_clear(case, records):
    model = _onnx.convert(case.model, as_samples(records), TOLERANCE)
    results = []
    for record in records:
        if not all(np.isfinite(np.asarray(own, float)).all() for own in record):
            raise vulkhe.InputError("a program takes only finite values")
        arrays = [np.asarray(own, float) for own in record]
        results.append([value_of(own).numbers() for own in model.function(*map(traced, arrays))])
        # As `compile` does, which so refuses ties and rounding to 16 bits.
        if not agree(results[-1], model.reference(*arrays)):
            raise vulkhe.UnsupportedError("the trace differs from the model")
    return results


def compiled(case, records):
    samples = as_samples(records)
    results = toy(case.model, samples, TOLERANCE, insecure_degree=1024).simulate(samples)
    return list(zip(*(results if isinstance(results, tuple) else [results]), strict=True))


def verdict(case, run):
    records = records_of(case)
    try:
        with np.errstate(all="ignore"):
            results = run(case, records)
    except vulkhe.Error:
        return "refused"
    except Exception as error:
        return f"crashed with {error!r}"
    # Constants are rounded as the model says, but a runtime may also round inside an operator.
    share = 2**-6 if not case.inputs and any(own.dtype.name == "bfloat16" for own in case.outputs) else 1e-5
    pairs = zip(results, expected_results(case, records), strict=True)
    return "right" if all(agree(found, expected, share) for found, expected in pairs) else "wrong"


def assert_sound(verdicts, least_right):
    print(Counter(own.split()[0] for own in verdicts.values()))
    assert {name: own for name, own in verdicts.items() if own not in ("right", "refused")} == {}
    assert list(verdicts.values()).count("right") >= least_right


def test_no_trace_is_wrong():
    assert_sound({case.name: verdict(case, traced_in_the_clear) for case in cases()}, 800)


def test_no_program_is_wrong():
    chosen = cases() if IS_WHOLE else np.random.default_rng(0).choice(cases(), 20, replace=False)
    assert_sound({case.name: verdict(case, compiled) for case in chosen}, 800 if IS_WHOLE else 4)


def folded(case, _):
    return [[own.array for own in Graph(read(case.model)[1]).run([], None)]]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_constant_is_wrong():
    numeric = [
        case.with_constants(0)
        for case in supplied_cases()
        if case.has_tensors and all(own.dtype.kind not in "OSUc" for own in case.outputs)
    ]
    assert_sound({case.name: verdict(case, folded) for case in numeric}, 1000)
