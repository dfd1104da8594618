"""Compares a trace with its model, in the clear.

What is replayed is the very trace that is compiled, so a model that is random or keeps state shows too. A
difference on a sample is refused at once. One on a probe or at a tie is only a doubt, since the program may
refuse that record anyway; the program settles it.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _native, _plain, _values
from ._arguments import Floats, incoming, outgoing
from ._errors import Error, UnsupportedError
from ._model import Model, outputs_of
from ._program import Program
from ._roles import ROLES
from ._sources import Record, Records, Source
from ._traced import has_traced
from ._values import Value

SAMPLE_SECONDS, PROBE_SECONDS = 3.0, 1.0
# So many of each are compared however long that takes.
FEWEST_RECORDS = 4
# How far rounding moves a result of its own size, in float64 and through an imported model in float32.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-9, 1e-4
# How far float32 moves a value, as a share of the largest before it.
_SINGLE_STEP = 1e-6
_CAUSES = (
    "a model must not be random, keep state, round to a narrow float, treat a traced array differently, "
    "read a plain array that it has written encrypted values to, or use a row as both array and Series"
)


def _shown(values: Any) -> str:
    return " ".join(np.array2string(np.asarray(values), threshold=12, precision=6, separator=", ").split())


class Replay:
    """A trace's values for one record."""

    def __init__(self, steps: Sequence[Value], inputs: Sequence[Value], record: Record) -> None:
        self.handles = {own: _values.clear(part).handle for own, part in zip(inputs, record, strict=True)}
        for step in steps:
            if step.make:
                self.handles[step] = step.make([self.handles.get(own, own.handle) for own in step.operands])[
                    0
                ]

    def numbers(self, value: Value) -> Floats:
        return incoming(_native.array_values(self.handles.get(value, value.handle)))

    def largest(self) -> float:
        return max(float(abs(self.numbers(value)).max()) for value in self.handles)

    def nearest_tie(self) -> float:
        """The least distance of any comparison or sign from its edge."""
        edges = [[*map(self.numbers, step.operands), np.zeros(())] for step in self.handles if step.is_step]
        return min((float(abs(sides[0] - sides[1]).min()) for sides in edges), default=math.inf)


@dataclass
class _Difference:
    record: Record
    error: Error
    # Rounding could have turned a comparison.
    is_at_tie: bool = False


