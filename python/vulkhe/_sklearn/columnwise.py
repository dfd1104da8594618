"""Transformers that take each feature alone, and so keep it an exact function of its column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import impute, preprocessing

from .._tables import keys
from .._tables.cells import is_missing
from .._tables.encoding import encoded, is_text
from .._tables.features import UNKNOWN_TEXT, Block, Exact, Feature, Row, exact_of, is_absent, require_present
from .._tables.vectors import flags, vector
from .checks import called, refusal

SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.RobustScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.QuantileTransformer,
)
ENCODERS = (preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder, preprocessing.TargetEncoder)
# Each only rises or only falls between these edges.
EDGES_OF_UFUNCS: dict[Any, tuple[float, ...]] = {
    **dict.fromkeys(
        [np.exp, np.expm1, np.negative, np.positive, np.tanh, np.arcsinh, np.arctan, np.cbrt], ()
    ),
    **dict.fromkeys([np.log, np.log2, np.log10, np.sqrt, np.square, np.absolute], (0.0,)),
    np.log1p: (-1.0,),
}


def dtype_of(row: Row) -> Any:
    return np.result_type(*{own.dtype for own in row})


def through_scaler(own: Any, row: Row, number: int, values: Any) -> Any:
    """What a scaler makes of one feature, rounded just as it does."""
    matrix = np.repeat(values.astype(dtype_of(row))[:, None], len(row), 1)
    return called(own, "transform", matrix)[:, number].astype(float)


def stepped(feature: Feature, edges: Any, values: Any, what: str) -> Feature:
    """The value that is numbered by how many of the edges it reaches."""
    edges = keys.single_edges(edges) if feature.dtype == np.float32 else np.asarray(edges, float)

    def step(found: Any) -> Any:
        return np.asarray(values, float)[np.searchsorted(edges, found, side="right")]

    require_present([feature], what)
    return Feature(feature.name, exact_of(feature, what).then(step, edges, is_stepped=True))


def binarized(row: Row, threshold: float, what: str) -> Row:
    # It compares in the features' own precision.
    edge = keys.above(np.asarray(threshold, dtype_of(row)))
    return [stepped(replace(own, dtype=dtype_of(row)), [edge], [0, 1], what) for own in row]


def binned(own: Any, row: Row) -> Row:
    found = []
    for feature, edges in zip(row, own.bin_edges_, strict=True):
        bins = np.arange(len(edges) - 1)
        codes = stepped(
            replace(feature, dtype=own.dtype or dtype_of(row)), edges[1:-1], bins, type(own).__name__
        )
        if own.encode == "ordinal" or not codes.exact:
            found.append(codes)
            continue
        for number in bins.tolist():
            is_bin = codes.exact.then(_equals(number))
            found.append(Feature(feature.name, is_bin, is_sparse=own.encode == "onehot"))
    return found


def _equals(number: float) -> Callable[[Any], Any]:
    return lambda values: (values == number).astype(float)


def _encodings(own: Any, number: int, cells: list[Any]) -> tuple[Any, Any]:
    """All that the encoder gives with each cell as one feature, and whether it takes each."""
    others = np.array([known[0] for known in own.categories_], object)
    is_numeric = all(known.dtype.kind in "biuf" for known in own.categories_)

    def transformed(some: list[Any]) -> Any:
        matrix = np.tile(others, (len(some), 1))
        matrix[:, number] = some
        return called(own, "transform", matrix.astype(float) if is_numeric else matrix).astype(float)

    rows, is_taken = (
        [transformed(cells[:-2] or [others[number]])[: len(cells) - 2]],
        [True] * (len(cells) - 2),
    )
    for cell in cells[-2:]:
        try:
            rows.append(transformed([cell]))
        except (TypeError, ValueError):
            rows.append(np.zeros((1, rows[0].shape[1])))
            is_taken.append(False)
        else:
            is_taken.append(True)
    return np.concatenate(rows), np.array(is_taken)


def encoder(own: Any, row: Row) -> Row:
    """Its table is what it gives, so that an unknown or rare category does what it would."""
    what, found, start = type(own).__name__, [], 0
    for number, (feature, known) in enumerate(zip(row, own.categories_, strict=True)):
        exact, categories = exact_of(feature, what), [cell for cell in known.tolist() if not is_missing(cell)]
        gaps = [cell for cell in known.tolist() if is_missing(cell)]
        if len(gaps) > 1 or not all(isinstance(cell, str | int | float) for cell in categories):
            raise refusal(
                own,
                f"give {feature.name!r} categories that are text or numbers, with one kind of missing value",
            )
        if is_text(categories):
            exact = exact.as_text(categories)
            exact.column.missing_text = gaps[0] if gaps else exact.column.missing_text
        unknown = (
            UNKNOWN_TEXT
            if is_text(categories)
            else max(categories, default=0) * 2.0 + abs(min(categories, default=0)) * 2 + 1
        )
        missing = gaps[0] if gaps else exact.column.missing_text if is_text(categories) else np.nan
        table, is_taken = _encodings(own, number, [*categories, unknown, missing])
        width = (
            own._n_features_outs[number]
            if isinstance(own, preprocessing.OneHotEncoder)
            else table.shape[1] // len(row)
        )
        parts = encoded(exact, categories, table[:, start : start + width], is_taken, what)
        found += [
            Feature(feature.name, part, is_sparse=getattr(own, "sparse_output", False)) for part in parts
        ]
        start += width
    return found


def _marked(exact: Exact, marker: Any, function: Callable[[Any, Any], Any], is_stepped: bool) -> Exact:
    """A function of its values, and of whether each is the one that stands for a missing value."""
    is_number = not is_missing(marker) and not isinstance(marker, str)
    if isinstance(marker, str):
        exact.column.add_texts([marker])
    if marker is None:
        exact.column.missing_text = None

    def is_marked(values: Any) -> Any:
        return is_absent(values) if is_missing(marker) and marker is not None else np.equal(values, marker)

    edges = [marker, keys.above(marker)] if is_number else []
    return exact.then(lambda values: function(values, is_marked(values)), edges, is_stepped)


def indicators(own: Any, row: Row) -> Row:
    """Of an indicator of missing values."""
    what = type(own).__name__
    for number, feature in enumerate(row):
        if own.error_on_new and own.features == "missing-only" and number not in own.features_:
            require_present([feature], what)
    return [
        Feature(
            row[number].name,
            _marked(
                exact_of(row[number], what), own.missing_values, lambda _, is_marked: is_marked * 1.0, True
            ),
        )
        for number in own.features_
    ]


def imputer(own: Any, row: Row) -> Row:
    marker, dtype = own.missing_values, dtype_of(row)
    kept = [
        number
        for number, value in enumerate(own.statistics_)
        if own.keep_empty_features or not is_missing(value)
    ]
    fills = [
        value if isinstance(value, str) else float(np.asarray(value, dtype))
        for value in own.statistics_[kept]
    ]
    features = [row[number] for number in kept]
    if not is_missing(marker):
        require_present(row, type(own).__name__)

    def trace() -> Any:
        """A missing number comes as its column's stand-in, whose value here is known."""
        arithmetic = [
            (own, fill) for own, fill in zip(features, fills, strict=True) if _is_arithmetic(own, fill)
        ]
        x, exacts = (
            vector([own for own, _ in arithmetic]),
            [(place, own.exact, fill) for place, (own, fill) in enumerate(arithmetic) if own.exact],
        )
        if not is_missing(marker) and (
            len(exacts) < len(arithmetic) or any(exact.function for _, exact, _ in exacts)
        ):
            raise refusal(own, "give it the columns as they are")
        if not exacts:
            return x
        changes = np.zeros((len(exacts), len(arithmetic)))
        for number, (place, exact, fill) in enumerate(exacts):
            is_filled = is_absent(exact([np.nan]))[0]
            changes[number, place] = (
                (fill - exact([exact.column.stand_in()])[0]) * is_filled
                if is_missing(marker)
                else fill - marker
            )
        return (
            x
            + flags(
                [exact for _, exact, _ in exacts], [np.nan if is_missing(marker) else marker] * len(exacts)
            )
            @ changes
        )

    def filled(fill: Any) -> Callable[[Any, Any], Any]:
        return lambda values, is_marked: np.where(
            is_marked, np.array(fill, object if isinstance(fill, str) else None), values
        )

    block, found, place = Block(trace, lambda: None), [], 0
    for feature, fill in zip(features, fills, strict=True):
        exact = feature.exact and _marked(feature.exact, marker, filled(fill), False)
        found.append(replace(feature, exact=exact, source=(block, place), dtype=dtype) if exact else feature)
        place += _is_arithmetic(feature, fill)
    return found + (indicators(own.indicator_, row) if own.add_indicator else [])


def _is_arithmetic(feature: Feature, fill: Any) -> bool:
    """Whether it is a number that is computed, and not looked up."""
    exact = feature.exact
    return not isinstance(fill, str) and not (exact and (exact.is_stepped or exact.column.texts))


def transformed(own: Any, row: Row) -> Row | None:
    """For one whose features need no arithmetic of their own."""
    if isinstance(own, ENCODERS):
        return encoder(own, row)
    if isinstance(own, impute.SimpleImputer):
        return imputer(own, row)
    if isinstance(own, impute.MissingIndicator):
        return indicators(own, row)
    if isinstance(own, preprocessing.KBinsDiscretizer):
        return binned(own, row)
    if isinstance(own, preprocessing.Binarizer):
        return binarized(row, own.threshold, type(own).__name__)
    return None
