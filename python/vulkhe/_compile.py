"""From a model and its samples to a program."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from . import _data, _functions, _native, _roles, _values  # noqa: F401  The tables fill as they are imported.
from ._arguments import expect, number, optional_whole, outgoing
from ._comparison import Comparison
from ._errors import Error, InputError, PlanError, UnsupportedError
from ._model import Model, from_function, outputs_of, with_output
from ._program import Interface, Program
from ._progress import Bar
from ._sources import Source, whole_dtype
from ._tables import earlier
from ._tables import program as tables
from ._tables.program import TableModel
from ._traced import Labels, Traced, fresh, labelled, traced, value_of
from ._tracing import tracing
from ._trees import boosters
from ._values import Value


class _Unstated(float):
    """A default, which an earlier interface may replace."""


USUAL_TOLERANCE = _Unstated(1e-3)


@dataclass(frozen=True)
class Options:
    tolerance: float
    is_label: bool
    margin: float | None
    gap: float | None
    like: Interface | None
    # The native module's, but for the last.
    settings: Any
    stored: tuple[str, ...] = ()
    clear: tuple[str, ...] = ()


def _model(model: Any, given: int, samples: Any, tolerance: float, is_label: bool) -> Model | TableModel:
    if isinstance(model, str | os.PathLike):
        model = boosters.load(Path(model)) or model
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if isinstance(model, str | os.PathLike) or type(model).__name__ == "ModelProto":
        try:
            from . import _onnx
        except ImportError as error:
            raise UnsupportedError(
                "reading an ONNX model takes the `onnx` package; run `pip install onnx`"
            ) from error
        return _onnx.convert(model, samples, tolerance, is_label)
    if "sklearn" in packages:
        from . import _sklearn

        return _sklearn.convert(model, samples, is_label)
    if boosters.library_of(model):
        return boosters.convert(model, samples, is_label)
    if "torch" in packages:
        from . import _torch

        return with_output(_torch.convert(model, given, samples), is_label)
    if not callable(model) or packages & {"keras", "tensorflow"}:
        raise UnsupportedError(
            f"the model is a {type(model).__name__}; give a NumPy function, a PyTorch module, a fitted "
            "model of scikit-learn, XGBoost or LightGBM, or export it to ONNX and give the path"
        )
    return with_output(from_function(model, given), is_label)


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
        dtype = whole_dtype(samples)
        pair = pair or ((np.zeros(()), np.ones(())) if dtype == np.bool_ else None)
        return Source(name, array.shape[1:], columns, array, pair, dtype)
    if pair is None:
        raise InputError(f"`{name}` has neither samples nor a range; give it one of those")
    return Source(
        name, max(pair[0].shape, pair[1].shape, key=len) if shape is None else shape, columns, None, pair
    )


def _as_sent(sources: list[Source], earlier_interface: _native.Handle) -> list[Source]:
    """A trace relies on the spans of whole numbers, so those must hold all that earlier clients send."""
    spans = _native.interface_spans(earlier_interface)
    if len(spans) != len(sources) or not np.isfinite(spans).all():
        # The compiler says what differs.
        return sources
    order = sorted(range(len(sources)), key=lambda own: _roles.ROLES.index(sources[own].role))
    spans = [spans[order.index(own)] for own in range(len(sources))]
    for source, (low, high) in zip(sources, spans, strict=True):
        if source.whole_dtype == np.bool_ and (low, high) != (0, 1):
            raise PlanError(
                f"the model does not fit the earlier interface: `{source.name}` is boolean, and had the "
                f"range {low:g} to {high:g}. Give samples that are numbers, or compile it without `like`"
            )
    return [replace(source, sent=span) for source, span in zip(sources, spans, strict=True)]


def _output(result: Any) -> Value:
    """Integers and booleans come back whole."""
    value = value_of(result)
    return _values.applied("whole", value) if traced(result).dtype.kind in "biu" and value.span else value


def _compile_table(model: TableModel, samples: Any, ranges: Any, tolerance: float, settings: Any) -> Program:
    if ranges is not None:
        (low, high), _ = _data.ends(
            "x", ranges, (len(model.table.columns),), model.table.names, may_name=False
        )
        model.table.limit(low, high)
    with tracing([]):
        outputs = [_output(result).handle for result in outputs_of(model.trace())]
    table, records = tables.described(model.table, samples)
    with Bar("Compiling") as bar:
        handle = _native.compile([], table, outputs, tolerance, settings, bar)
        program = Program._wrap(True, handle)._warned(5)
    tables.compare(model, program, records)
    return program


def _trace(model: Model, sources: list[Source], tolerance: float, gap: float | None) -> Comparison:
    inputs = [_values.encrypted(source.name, source.shape, source.span) for source in sources]
    arguments = [
        labelled(
            fresh(
                value if value.shape else value.noted(is_lone=True),
                dtype=bool if source.whole_dtype == np.bool_ else None,
            ),
            Labels(source.row_names),
        )
        if model.is_function
        else fresh(value)
        for value, source in zip(inputs, sources, strict=True)
    ]
    with tracing([source.row_names for source in sources]) as seen:
        try:
            outputs = list(map(_output, outputs_of(model.function(*arguments))))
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


def checked_options(
    tolerance: float,
    *,
    output: str,
    records: int | None,
    margin: float | None,
    gap: float | None,
    promise: str | None,
    memory_limit: int | None,
    target: str,
    gpu_memory: int | None,
    insecure_degree: int | None,
    like: Interface | None,
    shareable: int | None = None,
) -> Options:
    if promise not in (None, "worst_case", "measured"):
        raise InputError(f'`promise` cannot be {promise!r}; use "worst_case", "measured" or None')
    if target not in ("cpu", "gpu"):
        raise InputError(f'`target` cannot be {target!r}; use "cpu" or "gpu"')
    if output not in ("scores", "label"):
        raise InputError(f'`output` cannot be {output!r}; use "scores" or "label"')
    before = None if like is None else expect("like", like, Interface)._handle
    if like is not None and tolerance is USUAL_TOLERANCE:
        tolerance = like.tolerance
    tolerance = float(number("tolerance", tolerance))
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
        before,
        optional_whole("shareable", shareable),
    )
    return Options(tolerance, output == "label", margin, gap, like, settings)


def compiled(
    model: Any,
    samples: Any,
    ranges: Any,
    options: Options,
    preparation: tuple[bytes, list[str]] | None = None,
) -> Program:
    """`preparation` is a recipe by which clients make the inputs, and in words what that discloses."""
    tolerance, like, settings = options.tolerance, options.like, options.settings + (preparation,)
    before = None if like is None else like._handle
    samples = _data.rereadable(samples)
    given = (
        len(samples)
        if isinstance(samples, tuple)
        else len(ranges)
        if isinstance(ranges, tuple) and all(isinstance(own, tuple) for own in ranges)
        else 1
    )
    with earlier.table_of(before, like.inputs[0].columns if like else ()):
        found = _model(model, given, samples, tolerance, options.is_label)
        if isinstance(found, TableModel):
            if options.stored or options.clear:
                raise InputError(
                    "a model of a table has one input, which is sent; leave out `stored` and `clear`"
                )
            return _compile_table(found, samples, ranges, tolerance, settings)
    each = [
        [None] * len(found.names) if data is None else _data.per_input(data, found.names, what)
        for data, what in [(samples, "samples"), (ranges, "ranges")]
    ]
    roles = _roles.roles_of(found.names, options.stored, options.clear)
    sources = _roles.with_samples(
        [
            replace(
                _source(name, shape, found.columns, own if role == "sent" else _roles.as_samples(own), ends),
                role=role,
            )
            for name, shape, role, own, ends in zip(found.names, found.shapes, roles, *each, strict=True)
        ]
    )
    for source, shape in zip(sources, found.shapes, strict=True):
        if shape is not None and source.shape not in (shape, (1, *shape)):
            raise InputError(
                f"a sample of `{source.name}` has shape {source.shape}, and the model takes {shape}; "
                "give samples of that shape"
            )
    if before:
        sources = _as_sent(sources, before)
    trace = _trace(found, sources, tolerance, options.gap)
    trace.before_compiling(options.margin)
    described = [
        (
            value.handle,
            None if source.samples is None else outgoing(source.samples),
            source.ends and (outgoing(source.ends[0]), outgoing(source.ends[1])),
            source.columns,
            source.role,
        )
        for value, source in zip(trace.inputs, sources, strict=True)
    ]
    outputs = [value.handle for value in trace.outputs]
    with Bar("Compiling") as bar:
        program = Program._wrap(
            True, _native.compile(described, None, outputs, tolerance, settings, bar)
        )._warned(4)
    trace.after_compiling(program)
    return program


def compile(
    model: Any,
    samples: Any = None,
    tolerance: float = USUAL_TOLERANCE,
    *,
    output: Literal["scores", "label"] = "scores",
    ranges: Any = None,
    records: int | None = None,
    margin: float | None = None,
    gap: float | None = None,
    promise: Literal["worst_case", "measured"] | None = None,
    memory_limit: int | None = None,
    target: Literal["cpu", "gpu"] = "cpu",
    gpu_memory: int | None = None,
    insecure_degree: int | None = None,
    like: Interface | None = None,
    stored: Sequence[str] | str = (),
    clear: Sequence[str] | str = (),
    shareable: int | None = None,
) -> Program:
    """Plans a model to run on encrypted records, with results within an absolute tolerance.

    Args:
        model: A NumPy function of one record, a PyTorch module in eval mode or its `ExportedProgram`, a
            fitted model of scikit-learn, XGBoost or LightGBM, or the path of a booster's or an ONNX file. A
            classifier gives its `predict_proba` if it has one, else its `decision_function`.
        samples: Typical records, along a first axis; a tuple of such arrays for several inputs. Ranges are
            calibrated on them, and a record far from them is refused. Trees need none.
        tolerance: The largest absolute error of a result.
        output: With "label", a classifier gives only the index of its class, and any other model the place of
            its largest result.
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
        like: The interface of an earlier program, which this one gets too, with its tolerance. That one's
            clients, keys and requests then serve a retrained model as they are.
        stored: The names of inputs that are encrypted once, kept by the server, and used by all records. In
            `samples`, each has one typical value with no axis of records, or None.
        clear: The same for inputs that are the server's own data. Each needs a range, within which it can
            get new values at any time.
        shareable: Makes results safe to publish, for so many decrypted records under one secret key, by noise
            within the tolerance. That takes much precision, and only shallow models have the bound it needs.

    Raises:
        UnsupportedError: The model does something that cannot be done under encryption.
        PlanError: No plan meets the tolerance, or the model does not fit `like`.
    """
    options = checked_options(
        tolerance,
        output=output,
        records=records,
        margin=margin,
        gap=gap,
        promise=promise,
        memory_limit=memory_limit,
        target=target,
        gpu_memory=gpu_memory,
        insecure_degree=insecure_degree,
        like=like,
        shareable=shareable,
    )
    options = replace(options, stored=_roles.named("stored", stored), clear=_roles.named("clear", clear))
    return compiled(model, samples, ranges, options)