@dataclass
class Comparison:
    model: Model
    sources: Sequence[Source]
    inputs: Sequence[Value]
    outputs: Sequence[Value]
    pandas_labels: Mapping[str, Any]
    tolerance: float
    gap: float | None

    def __post_init__(self) -> None:
        self._steps, self._doubts = _values.history(self.outputs), list[_Difference]()
        if any(not (step.make or step.is_clear or step in self.inputs) for step in self._steps):
            raise UnsupportedError(
                "the model uses an encrypted array that it kept from an earlier `compile`; it must not keep "
                "state"
            )

    def before_compiling(self, margin: float | None) -> None:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            records = Records(self.sources, margin)
            self._compare(records.samples(), SAMPLE_SECONDS, are_samples=True)
            self._compare(records.probes(), PROBE_SECONDS, are_samples=False)

    def after_compiling(self, program: Program) -> None:
        for doubt in self._doubts:
            parts = list(zip(self.sources, doubt.record, strict=True))
            sent, stored, clear = (
                [outgoing(part[None] if role == "sent" else part) for own, part in parts if own.role == role]
                for role in ROLES
            )
            try:
                handle = _native.program_with_clear(program._handle, clear)
                _, refusals = _native.program_simulate(handle, sent + stored)
            except Error:
                continue
            if not refusals:
                raise doubt.error

    def _compare(self, records: Iterable[tuple[str, Record]], seconds: float, are_samples: bool) -> None:
        deadline = time.monotonic() + seconds
        for count, (name, record) in enumerate(records):
            if count >= FEWEST_RECORDS and time.monotonic() > deadline:
                return
            found = self._difference(name, record, are_samples) or self._whole_difference(name, record)
            if found and are_samples and not found.is_at_tie:
                raise found.error
            if found:
                self._doubts.append(found)

    def _as_given(self, record: Record) -> Record:
        """In the samples' dtypes."""
        pairs = zip(record, self.sources, strict=True)
        return [
            part if own.whole_dtype is None else np.rint(part).astype(own.whole_dtype) for part, own in pairs
        ]

    def _whole_difference(self, name: str, record: Record) -> _Difference | None:
        """A trace takes its inputs as reals, and a function on integers may truncate or wrap around."""
        dtypes = [source.whole_dtype for source in self.sources]
        if not self.model.is_function or all(dtype is None for dtype in dtypes):
            return None
        kinds = " and ".join(sorted({str(own) for own in dtypes if own is not None}))
        remedy = (
            f"the trace computes with reals, and the samples are of {kinds}, which truncates, wraps "
            "around or saturates; if reals are meant, convert the samples with `astype(float)`"
        )
        return self._difference(name, self._as_given(record), False, remedy)

    def _difference(
        self, name: str, given: Record, must_run: bool, remedy: str = _CAUSES
    ) -> _Difference | None:
        # A function is traced on booleans as such.
        is_truth = [self.model.is_function and source.whole_dtype == np.bool_ for source in self.sources]
        given = [np.asarray(part > 0.5) if own else part for part, own in zip(given, is_truth, strict=True)]
        record = [np.asarray(part, float) for part in given]
        try:
            replay = Replay(self._steps, self.inputs, record)
        except Error:
            # A value is not finite, which is for the compiler and the guards to refuse.
            return None
        try:
            expected = self._expected(given)
        except Error as error:
            return _Difference(record, error)
        except Exception as error:
            if must_run:
                raise UnsupportedError(
                    f"the model was traced, but on {name} it raises {error!r}; make it work on a plain record"
                ) from error
            return None
        found = [replay.numbers(output) for output in self.outputs]
        shapes, traced_shapes = ([own.shape for own in results] for results in (expected, found))
        if shapes != traced_shapes:
            fault = f"the model gives results of shapes {shapes}, and its trace gives {traced_shapes}"
        elif not must_run and not all(np.isfinite(own).all() for own in expected):
            return None
        elif not (fault := self._fault(expected, found, replay)):
            return None
        tie = replay.nearest_tie()
        is_at_tie = tie <= _SINGLE_STEP * replay.largest()
        if is_at_tie and tie < (self.gap or 0):
            return None
        shown = " and ".join(map(_shown, given))
        return _Difference(record, UnsupportedError(f"on {name}, {shown}, {fault}; {remedy}"), is_at_tie)

    def _expected(self, record: Record) -> list[Floats]:
        columns = [source.row_names if self.model.is_function else () for source in self.sources]
        try:
            results = outputs_of(_plain.called(self.model.reference, record, columns, self.pandas_labels))
        except (IndexError, TypeError):
            # It does what only integers do.
            results = outputs_of(
                _plain.called(self.model.reference, self._as_given(record), columns, self.pandas_labels)
            )
        if has_traced(results):
            raise UnsupportedError(
                "the model gives an encrypted array for a plain record, so it kept one from an earlier call; "
                "it must not keep state"
            )
        return [np.ma.filled(np.asanyarray(own, float), np.nan) for own in results]

    def _fault(self, expected: Sequence[Floats], found: Sequence[Floats], replay: Replay) -> str:
        rounding = _DOUBLE_ROUNDING if self.model.is_function else _SINGLE_ROUNDING
        for output, (own, other) in enumerate(zip(expected, found, strict=True)):
            excess = np.nan_to_num(abs(own - other), nan=np.inf) - self.tolerance / 2 - rounding * abs(other)
            if excess.max() > 0 and (
                self.model.is_function or excess.max() > _SINGLE_STEP * replay.largest()
            ):
                worst = np.unravel_index(np.argmax(excess), own.shape)
                where = f" at {list(map(int, worst))}" if worst else ""
                return (
                    f"output {output} of the model is {own[worst]:.9g}{where}, and its trace gives "
                    f"{other[worst]:.9g}"
                )
        return ""
