"""XGBoost's and LightGBM's models, apart from any pipeline."""

from __future__ import annotations

import importlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import UnsupportedError
from .._origin import within
from .._tables.columns import table_for
from .._tables.features import Row, raw_row
from .._tables.forests import Trees, planted
from .._tables.program import TableModel

LIBRARIES = ("xgboost", "lightgbm")


def library_of(model: Any) -> Any:
    """The module here for its library, or None."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((_reader(name) for name in LIBRARIES if name in packages), None)


def _reader(name: str) -> Any:
    try:
        return importlib.import_module(f".{name}", __package__)
    except ImportError as error:
        raise UnsupportedError(
            f"reading this model takes the `{name}` package; run `pip install {name}`"
        ) from error


def load(path: Path) -> Any:
    """The booster in a file, or None if it holds none."""
    try:
        with path.open("rb") as file:
            start = file.read(64).removeprefix(b"\xef\xbb\xbf").lstrip()
    except OSError:
        return None
    name = (
        "xgboost"
        if start.startswith(b"{") and path.suffix != ".onnx"
        else "lightgbm"
        if start.startswith(b"tree")
        else None
    )
    if name is None or name == "xgboost" and b"learner" not in start:
        return None
    return _reader(name).load(path)


def label_of(scores: Any) -> Any:
    """The index of the class, from a score for each or one for the second."""
    return np.argmax(scores if scores.size > 1 else scores.reshape(1) * [0, 1])


def results(trees: Trees, row: Row, what: str, is_label: bool) -> Any:
    if is_label:
        return label_of(planted(replace(trees, link=None), row, what))
    found = planted(trees, row, what)
    return found.reshape(()) if found.size == 1 else found


def convert(booster: Any, samples: Any, is_label: bool) -> TableModel:
    """It gives what its `predict` does."""
    library = library_of(booster)
    count, names = library.columns(booster)
    table, what = table_for(count, names, samples), type(booster).__name__
    trees, row = library.read(booster, raw_row(table))
    if is_label and trees.link not in ("sigmoid", "softmax"):
        raise UnsupportedError(
            'the booster is no classifier, so it has no labels; leave out `output="label"`'
        )
    is_label = is_label or library.gives_labels(booster)

    def trace() -> Any:
        with within(what):
            return results(trees, row, what, is_label)

    takes_frame = any(own.categorical is not None for own in table.columns)
    return TableModel(table, trace, lambda records: library.predict(booster, records, is_label), takes_frame)
