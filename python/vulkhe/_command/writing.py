"""Results as a table or as arrays, with a row for each record."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._arguments import Floats
from . import files, wording
from .reading import parquet
from .reporting import UsageError

DELIMITERS = {".csv": ",", ".tsv": "\t"}
_ARRAYS = (".npy", ".npz")
_REFUSED = "refused"
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
# A spreadsheet of another locale also starts a cell after a semicolon, even inside quotes.
_FORMULA = re.compile(r"^(?=[\t\r]|\s*[=+\-@])|(?<=[;\t\r\n])(?=\"*[=+\-@])")


def output_names(shapes: Sequence[tuple[int, ...]]) -> list[str]:
    return ["result"] if len(shapes) == 1 else [f"result{number}" for number in range(len(shapes))]


def _column_names(shapes: Sequence[tuple[int, ...]]) -> list[str]:
    return [
        "_".join([name, *map(str, place)])
        for name, shape in zip(output_names(shapes), shapes, strict=True)
        for place in np.ndindex(shape)
    ]


def check_path(path: Path, keep: Sequence[str], others: Iterable[Path | None]) -> None:
    suffix = path.suffix.lower()
    files.check_output(path, None, others)
    if suffix not in (*DELIMITERS, ".parquet", *_ARRAYS):
        raise UsageError(f"the name {path} tells no format; end it in .csv, .tsv, .parquet, .npy or .npz")
    if keep and suffix in _ARRAYS:
        raise UsageError(f"{path} has no columns for --keep; write a CSV or Parquet file")
    if suffix == ".parquet":
        parquet.library()


def check_columns(path: Path, shapes: Sequence[tuple[int, ...]], kept: Mapping[str, Any]) -> None:
    if len(shapes) > 1 and path.suffix.lower() == ".npy":
        raise UsageError(f"the model has {len(shapes)} outputs, and {path} holds one; write an .npz file")
    if taken := kept.keys() & {_REFUSED, *_column_names(shapes)}:
        raise UsageError(f"the results have their own column {min(taken)!r}; rename the one that you keep")


def _cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = "" if value is None else str(value)
    return text if _NEGATIVE.fullmatch(text) else _FORMULA.sub("'", text)


def write_rows(file: BinaryIO, delimiter: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    csv.writer(text, delimiter=delimiter).writerows(map(_cell, row) for row in chain([header], rows))
    text.detach()


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """`np.savez` would take some names for its own arguments."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def _write_csv(
    file: BinaryIO, delimiter: str, names: list[str], kept: list[Any], values: Floats, refused: list[str]
) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(map(_cell, names))
    columns = [own if isinstance(own, list) else own.to_pylist() for own in kept]
    for numbers, reason, *cells in zip(values, refused, *columns, strict=True):
        shown = ["" if reason else repr(number).removesuffix(".0") for number in numbers.tolist()]
        writer.writerow([*map(_cell, cells), *shown, _cell(reason)])
    text.detach()


def _write_parquet(
    file: BinaryIO, names: list[str], kept: list[Any], values: Floats, refused: list[str]
) -> None:
    pyarrow = parquet.library()
    columns = [
        *(pyarrow.array(own, pyarrow.string()) if isinstance(own, list) else own for own in kept),
        *(pyarrow.array(own, mask=np.isnan(own)) for own in values.T),
        pyarrow.array(refused, pyarrow.string()),
    ]
    pyarrow.parquet.write_table(pyarrow.table(columns, names=names), file)


def write(path: Path, results: Any, reasons: Mapping[int, str], kept: Mapping[str, Any]) -> int:
    """Gives the number of records."""
    outputs = results if isinstance(results, tuple) else (results,)
    count, shapes, suffix = len(outputs[0]), [own.shape[1:] for own in outputs], path.suffix.lower()
    refused = [wording.reason(reasons[row]) if row in reasons else "" for row in range(count)]
    with files.replacing(path) as file:
        if suffix == ".npy":
            np.save(file, outputs[0])
        elif suffix == ".npz":
            arrays = dict(zip(output_names(shapes), outputs, strict=True))
            write_arrays(file, arrays | {"refused": np.array(refused, str)})
        else:
            values = np.hstack([own.reshape(count, int(np.prod(own.shape[1:]))) for own in outputs])
            table = [*kept, *_column_names(shapes), _REFUSED], list(kept.values()), values, refused
            if suffix == ".parquet":
                _write_parquet(file, *table)
            else:
                _write_csv(file, DELIMITERS[suffix], *table)
    return count
