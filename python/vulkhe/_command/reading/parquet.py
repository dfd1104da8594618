"""Parquet files, through pyarrow."""

from __future__ import annotations

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import FileError
from . import categories, columns
from .needs import Column, Needs, Records


def library() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise FileError("Parquet takes the `pyarrow` package; run `pip install 'vulkhe[parquet]'`") from error
    return pyarrow


def _values(path: Path, given: Any, column: Column, needs: Needs, options: argparse.Namespace) -> Any:
    types = library().types
    # Boosters learn from the samples which columns are categorical.
    if needs.is_for_samples and types.is_dictionary(given.type) and importlib.util.find_spec("pandas"):
        return given.to_pandas()
    if types.is_floating(given.type) or types.is_integer(given.type) and not given.null_count:
        return given.to_numpy()
    cells = given.to_pylist()
    if column.categories and column.is_read:
        return categories.matched(cells, column, options, lambda row: f"{path}, record {row}", frozenset())
    return np.fromiter(cells, object, len(cells))


def is_parquet(path: Path, data: bytes) -> bool:
    return path.suffix.lower() == ".parquet" or data.startswith(b"PAR1") and data.endswith(b"PAR1")


def table_of(path: Path, data: bytes) -> Any:
    pyarrow = library()
    try:
        return pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FileError(f"{path} is no readable Parquet file ({error}); write it again") from error


def read(path: Path, data: bytes, needs: Needs, options: argparse.Namespace, keep: Sequence[str]) -> Records:
    table = table_of(path, data)
    names = table.column_names
    kept = columns.named_by("--keep", keep, names, path)
    choices = columns.choose(path, names, needs, options, kept)
    values = {
        place: _values(path, table.column(place), column, needs, options)
        for column, place in choices
        if place is not None
    }
    has_names = needs.is_named or not columns.only_count(names)
    records = columns.assembled(choices, values, table.num_rows, has_names)
    return Records(records, None, {names[place]: table.column(place) for place in kept})
