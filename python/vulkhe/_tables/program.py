"""The program for a model that takes a table, and its comparison with that model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _native
from .._arguments import Floats, outgoing
from .._errors import InputError, UnsupportedError
from .._program import Program
from . import cells, keys
from .columns import Column, Table
from .features import UNKNOWN_TEXT, Exact

# The samples, and the made-up records, on which a program is compared with its model.
_SAMPLES, _PROBES = 1000, 400
# Where the model raises, records are tried again in parts, down to so few.
_FEWEST_TOGETHER = 16
# How far float32 moves a sum, as a share of the largest result.
_SINGLE_ROUNDING = 1e-5


@dataclass
class TableModel:
    table: Table
    # Gives the traced results.
    trace: Callable[[], Any]
    # What the model itself gives for a table of its own kind.
    predict: Callable[[Any], Any]
    # Whether that is a DataFrame.
    takes_frame: bool = False


def described(table: Table, samples: Any) -> tuple[Any, Floats | None]:
    """For the native module, once the model is traced; and the samples as records."""
    for own in table.columns:
        if not own.is_read:
            own.texts, own.takes_missing, own.only, own.low, own.high = [], True, None, -np.inf, np.inf
    faults: dict[int, str] = {}
    readers = [own.reader() for own in table.columns]
    samples = samples[0] if type(samples) is tuple and len(samples) == 1 else samples
    records = None if samples is None else cells.read("x", samples, table.names, readers, faults)
    if faults:
        raise InputError.of_records(faults)
    columns = [
        (
            own.name * table.is_named,
            own.texts,
            own.takes_missing,
            sorted(own.only or ()),
            (own.low, own.high),
            own.float_bits,
        )
        for own in table.columns
    ]
    return ("x", columns, None if records is None else outgoing(records)), records


def _odd_values(column: Column, edges: Iterable[float]) -> Floats:
    if column.texts:
        return np.array([np.nan, *range(cells.UNKNOWN_CODE, len(column.texts))])
    if column.categorical is not None:
        return np.array([np.nan, *column.categorical], float)
    near = np.array(list(edges))
    values = np.concatenate(
        [[np.nan, 0, -0.0, 1, -1, 1e9, -1e9], near, keys.below(near), list(column.only or ())]
    )
    values = values[~(abs(values) > 1e30)]
    return keys.single(values) if column.dtype == np.float32 else values


def _probes(table: Table, samples: Floats | None) -> Floats:
    """Records with values at edges, missing or unknown: a few in a sample, or with no samples, all."""
    random = np.random.default_rng(0)
    records = np.zeros((_PROBES, len(table.columns)))
    if samples is not None and len(samples):
        records = samples[random.integers(len(samples), size=_PROBES)]
    share = np.geomspace(1 / len(table.columns), 1, _PROBES) if samples is not None else 1
    for number, column in enumerate(table.columns):
        values = _odd_values(column, column.edges)
        is_accepted = (
            (values >= column.low) & (values <= column.high) & np.isin(values, list(column.only or values))
        )
        values = values[is_accepted | np.isnan(values) & column.takes_missing]
        if column.is_read and values.size:
            records[:, number] = np.where(
                random.random(_PROBES) < share, random.choice(values, _PROBES), records[:, number]
            )
    return records


def _as_the_model_takes(model: TableModel, records: Floats) -> Any:
    table, columns = model.table, []
    for number, (own, values) in enumerate(zip(table.columns, records.T, strict=True)):
        if not own.is_read and own.given is not None:
            columns.append(np.resize(np.asarray(own.given), len(values)))
        else:
            columns.append(Exact(number, own)(values) if own.texts else values.astype(own.dtype))
    if not model.takes_frame:
        return np.stack(
            [own.astype(object) for own in columns] if any(own.texts for own in table.columns) else columns, 1
        )
    if table.library == "polars":
        import polars

        return polars.DataFrame(
            [
                polars.Series(own.name, values.tolist(), polars.String)
                if own.texts
                else polars.Series(own.name, values)
                for own, values in zip(table.columns, columns, strict=True)
            ]
        )
    import pandas

    def series(column: Column, values: Any) -> Any:
        if column.categorical is None:
            return pandas.Series(values, dtype=values.dtype)
        codes = pandas.Index(column.categorical).get_indexer(values)
        return pandas.Categorical.from_codes(codes, column.categorical)

    return pandas.DataFrame(
        {own.name: series(own, values) for own, values in zip(table.columns, columns, strict=True)}
    )


def _flat(results: Any, count: int) -> Floats:
    parts = results if isinstance(results, tuple | list) else [results]
    dense = [own.toarray() if hasattr(own, "toarray") else own for own in parts]
    return np.hstack([np.asarray(own, float).reshape(count, -1) for own in dense])


def _answers(model: TableModel, records: Floats, numbers: Any, is_part: bool = False) -> dict[int, Floats]:
    """The model's results for those of these records that it takes, which must be some."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            results = _flat(model.predict(_as_the_model_takes(model, records[numbers])), len(numbers))
        return dict(zip(numbers.tolist(), results, strict=True))
    except Exception as error:
        parts = np.array_split(numbers, 4) if len(numbers) > _FEWEST_TOGETHER else []
        answers = {
            number: own for part in parts for number, own in _answers(model, records, part, True).items()
        }
        if answers or is_part:
            return answers
        raise UnsupportedError(
            f"the model was compiled, but on records like its own it raises {error!r}, so the two cannot be "
            "compared; give samples as the model takes them"
        ) from error


def compare(model: TableModel, program: Program, samples: Floats | None) -> None:
    """Refuses a program that differs from its model on a record that it accepts."""
    some = (
        np.empty((0, len(model.table.columns)))
        if samples is None
        else samples[:: 1 + len(samples) // _SAMPLES]
    )
    records = np.concatenate([some, _probes(model.table, samples)])
    outputs, reasons = _native.program_simulate(program._handle, [outgoing(records)])
    found = np.hstack([np.frombuffer(values).reshape(len(records), -1) for _, values in outputs])
    is_accepted = ~np.isin(np.arange(len(records)), [reason[0] for reason in reasons])
    records, found = records[is_accepted], found[is_accepted]
    answers = _answers(model, records, np.arange(len(records))) if len(records) else {}
    if not answers:
        return
    records, found, expected = records[list(answers)], found[list(answers)], np.array(list(answers.values()))
    if expected.shape != found.shape:
        raise UnsupportedError(
            f"the model gives {expected.shape[1]} values, and its program {found.shape[1]}; use a plainer one"
        )
    errors, tolerance = np.nan_to_num(abs(expected - found), nan=np.inf).max(1), program.interface.tolerance
    worst = errors.argmax()
    if errors[worst] > tolerance + _SINGLE_ROUNDING * abs(found).max():
        record = _as_the_model_takes(replace(model, takes_frame=False), records[[worst]])[0]
        shown = str(record.tolist()).replace(repr(UNKNOWN_TEXT), "an unknown text")
        raise UnsupportedError(
            f"on the record {shown}, the model gives {expected[worst]} and its program {found[worst]}; it "
            "has an option or a step that is not understood, so use a plainer one"
        )
    if errors[worst] > tolerance:
        warnings.warn(
            f"the model rounds its own results by up to {errors[worst]:.2g}, as float32 does, and the "
            f"program does not, so they differ by more than the tolerance of {tolerance:g}; use a wider one",
            stacklevel=5,
        )
