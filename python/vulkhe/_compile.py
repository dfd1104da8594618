"""From a model and its samples to a program."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _data, _functions, _native, _ufuncs  # noqa: F401  The tables fill as they are imported.
from ._arguments import Floats, number, optional_whole, outgoing, several
from ._errors import Error, InputError, UnsupportedError
from ._model import Model, from_function, plain
from ._origin import place
from ._program import Program
from ._traced import Traced, traced

# The records on which a trace is compared with its model, and the error that a model in float32 may have.
CHECKED_RECORDS = 3
SINGLE_PRECISION = 1e-4


@dataclass
class _Source:
    name: str
    shape: tuple[int, ...]
    columns: Sequence[str]
    samples: Floats | None
    ends: tuple[Floats, Floats] | None

    def record(self, number: int) -> Floats:
        if self.samples is not None:
            return np.asarray(self.samples[number * (len(self.samples) - 1) // (CHECKED_RECORDS - 1)])
        low, high = self.ends or (0.0, 0.0)
        return np.asarray(
            low + (high - low) * np.random.default_rng([number, *self.name.encode()]).random(self.shape)
        )


def _model(model: Any, given: int, samples: Any, tolerance: float) -> Model:
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if isinstance(model, str | os.PathLike) or type(model).__name__ == "ModelProto":
        try:
            from . import _onnx
        except ImportError as error:
            raise UnsupportedError(
                "reading an ONNX model takes the `onnx` package; run `pip install onnx`"
            ) from error
        return _onnx.convert(model, samples, tolerance)
    if "sklearn" in packages:
        from . import _sklearn

        return _sklearn.convert(model, samples)
    if not callable(model) or packages & {"torch", "keras", "tensorflow"}:
        raise UnsupportedError(
            f"the model is a {type(model).__name__}; give a NumPy function, a fitted scikit-learn "
            "model, or export it to ONNX and give the path"
        )
    return from_function(model, given)


def _source(
    name: str, shape: tuple[int, ...] | None, columns: Sequence[str], samples: Any, ends: Any
) -> _Source:
    array = pair = None
    if samples is not None:
        array, columns = _data.samples(name, samples, shape, columns)
    if ends is not None:
        own_shape = shape if array is None else array.shape[1:]
        pair, columns = _data.ends(name, ends, own_shape, columns, may_name=array is None)
    if array is not None and (array.ndim == 0 or len(array) == 0):
        raise InputError(
            f"the samples of `{name}` have shape {array.shape}; give a first axis of at least one record"
        )
    if array is not None:
        return _Source(name, array.shape[1:], columns, array, pair)
    if pair is None:
        raise InputError(f"`{name}` has neither samples nor a range; give it one of those")
    return _Source(
        name, max(pair[0].shape, pair[1].shape, key=len) if shape is None else shape, columns, None, pair
    )


def _outputs(result: Any) -> list[Any]:
    if result is None or isinstance(result, dict):
        raise InputError(
            f"the model returns {'nothing' if result is None else 'a dictionary'}; return an array, "
            "or a tuple of them"
        )
    return list(result) if isinstance(result, tuple) else [result]


def _confirm(model: Model, sources: list[_Source], tolerance: float) -> None:
    """Traces the model on clear records, where it must give what it gives by itself."""
    for index in range(CHECKED_RECORDS):
        records = [(source.record(index), source.columns) for source in sources]
        arrays = [traced(record) for record, _ in records]
        for array, source in zip(arrays, sources, strict=True):
            array.columns = list(source.columns)
        with np.errstate(all="ignore"):
            expected = _outputs(model.reference(*(plain(*record) for record in records)))
        for output, (found, own) in enumerate(zip(_outputs(model.function(*arrays)), expected, strict=True)):
            values, own = traced(found).values(), np.asarray(own, float)
            if values.shape != own.shape or not np.allclose(values, own, SINGLE_PRECISION, tolerance / 2):
                raise UnsupportedError(
                    f"on one record, output {output} of the model is {own}, and its trace gives "
                    f"{values}; a model must not be "
                    "random, keep state, or change an array in place through a view of it"
                )


def compile(
    model: Any,
    samples: Any = None,
    tolerance: float = 1e-3,
    *,
    ranges: Any = None,
    records: int | None = None,
    margin: float | None = None,
    gap: float | None = None,
    memory_limit: int | None = None,
    insecure_degree: int | None = None,
) -> Program:
    """Plans a model to run on encrypted records, with results within an absolute tolerance.

    Args:
        model: A NumPy function of one record, a fitted scikit-learn model, or the path of an ONNX file. A
            classifier gives its `predict_proba` if it has one, else its `decision_function`.
        samples: Typical records, along a first axis; a tuple of such arrays for several inputs. Ranges are
            calibrated on them, and a record far from them is refused.
        tolerance: The largest absolute error of a result.
        ranges: The `(low, high)` that an input may have, each a number or an array like a record; a tuple of
            such pairs, or of None, for several inputs. With no samples, it also gives the shape.
        records: How many records a request is likely to have. The default is the number of samples.
        margin: How far calibrated ranges reach beyond the samples, as a share of their width.
        gap: Comparisons of values nearer than this may give anything between their two answers. Without it, a
            record too near a tie is refused.
        memory_limit: The most bytes that a server should need; 12 GiB by default.
        insecure_degree: Uses a ring of this degree with no security, for quick tests.

    Raises:
        UnsupportedError: The model does something that cannot be done under encryption.
        PlanError: No plan meets the tolerance.
    """
    given = (
        len(samples)
        if isinstance(samples, tuple)
        else len(ranges)
        if isinstance(ranges, tuple) and all(isinstance(own, tuple) for own in ranges)
        else 1
    )
    tolerance = number("tolerance", tolerance)
    found = _model(model, given, samples, tolerance)
    each = [
        [None] * len(found.names) if data is None else _data.per_input(data, found.names, what)
        for data, what in [(samples, "samples"), (ranges, "ranges")]
    ]
    sources = [
        _source(name, shape, found.columns, *own)
        for name, shape, *own in zip(found.names, found.shapes, *each, strict=True)
    ]
    for source, shape in zip(sources, found.shapes, strict=True):
        if shape is not None and source.shape not in (shape, (1, *shape)):
            raise InputError(
                f"a sample of `{source.name}` has shape {source.shape}, and the model takes {shape}; "
                "give samples of that shape"
            )
    inputs = [
        Traced(_native.array_input(source.name, source.shape, place()), columns=source.columns)
        for source in sources
    ]
    try:
        outputs = [
            traced(output).handle for output in _outputs(found.function(*(array.copy() for array in inputs)))
        ]
    except ValueError as error:
        # NumPy hides why a value would not go into a plain array.
        if isinstance(error.__cause__, Error):
            raise error.__cause__ from None
        raise

    described = [
        (
            array.handle,
            None if source.samples is None else outgoing(source.samples),
            source.ends and (outgoing(source.ends[0]), outgoing(source.ends[1])),
            source.columns,
        )
        for array, source in zip(inputs, sources, strict=True)
    ]
    margin, gap = (
        None if value is None else number(name, value) for name, value in [("margin", margin), ("gap", gap)]
    )
    settings = (
        optional_whole("records", records),
        margin,
        gap,
        optional_whole("memory_limit", memory_limit),
        optional_whole("insecure_degree", insecure_degree),
    )
    program = Program._wrap(True, _native.compile(described, outputs, tolerance, settings))
    _confirm(found, sources, tolerance)
    return program
