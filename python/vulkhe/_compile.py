"""From a model and its samples to a program."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal

from . import _data, _functions, _native, _values  # noqa: F401  The tables fill as they are imported.
from ._arguments import number, optional_whole, outgoing
from ._comparison import Comparison
from ._errors import Error, InputError, UnsupportedError
from ._model import Model, from_function, outputs_of
from ._program import Program
from ._progress import Bar
from ._sources import Source, whole_dtype
from ._traced import Labels, Traced, fresh, labelled, value_of
from ._tracing import tracing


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
    if "torch" in packages:
        from . import _torch

        return _torch.convert(model, given, samples)
    if not callable(model) or packages & {"keras", "tensorflow"}:
        raise UnsupportedError(
            f"the model is a {type(model).__name__}; give a NumPy function, a PyTorch module, a fitted "
            "scikit-learn model, or export it to ONNX and give the path"
        )
    return from_function(model, given)


def _source(
    name: str, shape: tuple[int, ...] | None, columns: Sequence[str], samples: Any, ends: Any
) -> Source:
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
        return Source(name, array.shape[1:], columns, array, pair, whole_dtype(samples))
    if pair is None:
        raise InputError(f"`{name}` has neither samples nor a range; give it one of those")
    return Source(
        name, max(pair[0].shape, pair[1].shape, key=len) if shape is None else shape, columns, None, pair
    )


def _trace(model: Model, sources: list[Source], tolerance: float, gap: float | None) -> Comparison:
    inputs = [_values.encrypted(source.name, source.shape) for source in sources]
    arguments = [
        labelled(fresh(value if value.shape else value.noted(is_lone=True)), Labels(source.row_names))
        if model.is_function
        else fresh(value)
        for value, source in zip(inputs, sources, strict=True)
    ]
    with tracing([source.row_names for source in sources]) as seen:
        try:
            outputs = [value_of(output) for output in outputs_of(model.function(*arguments))]
        except ValueError as error:
            # NumPy hides why a value would not go into a plain array.
            if isinstance(error.__cause__, Error):
                raise error.__cause__ from None
            raise
        except AttributeError as error:
            if isinstance(error.obj, Traced):
                raise UnsupportedError(f"{error}; it has NumPy's, and a table's columns") from error
            raise
    return Comparison(model, sources, inputs, outputs, seen.pandas_labels, tolerance, gap)


def compile(
    model: Any,
    samples: Any = None,
    tolerance: float = 1e-3,
    *,
    ranges: Any = None,
    records: int | None = None,
    margin: float | None = None,
    gap: float | None = None,
    promise: Literal["worst_case", "measured"] | None = None,
    memory_limit: int | None = None,
    target: Literal["cpu", "gpu"] = "cpu",
    gpu_memory: int | None = None,
    insecure_degree: int | None = None,
) -> Program:
    """Plans a model to run on encrypted records, with results within an absolute tolerance.

    Args:
        model: A NumPy function of one record, a PyTorch module in eval mode or its `ExportedProgram`, a
            fitted scikit-learn model, or the path of an ONNX file. A classifier gives its `predict_proba` if
            it has one, else its `decision_function`.
        samples: Typical records, along a first axis; a tuple of such arrays for several inputs. Ranges are
            calibrated on them, and a record far from them is refused.
        tolerance: The largest absolute error of a result.
        ranges: The `(low, high)` that an input may have, each a number or an array like a record; a tuple of
            such pairs, or of None, for several inputs. With no samples, it also gives the shape.
        records: How many records a request is likely to have. The default is the number of samples.
        margin: How far calibrated ranges reach beyond the samples, as a share of their width.
        gap: Comparisons of values nearer than this may give anything between their two answers. Without it, a
            record too near a tie is refused.
        promise: How the tolerance is kept: for the "worst_case" that a search finds, or "measured" on at
            least 32 samples, which is far cheaper for a deep model. The default is the worst case, unless
            that would cost over 1.5 times as much; the plan tells.
        memory_limit: The most bytes that a server should need; 12 GiB by default.
        target: The device that the plan is made fastest for. The program runs on either.
        gpu_memory: The bytes of a target GPU, which must hold all keys and weights; 8 GiB by default.
        insecure_degree: Uses a ring of this degree with no security, for quick tests.

    Raises:
        UnsupportedError: The model does something that cannot be done under encryption.
        PlanError: No plan meets the tolerance.
    """
    if promise not in (None, "worst_case", "measured"):
        raise InputError(f'`promise` cannot be {promise!r}; use "worst_case", "measured" or None')
    if target not in ("cpu", "gpu"):
        raise InputError(f'`target` cannot be {target!r}; use "cpu" or "gpu"')
    samples = _data.rereadable(samples)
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
    margin, gap = (
        None if value is None else number(name, value) for name, value in [("margin", margin), ("gap", gap)]
    )
    settings = (
        optional_whole("records", records),
        margin,
        gap,
        optional_whole("memory_limit", memory_limit),
        optional_whole("insecure_degree", insecure_degree),
        None if promise is None else promise == "measured",
        target == "gpu",
        optional_whole("gpu_memory", gpu_memory),
    )
    trace = _trace(found, sources, tolerance, gap)
    trace.before_compiling(margin)
    described = [
        (
            value.handle,
            None if source.samples is None else outgoing(source.samples),
            source.ends and (outgoing(source.ends[0]), outgoing(source.ends[1])),
            source.columns,
        )
        for value, source in zip(trace.inputs, sources, strict=True)
    ]
    outputs = [value.handle for value in trace.outputs]
    with Bar("Compiling") as bar:
        program = Program._wrap(True, _native.compile(described, outputs, tolerance, settings, bar))
    trace.after_compiling(program)
    return program
